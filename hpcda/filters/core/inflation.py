"""Inflation that needs no tuning, and that leaves unobserved places alone.

It has two parts. Sampling error costs an analysis some variance for each direction that it
fits, so the variance is multiplied by 1 + `SAMPLING` × signal/(N − 1), where signal is the
analysis's degrees of freedom. And the forecast's spread may be too small by one of `SCALES`:
each place weighs these hypotheses by its observations, and keeps a cumulative sum of the evidence
against "not at all", since weak observations reveal a loss of track only over many cycles.

Together they never raise a variable's spread above what it was before the analysis.
"""

import numpy as np

from hpcda.filters.window import Window
from hpcda.numerics.jit import bare_kernel
from hpcda.numerics.rotation import Rotation
from hpcda.numerics.tridiagonal import FAST
from hpcda.parallel.tile import Tile
from hpcda.space.lattice import Lattice
from hpcda.types import Array

#: The variance that sampling error costs, in units of 1/(N − 1) for each direction fitted: with
#: a square-root update, and with perturbed observations or one observation at a time.
SAMPLING, NOISY_SAMPLING = 0.6, 2.0
ALARMS = "inflation_alarms"
SCALES = 2 ** (np.arange(6) / 2)
BETWEEN_SCALES = np.sqrt(SCALES[1:] * SCALES[:-1])
#: −ln of the prior odds of each scale against the first.
SURPRISE = np.array([0, 7.0, 8.0, 11.0, 14.0, 17.0])
#: The scale whose evidence is summed over the cycles, and the most that is carried over.
WATCHED, CARRIED = 2, 5.0


def gaussian_evidence(variance: Array, squared_innovation: Array) -> Array:
    """ln p(y | scale) − ln p(y | 1), `(m, scales)`, from a forecast in units of the error."""
    evidence = np.zeros((len(variance), len(SCALES)))
    _weigh_scales(variance, squared_innovation, evidence)
    return evidence


@bare_kernel()
def _weigh_scales(variance: Array, squares: Array, evidence: Array) -> None:
    for j in range(len(variance)):
        for s in range(1, len(SCALES)):
            plain, wide = 1 + variance[j], 1 + variance[j] * (SCALES[s] * SCALES[s])
            evidence[j, s] = (squares[j] * (1 / plain - 1 / wide) - np.log(wide / plain)) / 2


def global_alarm(window: Window) -> Array:
    """The evidence that the whole state has carried over from earlier cycles, `(1,)`."""
    return window.memory.setdefault(ALARMS, np.zeros(1))


def local_alarms(window: Window, tile: Tile, name: str = ALARMS) -> Array:
    """The same for each site of a tile, kept at the site's first cell."""
    if name not in window.tile_memory:
        window.tile_memory[name] = np.zeros(tile.values.shape[1])
    return window.tile_memory[name]


def solved_alarms(window: Window, tile: Tile, lattice: Lattice | None) -> list[Array]:
    """The same for `Patch.recall`. Each lattice has its own, since its nodes are no other's."""
    if lattice is None:
        return [local_alarms(window, tile)]
    names = (f"{ALARMS}_{lattice.step:.6g}_{corner}" for corner in range(lattice.corners))
    return [local_alarms(window, tile, name) for name in names]


def prior_scale(evidence: Array, alarm: Array) -> Array:
    """The root of E[scale²] at each place, from its `evidence`, `(places, scales)`.

    Updates `alarm`, `(places,)`, in place.
    """
    logs = evidence - SURPRISE
    logs[:, 1:] += alarm[:, None]
    alarm[...] = np.clip(alarm + evidence[:, WATCHED], 0, CARRIED)
    odds = np.exp(logs - logs.max(axis=1, keepdims=True))
    return np.sqrt((odds * SCALES**2).sum(axis=1) / odds.sum(axis=1))


def sampling_factor(signal: Array, size: int, loss: float = SAMPLING) -> Array:
    """What multiplies the anomalies, to restore what fitting `signal` directions has cost."""
    return np.sqrt(1 + loss * signal / (size - 1))


def bounded(factors: Array, before: Array, after: Array) -> Array:
    """The `factors`, cut so that no spread goes from `after` to beyond what it was `before`."""
    return np.maximum(np.minimum(factors, before / np.maximum(after, 1e-150)), 1)


def noisy_factor(
    given: float | None, fitted: Array, size: int, before: Array, after: Array
) -> Array:
    """The factor for each variable of the EnKF and its kin, from its variances.

    A `given` one leaves the variables alone for which no direction was `fitted`.
    """
    if given is not None:
        return np.where(fitted > 0, given, np.ones_like(after))
    return bounded(sampling_factor(fitted, size, NOISY_SAMPLING), np.sqrt(before), np.sqrt(after))


def spreads(states: Array) -> Array:
    """The root of Σ(x − x̄)² over the members: `(points, fields, N)` -> `(points, fields)`."""
    out = np.empty(states.shape[:2])
    _spreads(states, out)
    return out


@bare_kernel(fastmath=FAST)
def _spreads(states: Array, out: Array) -> None:
    points, fields, size = states.shape
    for point in range(points):
        for field in range(fields):
            values, mean, total = states[point, field], 0.0, 0.0
            for member in range(size):
                mean += values[member]
            mean /= size
            for member in range(size):
                total += (values[member] - mean) * (values[member] - mean)
            out[point, field] = np.sqrt(total)


@bare_kernel(fastmath=FAST)
def _stretch(states: Array, factors: Array) -> None:
    points, fields, size = states.shape
    for point in range(points):
        for field in range(fields):
            values, mean, gain = states[point, field], 0.0, factors[point, field] - 1
            for member in range(size):
                mean += values[member]
            mean /= size
            for member in range(size):
                values[member] += gain * (values[member] - mean)


def inflate(states: Array, factor: float) -> None:
    """Multiply the anomalies of `states`, `(points, fields, N)`, by `factor`."""
    _stretch(states, np.full(states.shape[:2], float(factor)))


def inflate_within(states: Array, factors: Array, limit: Array) -> None:
    """Inflate each point by its factor, but no variable past the `limit` on its `spreads`."""
    _stretch(states, bounded(factors[:, None], limit, spreads(states)))


def rotation(window: Window, size: int) -> Rotation:
    """This window's rotation, which is the same at all points and on all ranks."""
    return Rotation(window.draw("rotation", np.arange(size)).normal(size))
