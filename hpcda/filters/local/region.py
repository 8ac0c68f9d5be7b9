"""What every local filter works on: a rank's share of the grid, and the observations near it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcda.filters.window import Window
from hpcda.numerics.correlation import gaspari_cohn
from hpcda.numerics.jit import kernel
from hpcda.numerics.neighbours import CellList, near_slab
from hpcda.observations.network import Network
from hpcda.observations.observations import Observations
from hpcda.parallel.ensemble import Block, Ensemble
from hpcda.types import Array, IntArray

_PATCH_PAIRS = 2**16  # pairs of a point and an observation in one patch: they stay in the cache
KEPT_PAIRS = 2**23  # the most that a rank keeps from cycle to cycle, at 12 bytes each


class Patch(NamedTuple):
    """A run of `points`, by flat index, and the observations within their reach.

    Point i of the run sees the rows `index[start[i]:start[i + 1]]` of its region's
    observations, with the Gaspari–Cohn weights `taper`.
    """

    points: range
    start: IntArray
    index: Array
    taper: Array

    def total(self, terms: Array) -> Array:
        """Σ taper × term at each point: `(observations, k)` -> `(points, k)`."""
        out = np.zeros((len(self.points), terms.shape[1]))
        _tapered_sums(self.start, self.index, self.taper, terms, out)
        return out


@kernel()
def _tapered_sums(start: IntArray, index: Array, taper: Array, terms: Array, out: Array) -> None:
    for point in range(len(out)):
        for pair in range(start[point], start[point + 1]):
            weight, row = taper[pair], index[pair]
            for column in range(out.shape[1]):
                out[point, column] += weight * terms[row, column]


class Neighbourhood:
    """The observations that some `points` need, and which point sees which.

    With `block` > 1, the points of each tile of that side all look from the tile's centre.
    """

    def __init__(self, network: Network, points: range, radius: float, block: int = 1) -> None:
        self.network, self.points, self.radius, self.block = network, points, radius, block
        grid = network.grid
        self.wanted = np.empty(0, np.int64)
        if points:
            low, high = grid.places(np.array([points[0], points[-1]]))[:, 0]
            self.wanted = near_slab(grid, network.places, low, high, 2 * radius + block)
        self._cells = CellList(grid, network.places[self.wanted], 2 * radius)
        seen = len(network) * np.prod(np.minimum((4 * radius + 1) / np.array(grid.shape), 1))
        self._length = int(np.clip(_PATCH_PAIRS / max(seen, 1), 1, 2048))
        self._kept: dict[int, Patch] = {}
        self._room = KEPT_PAIRS

    def patches(self) -> Iterator[Patch]:
        for first in range(0, len(self.points), self._length):
            patch = self._kept.get(first) or self._search(self.points[first:][: self._length])
            if first not in self._kept and len(patch.index) <= self._room:
                self._kept[first] = patch
                self._room -= len(patch.index)
            yield patch

    def _search(self, points: range) -> Patch:
        grid = self.network.grid
        centres = grid.places(np.arange(points.start, points.stop))
        if self.block > 1:
            low = centres // self.block * self.block
            centres = (low + np.minimum(low + self.block, grid.shape) - 1) / 2
        start, index, distance = self._cells.around(centres)
        return Patch(points, start, index, gaspari_cohn(distance / self.radius))


@dataclass
class Region:
    """All N members at a rank's points, and their values `sampled` at the `observations` nearby.

    `sampled` is `(observations, N)`, before the operator.
    """

    block: Block
    neighbourhood: Neighbourhood
    observations: Observations
    sampled: Array

    def patches(self) -> Iterator[tuple[Patch, Array]]:
        """Each patch with its states, `(points, fields, N)` in float64, to change in place."""
        for patch in self.neighbourhood.patches():
            values = self.block.values[:, :, self.rows(patch)]
            states = np.array(values.T, np.float64, order="C")
            yield patch, states
            values[...] = states.T

    def rows(self, patch: Patch) -> slice:
        """Where a patch lies among this region's points."""
        first = self.block.points.start
        return slice(patch.points.start - first, patch.points.stop - first)

    def log_likelihoods(self) -> Array:
        """ln p(y | x) of each observation and member, less the best member's."""
        return relative_log_likelihoods(self.observations, self.sampled)


def relative_log_likelihoods(observations: Observations, values: Array) -> Array:
    """ln p(y | z) for `values` z, `(m, k)` before the operator, less the largest in each row.

    A value where the operator is undefined gets a likelihood that is finite but as good as zero.
    """
    with np.errstate(all="ignore"):
        residuals = observations.values - observations.operator(values.T)
        logs = np.fmax(observations.errors.log_densities(residuals).T, -1e100, order="C")
    return logs - logs.max(axis=1, keepdims=True)


@contextmanager
def localised(
    ensemble: Ensemble, window: Window, radius: float, sampled: Array | None = None, block: int = 1
) -> Iterator[Region]:
    """Transpose the ensemble into regions, and write them back at the end.

    `sampled`, `(k, m)`, is for a smoother, whose states are older than the observations.
    """
    observations = window.observations
    network = observations.network
    if sampled is None:
        sampled = network.sample(ensemble.states)
    with ensemble.transposed() as states:
        near = window.dynamics.cached(
            f"neighbourhood {radius} {block}",
            lambda: Neighbourhood(network, states.points, radius, block),
            lambda kept: kept.network.same_as(network),
        )
        sampled = np.array(ensemble.fetch(sampled, near.wanted).T, order="C")
        if len(near.wanted) < len(observations):
            observations = observations[near.wanted]
        yield Region(states, near, observations, sampled)
