"""An ensemble's statistics, and its scores against the truth or the observations."""

import math
from dataclasses import dataclass

import numpy as np

from hpcda.experiment.delivery import Delivery
from hpcda.numerics import rows
from hpcda.numerics.jit import kernel
from hpcda.numerics.moments import column_moments
from hpcda.observations.observations import Observations
from hpcda.parallel.ensemble import Ensemble
from hpcda.parallel.tile import Tile
from hpcda.types import Array, IntArray

MOST_BINS = 25  # of a rank histogram
_RANKED_MEMBERS = 200
_SORTED = 2**19  # numbers that the CRPS sorts at a time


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
    """The weighted statistics of `values`, `(k, ...)`, whole on every rank. For a few numbers."""
    table = rows.flatten(values)
    transpose = ensemble.transpose(table.shape[1])
    mine = None if truth is None else truth.reshape(-1)[transpose.columns]
    local = describe_block(transpose.to_block(table), ensemble.weights.values, table.shape[1], mine)
    columns = [column for column in vars(local).values() if column is not None]
    return Statistics(*transpose.join(np.stack(columns, axis=1)).T.copy())


def describe_block(
    block: Array, weights: Array, width: int, truth: Array | None = None
) -> Statistics:
    """The weighted statistics of `block`, `(N, columns)`: some columns of a table `width` wide."""
    size, columns = block.shape
    moments = column_moments(block, weights, width)
    statistics = Statistics(moments[:, 0], moments[:, 1])
    statistics.variance *= size / max(size - 1, 1)
    if truth is not None:
        step, scores = max(_SORTED // size, 1), np.empty((2, columns))
        for first in range(0, columns, step):
            part = slice(first, first + step)
            scores[:, part] = crps(np.ascontiguousarray(block[:, part]), weights, truth[part]).T
        statistics.crps, statistics.below = scores[0], scores[1]
    return statistics


def describe_observed(
    tile: Tile, weights: Array, delivery: Delivery, state: Statistics
) -> Statistics:
    """Collective: the statistics of H(x) at this rank's own observations.

    Where H only picks cells, they are read from the `state`'s.
    """
    own = delivery.own
    if own.linear and delivery.on_points:
        if own.network.complete:
            return state
        picked = (own.network.indices if tile.comm.size == 1 else own.network.halo(tile).positions)[
            :, 0
        ]
        return Statistics(state.mean[picked], state.variance[picked])
    predicted = np.ascontiguousarray(own.operator(own.sample_tile(tile)))
    return describe_block(predicted, weights, delivery.count)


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


def observation_ranks(tile: Tile, weights: Array, own: Observations) -> IntArray:
    """Collective: a histogram of P(H(x) + ε < y) under the forecast, from at most 200 members."""
    bins, chosen = (
        min(tile.size + 1, MOST_BINS),
        slice(None, None, -(-tile.size // _RANKED_MEMBERS)),
    )
    innovations = own.values - own.operator(own.sample_tile(tile, chosen))
    shares = weights[chosen, None] / max(weights[chosen].sum(), 1e-300)
    # In fixed point, so that the sum does not depend on the shape of the array.
    terms = np.rint(shares * own.errors.law.cumulative(innovations / own.errors.std) * 2**40)
    below = terms.sum(axis=0) / 2**40
    below = below[np.isfinite(below)]
    counts = np.bincount(np.minimum(below * bins, bins - 1).astype(np.int64), minlength=bins)
    return tile.comm.sum(counts)
