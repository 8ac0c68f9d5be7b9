"""An ensemble's statistics, and its scores against the truth or the observations."""

import math
from dataclasses import dataclass

import numpy as np

from hpcda.numerics import rows
from hpcda.numerics.jit import kernel
from hpcda.numerics.moments import column_moments
from hpcda.observations.observations import Observations
from hpcda.observations.operators import identity
from hpcda.parallel.ensemble import Ensemble
from hpcda.types import Array, IntArray

MOST_BINS = 25  # of a rank histogram
_RANKED_MEMBERS = 200


@dataclass
class Statistics:
    """For each variable or observation, flat. The variance is N/(N − 1)·Σw(x − mean)²."""

    mean: Array
    variance: Array
    crps: Array | None = None
    #: The weight of the members that lie below the truth.
    below: Array | None = None

    @property
    def finite(self) -> bool:
        return math.isfinite(self.spread)

    @property
    def spread(self) -> float:
        return _root_mean(self.variance)

    def error(self, truth: Array) -> float:
        """The root-mean-square error of the mean."""
        misfit = self.mean - truth.reshape(-1)
        return math.sqrt((misfit * misfit).sum() / len(misfit))


@kernel()
def _root_mean(values: Array) -> float:
    total = 0.0
    for value in values:
        total += value
    return math.sqrt(total / len(values))


def describe(ensemble: Ensemble, values: Array, truth: Array | None = None) -> Statistics:
    """The weighted statistics of `values`, `(k, ...)`, on every rank."""
    table, weights, size = rows.flatten(values), ensemble.weights.values, ensemble.size
    transpose = ensemble.transpose(table.shape[1])
    block = transpose.to_block(table)
    local = np.empty((block.shape[1], 2 if truth is None else 4))
    local[:, :2] = column_moments(block, weights, table.shape[1])
    if truth is not None:
        local[:, 2:] = crps(block, weights, truth.reshape(-1)[transpose.columns])
    statistics = Statistics(*transpose.join(local).T.copy())
    statistics.variance *= size / max(size - 1, 1)
    return statistics


def describe_observed(
    ensemble: Ensemble, observations: Observations, state: Statistics
) -> Statistics:
    """The statistics of H(x), read from the `state`'s where H only picks variables."""
    if observations.operator is identity and observations.network.on_points:
        if observations.network.complete:
            return state
        picked = observations.network.indices[:, 0]
        return Statistics(state.mean[picked], state.variance[picked])
    return describe(ensemble, observations.predict(ensemble.states))


def crps(block: Array, weights: Array, truth: Array) -> Array:
    """∫(F − 1[x ≥ truth])² dx, and F just below the truth, for each column: `(columns, 2)`.

    Each member's key is its value with its number in the lowest bits, so that one plain sort,
    several times quicker than an argsort, orders the weights too. From 129 to 1,024 members the
    keys are single precision: a swap of near ties then costs about 10⁻⁷ of the spread.
    """
    mask = (1 << (len(block) - 1).bit_length()) - 1
    real, whole = (np.float32, np.int32) if 2**7 <= mask < 2**10 else (np.float64, np.int64)
    keys, out = np.empty(block.shape[::-1], real), np.empty((block.shape[1], 2))
    bits = keys.view(whole)
    _tag(block, mask, 2 ** (8 * bits.itemsize - 1) - 1, keys, bits)
    bits.sort()
    _integrate(block, weights, np.asarray(truth, np.float64), mask, bits, out)
    return out


@kernel()
def _tag(block: Array, mask: int, magnitude: int, keys: Array, bits: Array) -> None:
    for j in range(len(keys)):
        key, tagged, origin = keys[j], bits[j], block[0, j]
        for i in range(len(block)):
            key[i] = min(max(block[i, j] - origin, -1e38), 1e38)
        for i in range(len(block)):
            # With a negative float's magnitude flipped, the bits sort as integers.
            tagged[i] = (tagged[i] ^ (magnitude if tagged[i] < 0 else 0)) & ~mask | i


@kernel()
def _integrate(
    block: Array, weights: Array, truth: Array, mask: int, bits: Array, out: Array
) -> None:
    last = len(block) - 1
    for j in range(len(bits)):
        order, target = bits[j], truth[j]
        cumulative = below = score = 0.0
        for i in range(len(order)):
            member = np.uint64(min(order[i] & mask, last))
            error, weight = block[member, j] - target, weights[member]
            above = error > 0
            score += weight * error * (above - 0.5 * weight - cumulative)
            cumulative += weight
            below += 0.0 if above else weight
        out[j, 0], out[j, 1] = 2 * score, below


def observation_ranks(ensemble: Ensemble, observations: Observations) -> IntArray:
    """A histogram of P(H(x) + ε < y) under the forecast, from at most 200 members."""
    bins, stride = min(ensemble.size + 1, MOST_BINS), -(-ensemble.size // _RANKED_MEMBERS)
    chosen = np.arange(0, ensemble.size, stride)
    mine = chosen[ensemble.layout.owners[chosen] == ensemble.comm.rank]
    innovations = observations.innovations(ensemble.states[np.searchsorted(ensemble.ids, mine)])
    errors, weights = observations.errors, ensemble.weights.values
    shares = weights[mine, None] / max(weights[chosen].sum(), 1e-300)
    # In fixed point, so that the sum over the ranks is exact.
    terms = np.rint(shares * errors.law.cumulative(innovations / errors.std) * 2**40)
    below = ensemble.comm.sum(terms.sum(axis=0)) / 2**40
    return np.bincount(np.minimum(below * bins, bins - 1).astype(np.int64), minlength=bins)
