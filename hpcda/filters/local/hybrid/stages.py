"""The local updates of one cycle, which between them take the likelihood exactly once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hpcda.filters.core import inflation
from hpcda.filters.core.kalman import Split, kalman_only, transform
from hpcda.filters.core.likelihood import Gaussians, moment_matched
from hpcda.filters.core.particle_update import bearable_power, normalised, skewness
from hpcda.filters.core.region import Patch, Reach, Region, localised
from hpcda.filters.window import Window
from hpcda.numerics import exact
from hpcda.numerics.jit import kernel
from hpcda.numerics.moments import column_moments
from hpcda.parallel.tile import Tile
from hpcda.types import Array, IntArray

#: A forecast counts as non-Gaussian where its squared skewness is this many times chance's.
SKEWED = 2.0
#: The share of `inflation.SAMPLING` that an early stage restores.
EARLY = 2 / 3
#: No weights are used near an observation that widens its variance by more than this share.
SEVERAL_MODES = 0.1


@dataclass
class Stages:
    """Takes a window's likelihood in powers that sum to 1, and inflates once at the end.

    A fixed `factor` multiplies the last stage's anomalies. Without one, the forecast is taken to
    be too narrow by `steady` in variance, and by what each site's own observations show. That
    evidence is read at the first stage alone, since later ones have seen the observations.
    """

    window: Window
    reach: Reach
    factor: float | None
    steady: float
    tolerance: float
    rotate: bool
    #: The scales on the forecast's spread, for `Patch.recall`; and each cell's spread.
    _scales: Array | None = None
    _limits: Array | None = None

    def early(self, tiles: Sequence[Tile], observed: Tile, power: float) -> None:
        """Collective: update the earlier `tiles` by a `power` of the likelihood of `observed`."""
        fresh = self._scales is None and self.factor is None
        if fresh:
            self._scales = np.ones((self.reach.corners, observed.values.shape[1]))
            self._limits = _spreads(observed)
        reach = self.reach._replace(sparing=True)
        with localised(tiles[0], self.window, reach, observed, tiles[1:]) as region:
            gaussians = moment_matched(region.observations, region.sampled)
            for patch, states in region.patches():
                split = kalman_only(patch, power)
                if self.factor is not None:
                    transform(states, patch, gaussians, split)
                    continue
                scale = self._scale(region, patch, gaussians, fresh)
                before = inflation.spreads(states)
                signal = transform(states, patch, gaussians, split, scale)
                inflation.inflate_within(states, _sampling(EARLY * signal, observed.size), before)

    def last(self, tiles: Sequence[Tile], observed: Tile, power: float) -> None:
        """Collective: the same with the last power, by weights too; then inflate and rotate."""
        window, size = self.window, observed.size
        rotation = inflation.rotation(window, size) if self.rotate else None
        if self._limits is None and tiles[0] is not observed:
            self._limits = _spreads(observed)
        with localised(tiles[0], window, self.reach, observed, tiles[1:]) as region:
            gaussians = moment_matched(region.observations, region.sampled)
            shares = exact.empty(1)
            weigh = _weigher(region, gaussians, power, self.tolerance, shares)
            for patch, states in region.patches():
                split = weigh(patch)
                if self.factor is not None:
                    transform(states, patch, gaussians, split)
                    inflation.inflate(states, self.factor)
                else:
                    scale = self._scale(region, patch, gaussians, self._scales is None)
                    limit = self._limit(states, patch, gaussians)
                    signal = transform(states, patch, gaussians, split, scale)
                    factors = patch.at_sites(scale) * _sampling(signal, size)
                    inflation.inflate_within(states, factors, limit)
                if len(gaussians.widening):
                    widen(states, *patch.pairs, gaussians.anomalies, power * gaussians.widening)
                if rotation:
                    rotation.apply(states.reshape(-1, size))
            total = exact.value(observed.comm.sum(shares)[0])
            window.notes["particle_share"] = power * total / region.editor.count_sites()

    def _limit(self, states: Array, patch: Patch, gaussians: Gaussians) -> Array:
        """The most spread that each cell may get: the forecast's, before any rerun narrowed it."""
        limit = inflation.spreads(states)
        if self._limits is not None:
            own = limit[:, : patch.cells.shape[1]]
            np.maximum(own, self._limits[patch.cells], out=own)
        if self.steady > 1:
            limit[_held(states, *patch.pairs, gaussians.anomalies)] *= np.sqrt(self.steady)
        return limit

    def _scale(self, region: Region, patch: Patch, gaussians: Gaussians, fresh: bool) -> Array:
        """By how much the forecast spread is taken to be too small, for `patch.solved`."""
        if not fresh:
            assert self._scales is not None
            return patch.recall(self._scales)
        kept = inflation.solved_alarms(self.window, region.editor.tile, self.reach.lattice)
        alarms = patch.recall(kept)
        scale = inflation.prior_scale(patch.solved.total(gaussians.evidence), alarms)
        patch.remember(kept, alarms)
        scale *= np.sqrt(self.steady)
        if self._scales is not None:
            patch.remember(self._scales, scale)
        return scale


