"""The block particle filter (Rebeschini and van Handel 2015; Penny and Miyoshi 2016)."""

from dataclasses import dataclass

import numpy as np

from hpcda.filters.local.particles import LocalParticles, Move, resample_in_place
from hpcda.filters.local.region import Patch, Reach, Region
from hpcda.filters.window import Window
from hpcda.numerics import rows
from hpcda.numerics.jit import kernel
from hpcda.types import Array, Count, Fraction, IntArray, NonNegative


@dataclass(kw_only=True)
class BlockFilter(LocalParticles):
    """Cuts the grid into tiles of side `block`, and weights and resamples each on its own.

    A tile's log weight is the sum of the log likelihoods, `tapered` from its centre, or else
    just of those inside it. `smoothing` hides the seams: that share of each new particle is the
    tapered mean of what the ancestors chosen at the observed places nearby would give.
    """

    block: Count = 1
    tapered: bool = True
    smoothing: Fraction = 0.0
    jitter: NonNegative = 1.0

    def reach(self) -> Reach:
        return Reach(self.radius, self.block, self.tapered, twice=self.smoothing > 0)

    def mover(self, region: Region, window: Window) -> Move:
        logs, size = region.log_likelihoods(), region.sampled.shape[1]
        offset = window.generator("resample").random()
        nearby = np.empty((len(logs), size), np.int32)
        if self.smoothing:
            for patch in region.neighbourhood.observed_patches():
                nearby[patch.points] = resample_in_place(self.weights(patch.total(logs)), offset)
        # The same draws everywhere make the jitter as smooth in space as the weights.
        draws = window.draw("jitter", np.arange(size)).normal(size)
        variables = self.block ** len(window.dynamics.grid.shape) * region.block.values.shape[1]
        draws *= self.jitter * size ** (-1 / (variables + 4))

        def move(patch: Patch, states: Array) -> Array:
            weights = self.weights(patch.total(logs))
            ancestors = resample_in_place(weights, offset)
            chosen = np.take_along_axis(states, ancestors[:, None], axis=2)
            if self.smoothing:
                _smooth(chosen, states, *patch.pairs, nearby, self.smoothing)
            if self.jitter:
                chosen += _duplicated(ancestors)[:, None] * _noise(states, weights[:, None], draws)
            states[...] = chosen
            return weights

        return move


def _duplicated(ancestors: Array) -> Array:
    flat = ancestors + np.arange(0, ancestors.size, ancestors.shape[1])[:, None]
    return np.bincount(flat.ravel())[flat] > 1


def _noise(states: Array, weights: Array, draws: Array) -> Array:
    """Combinations of the anomalies with the weighted covariance, for standard normal `draws`."""
    anomalies = states - (weights * states).sum(axis=2, keepdims=True)
    anomalies *= np.sqrt(weights / np.maximum(1 - (weights**2).sum(axis=2, keepdims=True), 1e-12))
    return rows.multiply(anomalies.reshape(-1, len(draws)), draws).reshape(states.shape)


@kernel()
def _smooth(
    chosen: Array,
    states: Array,
    start: IntArray,
    index: Array,
    taper: Array,
    nearby: Array,
    share: float,
) -> None:
    points, fields, size = states.shape
    for point in range(points):
        total = taper[start[point] : start[point + 1]].sum()
        if total == 0:
            continue
        for field in range(fields):
            for member in range(size):
                mixed = 0.0
                for pair in range(start[point], start[point + 1]):
                    mixed += taper[pair] * states[point, field, nearby[index[pair], member]]
                own = chosen[point, field, member]
                chosen[point, field, member] = own + share * (mixed / total - own)
