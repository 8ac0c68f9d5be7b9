"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(**options: Any) -> Callable[[Function], Function]:
    """`numba.njit`, cached on disk where a folder is writable.

    `fastmath` lets a loop's vector body and its remainder round differently. Use it only where
    the loop's length is the same on any number of ranks: never across particles or columns.
    """
    options = {"error_model": "numpy", **options}

    def compile_lazily(function: Function) -> Function:
        try:
            return cast(Function, numba.njit(cache=True, **options)(function))
        except RuntimeError:  # Numba found nowhere to write
            return cast(Function, numba.njit(**options)(function))

    return compile_lazily
