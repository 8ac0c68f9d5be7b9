"""Linear interpolation among the cells that exist."""

import itertools

import numpy as np

from hpcda.numerics.grid import Grid
from hpcda.types import Array, IntArray


def stencils(grid: Grid, places: Array, field: IntArray) -> tuple[IntArray, Array]:
    """A member's cells and their weights, each `(m, corners)`, that give the value at `places`.

    A place on a rectangular grid is in its points. Every cell is a valid one, even at weight 0.
    """
    below = np.floor(places).astype(np.int64)
    fraction = places - below
    corners = list(itertools.product((0, 1) if fraction.any() else (0,), repeat=len(grid.shape)))
    modes: tuple = tuple("wrap" if wraps else "clip" for wraps in grid.periodic)
    points = [np.ravel_multi_index(tuple((below + c).T), grid.shape, modes) for c in corners]
    weights = [np.where(corner, fraction, 1 - fraction).prod(axis=1) for corner in corners]
    return np.stack(points, axis=1) + (field * grid.points)[:, None], np.stack(weights, axis=1)
