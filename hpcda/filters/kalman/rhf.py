"""Anderson's rank histogram filter."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hpcda.filters.base import Filter
from hpcda.filters.kalman.defaults import default_radius, inflation_factor, widen_if_lost
from hpcda.filters.window import Window
from hpcda.numerics.correlation import gaspari_cohn
from hpcda.numerics.jit import kernel
from hpcda.numerics.neighbours import CellList
from hpcda.observations.network import Network
from hpcda.observations.observations import Observations
from hpcda.observations.operators import identity
from hpcda.parallel.ensemble import Ensemble
from hpcda.types import Array, IntArray, Positive

_GROUP = 2**19  # numbers, or pairs of an observation and a point, in a group of observations
_EVERYWHERE = 1e12  # a radius at which the taper is 1
_WIDE = 1e3  # errors between the outermost members, from which no member need be near the value


@dataclass(kw_only=True)
class RHF(Filter):
    """Takes the observations one at a time: Bayes' rule at its place, then linear regression.

    The prior there has the mass 1/(N + 1) between neighbouring members and in each Gaussian
    tail. The members move to the posterior's quantiles, in their order. The likelihood is only
    evaluated at the members, so any operator and error law will do.

    A likelihood far narrower than the members' range falls between them. Such an observation, if
    it is of the state itself, takes the Kalman update.
    """

    #: Left out, it follows from the ensemble's size, and there is none if N > n.
    radius: Positive | None = None
    #: Left out, it adapts, and tends to 1 as N grows.
    inflation: Positive | None = None

    smallest_ensemble: ClassVar[int] = 2

    def memory(self, size: int, local: int, variables: int, observations: int) -> int:
        return local * (6 * variables + 3 * observations) + 16 * max(_GROUP, size)

    def analyse(self, ensemble: Ensemble, window: Window) -> None:
        grid, size, count = ensemble.grid, ensemble.size, len(window.observations)
        radius = self.radius or default_radius(size, grid)
        if self.inflation is None:
            widen_if_lost(ensemble, window, radius)
        radius = radius or _EVERYWHERE
        reached = math.prod(min(4 * radius + 1, length) for length in grid.shape)
        groups = math.ceil(count / np.clip(_GROUP // max(size, reached), 1, 1024))
        with ensemble.transposed() as block:
            states = np.array(block.values.T, np.float64, order="C")
            before, fitted = states.var(axis=2), np.zeros(len(states))
            places = grid.places(np.arange(block.points.start, block.points.stop))
            points = CellList(grid, places, 2 * radius)
            # Every rank follows a group's own updates, so there is one message for each group.
            # The groups interleave, which spreads each one's work over the ranks.
            for first in range(groups):
                group = window.observations[first::groups]
                sampled = _sample(ensemble, group.network, states, block.points)
                _assimilate(group, sampled, states, fitted, points, radius)
            after = states.var(axis=2)
            factor = inflation_factor(self.inflation, fitted[:, None], size, before, after)
            states += (factor[..., None] - 1) * (states - states.mean(axis=2, keepdims=True))
            block.values = np.ascontiguousarray(states.T)


def _sample(ensemble: Ensemble, network: Network, states: Array, points: range) -> Array:
    """Hx, `(m, N)` on every rank, from each rank's `states`, `(points, fields, N)`."""
    field, point = np.divmod(network.indices, network.grid.points)
    mine = (point >= points.start) & (point < points.stop)
    corners = np.zeros((*point.shape, ensemble.size))
    corners[mine] = states[point[mine] - points.start, field[mine]]
    return (ensemble.comm.sum(corners) * network.weights[..., None]).sum(axis=1)


def _assimilate(
    group: Observations,
    sampled: Array,
    states: Array,
    fitted: Array,
    cells: CellList,
    radius: float,
) -> None:
    """Update `states` in place, and add to the directions `fitted` at each point."""
    network, std, law = group.network, group.errors.std, group.errors.law
    points = cells.around(network.places)
    others = CellList(network.grid, network.places, 2 * radius).around(network.places)
    targets = [
        (values, total, near.start, near.index, gaspari_cohn(near.distance / radius))
        for values, total, near in (
            (states, fitted, points),
            (sampled[:, None], np.zeros(len(group)), others),
        )
    ]
    slopes, increments = np.empty((2, sampled.shape[1]))
    with np.errstate(all="ignore"):  # the operator may be undefined for some members
        for j, prior in enumerate(sampled):
            order = prior.argsort()
            if group.operator is identity and prior[order[-1]] - prior[order[0]] > _WIDE * std[j]:
                gained = _kalman_update(prior, group.values[j], std[j], slopes, increments)
            else:
                logs = law.log_density((group.values[j] - group.operator(prior[:, None])) / std[j])
                gained = rank_histogram_update(prior, order, logs.ravel(), slopes, increments)
            if gained > 0:
                for target in targets:
                    _regress(*target, j, slopes, increments, gained)


