"""Fitting a batch, and its parameters, to what a kernel takes."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from hpcda.types import Array


def per_member(value: float | Array, states: Array) -> Array:
    """A parameter that is one number or one for each member, as an array `(k,)`."""
    values = np.empty(len(states))
    values[:] = value
    return values


@contextmanager
def contiguous(states: Array) -> Iterator[Array]:
    """The batch itself if it is contiguous, or else a copy that is written back."""
    work = np.ascontiguousarray(states)
    yield work
    if work is not states:
        states[...] = work
