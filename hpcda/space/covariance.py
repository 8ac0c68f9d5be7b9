"""Covariances of model noise and of starting perturbations, on any space."""

from functools import cached_property

import numpy as np

from hpcda.errors import InputError
from hpcda.numerics.correlation import Correlation
from hpcda.numerics.covariance import Covariance
from hpcda.numerics.grid import Grid
from hpcda.numerics.random import Draw
from hpcda.space.state import Space
from hpcda.types import Array


def covariance_on(
    space: Space, variance: Array, correlation: Correlation = "none", length: float | str = 0.0
) -> Covariance:
    """`variance` is one number, or one for each variable. `length` is a setting's value."""
    variance = np.array(variance, float)
    if not space.packed:
        return Covariance(space, variance, correlation, float(length))
    if correlation != "none":
        raise InputError("noise.correlation needs a model with a `shape` and no absent cells.")
    if variance.size == 1:
        return Covariance(space, variance)
    if len(space.variables) == 1 and space.rectangle:  # perhaps one for each point of a line
        by_point = Covariance(space.rectangle, variance).variance
        return Covariance(space, space.variables[0].pack(by_point[None])[0])
    if variance.shape != (len(space.variables),):
        raise InputError(
            f"noise.variance or ensemble.std has {variance.size} values: give one number, or one "
            f"for each variable ({', '.join(space.names)})."
        )
    return ByVariable(space, variance)


class ByVariable(Covariance):
    """White noise with one variance for each variable."""

    def __init__(self, space: Space, variances: Array) -> None:
        self.grid, self.white, self._variances = space, True, variances
        self._space = space
        self._parts = [
            (Covariance(Grid((one.size,), (False,)), variance), part)
            for (one, part), variance in zip(space.parts(), variances, strict=True)
        ]

    @cached_property
    def variance(self) -> Array:  # type: ignore[override]
        return np.repeat(self._variances, np.diff(self._space.offsets))

    def add(self, states: Array, draw: Draw) -> None:
        for number, (noise, part) in enumerate(self._parts):
            if noise.variance:
                own = Draw(draw.streams, f"{draw.purpose} {number}", draw.step, draw.ids)
                noise.add(states[:, part], own)

    @cached_property
    def _layout(self) -> tuple[int, int, int]:  # type: ignore[override]
        return 1, 1, self.grid.points