def _kalman_update(
    prior: Array, value: float, error: float, slopes: Array, increments: Array
) -> float:
    """As `rank_histogram_update`, for a Gaussian prior and a Gaussian error."""
    anomalies = prior - prior.mean()
    squares = (anomalies**2).sum()
    kept = error**2 / (error**2 + squares / (len(prior) - 1))
    increments[:] = (1 - kept) * (value - prior.mean()) + (math.sqrt(kept) - 1) * anomalies
    slopes[:] = anomalies / squares
    return 1 - kept


@kernel()
def rank_histogram_update(
    prior: Array, order: IntArray, logs: Array, slopes: Array, increments: Array
) -> float:
    """Fill in the members' `increments`, and the `slopes` x′/Σx′² with which to regress them.

    `logs` are their log-likelihoods. The likelihood between two members is the mean of theirs,
    and in a tail the outermost member's. Returns the share of the variance that is removed, but
    above zero unless there is nothing to do.
    """
    size, mean, squares, top = len(prior), 0.0, 0.0, -np.inf
    for i in range(size):
        mean += prior[i] / size
        top = logs[i] if logs[i] > top else top
    for i in range(size):
        squares += (prior[i] - mean) ** 2
    if not (prior[order[0]] < prior[order[-1]] and squares > 0 and math.isfinite(top)):
        return 0.0

    mass, total = np.zeros(size + 1), 0.0
    for rank in range(size):
        log = logs[order[rank]] - top
        likelihood = math.exp(log) if log > -700 else 0.0
        mass[rank] += likelihood if rank == 0 else likelihood / 2
        mass[rank + 1] += likelihood if rank == size - 1 else likelihood / 2
    for region in range(size + 1):
        total += mass[region]

    std, tail = math.sqrt(squares / (size - 1)), 1 / (size + 1)
    region, below, first, second = 0, 0.0, 0.0, 0.0
    for rank in range(size):
        target = total * (rank + 1) * tail
        while below + mass[region] < target:
            below += mass[region]
            region += 1
        share = (target - below) / mass[region]
        if region == 0:
            value = prior[order[0]] + std * (_quantile(share * tail) - _quantile(tail))
        elif region == size:
            value = prior[order[-1]] - std * (_quantile((1 - share) * tail) - _quantile(tail))
        else:
            low = prior[order[region - 1]]
            value = low + share * (prior[order[region]] - low)
        member = order[rank]
        increments[member], slopes[member] = value - prior[member], (prior[member] - mean) / squares
        first, second = first + value - mean, second + (value - mean) ** 2
    return max(1 - (second - first**2 / size) / squares, 1e-12)


@kernel()
def _quantile(probability: float) -> float:
    """Φ⁻¹ below the median, by Newton's method on ln Φ, which is concave."""
    x = -math.sqrt(-2 * math.log(probability))
    for _ in range(6):
        below = math.erfc(-x / math.sqrt(2)) / 2
        x -= math.log(below / probability) * below * math.sqrt(2 * math.pi) * math.exp(x * x / 2)
    return x


@kernel(fastmath={"reassoc"})  # the sums run over all N members, on any number of ranks
def _regress(
    values: Array,
    fitted: Array,
    start: IntArray,
    index: Array,
    taper: Array,
    observation: int,
    slopes: Array,
    increments: Array,
    gained: float,
) -> None:
    for pair in range(start[observation], start[observation + 1]):
        fitted[index[pair]] += taper[pair] * gained
        for field in range(values.shape[1]):
            members, slope = values[index[pair], field], 0.0
            origin = members[0]
            for i in range(len(members)):
                slope += (members[i] - origin) * slopes[i]
            slope *= taper[pair]
            for i in range(len(members)):
                members[i] += slope * increments[i]
