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
from hpcda.parallel.transpose import Transpose
from hpcda.types import Array, IntArray

_MOST_BINS = 25
_RANKED_MEMBERS = 200
_GOLDEN = (math.sqrt(5) - 1) / 2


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
        return math.isfinite(self.variance.sum())

    @property
    def spread(self) -> float:
        return math.sqrt(self.variance.sum() / len(self.variance))

    def error(self, truth: Array) -> float:
        """The root-mean-square error of the mean."""
        misfit = self.mean - truth.reshape(-1)
        return math.sqrt((misfit * misfit).sum() / len(misfit))


def describe(ensemble: Ensemble, values: Array, truth: Array | None = None) -> Statistics:
    """The weighted statistics of `values`, `(k, ...)`, on every rank."""
    table, weights = rows.flatten(values), ensemble.weights.values
    transpose = Transpose(ensemble.layout, table.shape[1])
    block = transpose.to_block(table)
    local = column_moments(block, weights, table.shape[1])
    if truth is not None:
        local = np.hstack([local, crps(block, weights, truth.reshape(-1)[transpose.columns])])
    statistics = Statistics(*transpose.join(local).T.copy())
    statistics.variance *= ensemble.size / max(ensemble.size - 1, 1)
    return statistics


def describe_observed(
    ensemble: Ensemble, observations: Observations, state: Statistics
) -> Statistics:
    """The statistics of H(x), read from the `state`'s where H only picks variables."""
    if observations.operator is identity and observations.network.on_points:
        picked = observations.network.indices[:, 0]
        return Statistics(state.mean[picked], state.variance[picked])
    return describe(ensemble, observations.predict(ensemble.states))


def crps(block: Array, weights: Array, truth: Array) -> Array:
    """∫(F − 1[x ≥ truth])² dx, and F just below the truth, for each column: `(columns, 2)`.

    Each error takes its member's number in its lowest bits, so that one plain sort, several
    times quicker than an argsort, orders the weights too.
    """
    mask = (1 << len(block).bit_length()) - 1
    keys = np.empty(block.shape[::-1])
    _tag(block, np.asarray(truth, np.float64), mask, keys)
    keys.sort(axis=1)
    out = np.empty((len(keys), 2))
    _integrate(keys, weights, mask, out)
    return out


@kernel()
def _tag(block: Array, truth: Array, mask: int, keys: Array) -> None:
    bits = keys.view(np.int64)
    for j in range(len(truth)):
        for i in range(len(block)):
            bits[j, i] = np.float64(block[i, j] - truth[j]).view(np.int64) & ~mask | i


@kernel()
def _integrate(keys: Array, weights: Array, mask: int, out: Array) -> None:
    bits = keys.view(np.int64)
    for j in range(len(keys)):
        cumulative = below = score = 0.0
        for i in range(keys.shape[1]):
            error, weight = keys[j, i], weights[min(bits[j, i] & mask, len(weights) - 1)]
            score += 2 * weight * error * ((error > 0) - cumulative - weight / 2)
            cumulative += weight
            below = cumulative if error < 0 else below
        out[j, 0], out[j, 1] = score, below


def truth_ranks(below: Array, weights: Array, cycle: int) -> IntArray:
    """A histogram of the truth's rank among the members that have weight: flat if reliable."""
    counts = np.zeros(min(len(weights) + 1, _MOST_BINS), np.int64)
    _bin_ranks(below, int(np.count_nonzero(weights)), cycle, counts)
    return counts


@kernel()
def _bin_ranks(below: Array, size: int, cycle: int, counts: IntArray) -> None:
    for j in range(len(below)):
        # A rank that straddles two bins is shared between them by a low-discrepancy sequence.
        within = ((cycle * len(below) + j) * _GOLDEN) % 1
        place = (np.rint(below[j] * size) + within) / (size + 1)
        counts[max(min(int(place * len(counts)), len(counts) - 1), 0)] += 1


def observation_ranks(ensemble: Ensemble, observations: Observations) -> IntArray:
    """A histogram of P(H(x) + ε < y) under the forecast, from at most 200 members."""
    bins, stride = min(ensemble.size + 1, _MOST_BINS), -(-ensemble.size // _RANKED_MEMBERS)
    chosen = np.arange(0, ensemble.size, stride)
    mine = chosen[ensemble.layout.owners[chosen] == ensemble.comm.rank]
    innovations = observations.innovations(ensemble.states[np.searchsorted(ensemble.ids, mine)])
    errors, weights = observations.errors, ensemble.weights.values
    shares = weights[mine, None] / max(weights[chosen].sum(), 1e-300)
    # In fixed point, so that the sum over the ranks is exact.
    terms = np.rint(shares * errors.law.cumulative(innovations / errors.std) * 2**40)
    below = ensemble.comm.sum(terms.sum(axis=0)) / 2**40
    return np.bincount(np.minimum(below * bins, bins - 1).astype(np.int64), minlength=bins)
