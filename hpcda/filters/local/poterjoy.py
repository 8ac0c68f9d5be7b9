"""Poterjoy's (2016) localised particle filter."""

from dataclasses import dataclass

import numpy as np

from hpcda.filters.core.region import Patch, Reach, Region
from hpcda.filters.local.particles import (
    LocalParticles,
    Move,
    match_moments,
    resample_in_place,
    weighted_moments,
)
from hpcda.filters.window import Dynamics, Window
from hpcda.numerics.jit import kernel
from hpcda.numerics.tridiagonal import FAST
from hpcda.types import Array, Fraction, IntArray


@dataclass(kw_only=True)
class LocalParticleFilter(LocalParticles):
    """Takes the observations in turn, and merges resampled particles with the present ones.

    Observation j, with weights wⱼ and a taper l = `alpha` × Gaspari–Cohn at a point, multiplies
    the point's weights ω by 1 + l(Nwⱼ − 1). With m and v the forecast's mean and variance under ω,
    x ← m + r·(l(x′ − m) + (1 − l)(x − m)), where x′ is the resampled forecast, and r restores v.

    Ancestors are drawn from the forecast, by the ω that has built up at the observation's place.
    That needs only the observations near it, so the ranks need not wait for each other's turn.
    """

    alpha: Fraction = 0.99

    def reach(self, dynamics: Dynamics, size: int) -> Reach:
        return super().reach(dynamics, size)._replace(twice=True)

    def mover(self, region: Region, window: Window) -> Move:
        size = region.sampled.shape[1]
        gains = self.alpha * (size * self.weights(region.log_likelihoods()) - 1)
        offset = window.generator("resample").random()
        ancestors = np.empty(gains.shape, np.int32)
        for patch in region.neighbourhood.observed_patches():
            turns = patch.cells[:, 0].copy()
            ancestors[turns] = resample_in_place(_built_up(turns, *patch.pairs, gains), offset)

        def move(patch: Patch, states: Array) -> Array:
            forecast = states.copy()
            owners = np.arange(len(states)).repeat(np.diff(patch.start))
            order = np.argsort(owners * len(gains) + patch.index, kind="stable")
            seen = patch.start, patch.index[order], patch.taper[order]
            weights = _merge(states, forecast, *seen, gains, ancestors, self.alpha)
            match_moments(states, *weighted_moments(forecast, weights))
            return weights

        return move


@kernel(fastmath=FAST)
def _reweight(weights: Array, gains: Array, taper: float) -> None:
    total = 0.0
    for member in range(len(weights)):
        # The floor keeps observations that contradict each other from leaving no weight at all.
        weights[member] *= max(1 + taper * gains[member], 1e-100)
        total += weights[member]
    for member in range(len(weights)):
        weights[member] /= total


@kernel()
def _built_up(turns: IntArray, start: IntArray, index: Array, taper: Array, gains: Array) -> Array:
    """ω at each observation's place, once it and the observations before it have had their turn."""
    weights = np.ones((len(turns), gains.shape[1]))
    for place in range(len(turns)):
        for pair in range(start[place], start[place + 1]):
            if index[pair] <= turns[place]:
                _reweight(weights[place], gains[index[pair]], taper[pair])
    return weights


@kernel(fastmath=FAST)
def _merge(
    states: Array,
    forecast: Array,
    start: IntArray,
    index: Array,
    taper: Array,
    gains: Array,
    ancestors: Array,
    alpha: float,
) -> Array:
    points, fields, size = states.shape
    weights = np.full((points, size), 1 / size)
    for point in range(points):
        omega = weights[point]
        for pair in range(start[point], start[point + 1]):
            _reweight(omega, gains[index[pair]], taper[pair])
            chosen, share = ancestors[index[pair]], alpha * taper[pair]
            for field in range(fields):
                values, prior = states[point, field], forecast[point, field]
                mean = variance = merged = 0.0
                for member in range(size):
                    mean += omega[member] * prior[member]
                for member in range(size):
                    variance += omega[member] * (prior[member] - mean) ** 2
                    mixed = share * prior[chosen[member]] + (1 - share) * values[member]
                    values[member] = mixed - mean
                    merged += values[member] ** 2
                restore = np.sqrt(size * variance / merged) if merged > 0 else 0.0
                for member in range(size):
                    values[member] = mean + restore * values[member]
    return weights
