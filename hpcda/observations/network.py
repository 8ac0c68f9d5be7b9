"""Where observations are taken, and the linear map from a state to those places."""

import itertools
from functools import cached_property

import numpy as np

from hpcda.numerics import rows
from hpcda.numerics.grid import Grid
from hpcda.numerics.jit import kernel
from hpcda.types import Array, IntArray


class Network:
    """m `places`, `(m, axes)` in grid points, each on one `field`, interpolated linearly.

    Observation j is Σ `weights[j]` × state.flat[`indices[j]`].
    """

    def __init__(self, grid: Grid, places: Array, field: IntArray | None = None) -> None:
        self.grid, self.places = grid, places
        self.field = np.zeros(len(places), np.int64) if field is None else field
        below = np.floor(places).astype(np.int64)
        fraction = places - below
        self.on_points = not fraction.any()
        corners = list(
            itertools.product((0,) if self.on_points else (0, 1), repeat=len(grid.shape))
        )
        modes: tuple = tuple("wrap" if wraps else "clip" for wraps in grid.periodic)
        points = [np.ravel_multi_index(tuple((below + c).T), grid.shape, modes) for c in corners]
        self.indices = np.stack(points, axis=1) + (self.field * grid.points)[:, None]
        self.weights = np.stack(
            [np.where(corner, fraction, 1 - fraction).prod(axis=1) for corner in corners], axis=1
        )
        self.complete = self.on_points and np.array_equal(
            self.indices[:, 0], np.arange(grid.state_size)
        )

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, chosen: Array | slice) -> "Network":
        return Network(self.grid, self.places[chosen], self.field[chosen])

    def same_as(self, other: "Network") -> bool:
        return self is other or (
            np.array_equal(self.places, other.places) and np.array_equal(self.field, other.field)
        )

    def sample(self, states: Array) -> Array:
        """Hx in float64: `(k, *shape)` -> `(k, m)`. It may be a view: do not write to it."""
        flat = rows.flatten(states)
        if self.complete:
            return np.asarray(flat, np.float64)
        out = np.zeros((len(flat), len(self)))
        _gather(np.ascontiguousarray(flat), self.indices, self.weights, out)
        return out

    def spread(self, values: Array) -> Array:
        """Hᵀv: `(k, m)` -> `(k, *shape)`. It may be a view."""
        out = values
        if not self.complete:
            out = np.zeros((len(values), self.grid.state_size))
            _scatter(np.ascontiguousarray(values), self.indices, self.weights, out)
        return out.reshape(len(values), *self.grid.state_shape)

    @cached_property
    def distinct_points(self) -> bool:
        """Whether each observation reads one variable that no other reads."""
        return self.on_points and len(np.unique(self.indices)) == len(self)

    @cached_property
    def lattice(self) -> tuple[int, ...] | None:
        """The network's shape, if it is a regular lattice that tiles a periodic grid, in order."""
        if not (self.on_points and all(self.grid.periodic) and len(set(self.field)) == 1):
            return None
        axes = [np.unique(coordinate) for coordinate in self.places.T]
        for values, size in zip(axes, self.grid.shape, strict=True):
            if np.any(np.diff(values) * len(values) != size):
                return None
        shape = tuple(len(values) for values in axes)
        if np.prod(shape) != len(self):
            return None
        return shape if np.array_equal(self.places, mesh(axes)) else None


def mesh(axes: list[Array]) -> Array:
    """Every combination of the axes' values, `(m, axes)`, with the last axis changing fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes)).astype(float)


@kernel()
def _gather(states: Array, indices: IntArray, weights: Array, out: Array) -> None:
    for i in range(len(states)):
        for j in range(len(indices)):
            for corner in range(indices.shape[1]):
                out[i, j] += weights[j, corner] * states[i, indices[j, corner]]


@kernel()
def _scatter(values: Array, indices: IntArray, weights: Array, out: Array) -> None:
    for i in range(len(values)):
        for j in range(len(indices)):
            for corner in range(indices.shape[1]):
                out[i, indices[j, corner]] += weights[j, corner] * values[i, j]
