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


@dataclass(frozen=True)
class Patch:
    """A run of `points`, by flat index, and the observations within their reach.

    Point i of the run sees the rows `index[start[i]:start[i + 1]]` of its region's
    observations, with the Gaspari–Cohn weights `taper`.
    """

    points: range
    start: IntArray
    index: Array
    taper: Array

    @property
    def pairs(self) -> tuple[IntArray, Array, Array]:
        """`start`, `index` and `taper`, as kernels take them."""
        return self.start, self.index, self.taper

    def total(self, terms: Array) -> Array:
        """Σ taper × term at each point: `(observations, k)` -> `(points, k)`."""
        out = np.zeros((len(self.points), terms.shape[1]))
        _tapered_sums(*self.pairs, terms, out)
        return out


@kernel()
def _tapered_sums(start: IntArray, index: Array, taper: Array, terms: Array, out: Array) -> None:
    for point in range(len(out)):
        for pair in range(start[point], start[point + 1]):
            weight, row = taper[pair], index[pair]
            for column in range(out.shape[1]):
                out[point, column] += weight * terms[row, column]


class Reach(NamedTuple):
    """Which observations a place sees.

    With `block` > 1, all places in a tile of that side look from its centre. If not `tapered`,
    they see the observations in their tile at full weight, and no others. `twice` also fetches
    what the observations themselves see.
    """

    radius: float
    block: int = 1
    tapered: bool = True
    twice: bool = False


class Neighbourhood:
    """The observations, `wanted`, that some grid `points` need, and which point sees which."""

    def __init__(self, network: Network, points: range, reach: Reach) -> None:
        self.network, self.points, self.reach = network, points, reach
        grid = network.grid
        self._support = 2 * reach.radius if reach.tapered else reach.block * len(grid.shape)
        self.wanted = np.empty(0, np.int64)
        if points:
            low, high = grid.places(np.array([points[0], points[-1]]))[:, 0]
            margin = (self._support + reach.block) * (1 + reach.twice)
            self.wanted = near_slab(grid, network.places, low, high, margin)
        self._places = network.places[self.wanted]
        self._cells = CellList(grid, self._places, self._support)
        seen = len(network) * np.prod(np.minimum((2 * self._support + 1) / np.array(grid.shape), 1))
        self._length = int(np.clip(_PATCH_PAIRS / max(seen, 1), 1, 2048))
        self._kept: dict[range, Patch] = {}
        self._room = KEPT_PAIRS

    def patches(self) -> Iterator[Patch]:
        """The grid points, in runs."""
        for run in self._runs(self.points):
            patch = self._kept.get(run)
            if patch is None:
                patch = self._search(run, self.network.grid.places(np.arange(run.start, run.stop)))
                if len(patch.index) <= self._room:
                    self._kept[run] = patch
                    self._room -= len(patch.index)
            yield patch

    def observed_patches(self) -> Iterator[Patch]:
        """The places of the wanted observations, in runs. Needs a `Reach` that goes `twice`."""
        for run in self._runs(range(len(self.wanted))):
            yield self._search(run, self._places[run.start : run.stop])

    def _runs(self, whole: range) -> Iterator[range]:
        return (whole[first:][: self._length] for first in range(0, len(whole), self._length))

    def _search(self, run: range, centres: Array) -> Patch:
        radius, block, tapered, _ = self.reach
        if block > 1 or not tapered:
            centres = self._tile_centres(centres)
        near = self._cells.around(centres)
        start, index = near.start, near.index
        if tapered:
            return Patch(run, start, index, gaspari_cohn(near.distance / radius))
        inside = self._tile_centres(self._places[index]) == centres.repeat(np.diff(start), axis=0)
        return Patch(run, start, index, inside.all(axis=1).astype(float))

    def _tile_centres(self, places: Array) -> Array:
        block, shape = self.reach.block, self.network.grid.shape
        low = places % shape // block * block
        return (low + np.minimum(low + block, shape) - 1) / 2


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
    ensemble: Ensemble, window: Window, reach: Reach, sampled: Array | None = None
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
            f"neighbourhood {reach}",
            lambda: Neighbourhood(network, states.points, reach),
            lambda kept: kept.network.same_as(network),
        )
        sampled = np.array(ensemble.fetch(sampled, near.wanted).T, order="C")
        if len(near.wanted) < len(observations):
            observations = observations[near.wanted]
        yield Region(states, near, observations, sampled)