def _spreads(tile: Tile) -> Array:
    """`inflation.spreads` of each of a tile's cells."""
    equal = np.full(tile.size, 1 / tile.size)
    return np.sqrt(tile.size * column_moments(tile.values, equal, tile.space.state_size)[:, 1])


def _sampling(signal: Array, size: int) -> Array:
    """`inflation.sampling_factor` with N − 3 for N − 1, as in the error of a fitted regression."""
    return inflation.sampling_factor(signal, max(size - 2, 2))


def _weigher(
    region: Region, gaussians: Gaussians, power: float, tolerance: float, shares: IntArray
) -> Callable[[Patch], Split]:
    """How each patch shares a `power` between weights and Kalman update; it sums the `shares`.

    The weights' share a is 0 where the forecast looks Gaussian. Elsewhere it is as large as keeps
    1/ESS − 1/N, the sampling variance that the weights add, within the `tolerance`.
    """
    if not tolerance:
        return lambda patch: kalman_only(patch, power)
    logs, size = power * region.log_likelihoods(), region.sampled.shape[1]
    widening = gaussians.widening if len(gaussians.widening) else np.zeros(len(logs))
    terms = np.column_stack([skewness(region.sampled), np.full(len(logs), SKEWED), widening])

    def weigh(patch: Patch) -> Split:
        skewed, chance, widens = patch.solved.total(terms).T
        # A likelihood with several modes is not the product of its powers' Gaussian matches.
        skewed[widens > SEVERAL_MODES] = 0
        if not (skewed > chance).any():
            return kalman_only(patch, power)
        excess = np.maximum(skewed - chance, 0) / np.maximum(skewed, 1e-300)
        local = patch.solved.total(logs)
        share = bearable_power(local, 1 / (1 + tolerance * size * excess))
        exact.add_columns(shares, patch.at_sites(share)[:, None])
        return Split(np.sqrt(normalised(share[:, None] * local)), power * (1 - share))

    return weigh


@kernel()
def _held(states: Array, start: IntArray, index: Array, taper: Array, anomalies: Array) -> Array:
    """Which cells, `(sites, cells)`, have half their variance explained by one observation.

    Only these may be widened beyond the forecast, since the observations keep them from running
    away. The observation is the nearest one.
    """
    sites, cells, size = states.shape
    held = np.zeros((sites, cells), np.bool_)
    for site in range(sites):
        nearest, weight = 0, 0.0
        for pair in range(start[site], start[site + 1]):
            if taper[pair] > weight:
                nearest, weight = index[pair], taper[pair]
        for cell in range(cells if weight > 0 else 0):
            mean, along, own, seen = states[site, cell].sum() / size, 0.0, 0.0, 0.0
            for member in range(size):
                anomaly = states[site, cell, member] - mean
                along += anomaly * anomalies[nearest, member]
                own += anomaly**2
                seen += anomalies[nearest, member] ** 2
            held[site, cell] = weight * along**2 > 0.5 * own * seen
    return held


@kernel()
def widen(
    states: Array, start: IntArray, index: Array, taper: Array, anomalies: Array, widening: Array
) -> None:
    """Stretch each site's `states` along the observations whose likelihood widens the forecast.

    Observation j adds the share taper × `widening[j]` to the variance along its `anomalies`, which
    have unit variance. Together they stretch no further than the strongest would alone.
    """
    sites, cells, size = states.shape
    change = np.empty(size)
    for site in range(sites):
        total = most = 0.0
        for pair in range(start[site], start[site + 1]):
            stretch = np.sqrt(1 + taper[pair] * widening[index[pair]]) - 1
            total, most = total + stretch, max(most, stretch)
        for cell in range(cells if total > 0 else 0):
            change[:] = 0
            for pair in range(start[site], start[site + 1]):
                row, along = index[pair], 0.0
                if widening[row] > 0:
                    for member in range(size):
                        along += states[site, cell, member] * anomalies[row, member]
                    along *= (np.sqrt(1 + taper[pair] * widening[row]) - 1) / (size - 1)
                    for member in range(size):
                        change[member] += along * anomalies[row, member]
            for member in range(size):
                states[site, cell, member] += most / total * change[member]
