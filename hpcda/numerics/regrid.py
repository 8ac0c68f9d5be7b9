"""Linear interpolation between grids that cover one domain."""

import numpy as np

from hpcda.numerics.grid import Grid
from hpcda.types import Array


def refinement(coarse: Grid, fine: Grid) -> Array:
    """The points of `fine` to one of `coarse`, along each axis. Walls are on the end points."""
    walled = np.logical_not(coarse.periodic)
    return (np.array(fine.shape) - walled) / np.maximum(np.array(coarse.shape) - walled, 1)


def interpolate(values: Array, places: Array, periodic: bool, axis: int = -1) -> Array:
    """`values` at `places`, which are in grid points along `axis`."""
    below = np.floor(places).astype(np.int64)
    fraction = (places - below).reshape(-1, *(1,) * (-axis - 1))
    left, right = (
        values.take(below + offset, axis, mode="wrap" if periodic else "clip") for offset in (0, 1)
    )
    return left + fraction * (right - left)


def regrid(states: Array, source: Grid, target: Grid) -> Array:
    """`(k, *source.state_shape)` -> `(k, *target.state_shape)`; `states` itself on equal grids."""
    if source.shape == target.shape:
        return states
    axes = range(-len(source.shape), 0)
    for axis, ratio in zip(axes, refinement(target, source), strict=True):
        places = ratio * np.arange(target.shape[axis])
        states = interpolate(states, places, source.periodic[axis], axis)
    return states
