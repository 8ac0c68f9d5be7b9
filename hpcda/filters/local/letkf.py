"""The local ensemble transform Kalman filter."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcda.filters.core import extreme, inflation
from hpcda.filters.core.kalman_update import kalman_update
from hpcda.filters.core.likelihood import Gaussians, linearised
from hpcda.filters.core.particle_update import second_order_transform
from hpcda.filters.local.base import LocalFilter, each_patch
from hpcda.filters.local.region import Patch, Reach, Region, localised
from hpcda.filters.window import Window
from hpcda.parallel.ensemble import Ensemble
from hpcda.types import Array, IntArray, Positive


@dataclass(kw_only=True)
class LETKF(LocalFilter):
    """At each grid point, an ETKF whose R⁻¹ is tapered with distance.

    With Y the predicted anomalies and d the innovations, both times √(taper·R⁻¹/(N − 1)),
    A = I + YᵀY and x ← x̄ + x′ᵀA⁻¹Yᵀd + A^(−½)x′.
    """

    radius: Positive = 4.0
    #: Left out, it adapts to each place and cycle.
    inflation: Positive | None = None
    rotate: bool = False

    def analyse(self, ensemble: Ensemble, window: Window) -> None:
        with localised(ensemble, window, Reach(self.radius)) as region:
            gaussians = linearised(region.observations, region.sampled)
            update_region(region, window, gaussians, self.inflation, self.rotate)


class Split(NamedTuple):
    """How a patch takes the likelihood: particle weights first, then a Kalman update.

    `roots` holds the weights' square roots, `(points, N)`, or is empty.
    `power`, `(points,)`, is the Kalman update's share.
    """

    roots: Array
    power: Array


def kalman_only(patch: Patch, power: float = 1.0) -> Split:
    return Split(np.empty((0, 0)), np.full(len(patch.points), power))


def update_region(
    region: Region,
    window: Window,
    gaussians: Gaussians,
    factor: float | None,
    rotate: bool,
    split: Callable[[Patch], Split] = kalman_only,
) -> None:
    """Update, inflate and rotate each patch of a region."""

    def visit(patch: Patch, states: Array, alarms: Array) -> None:
        update(states, patch, gaussians, split(patch), factor, alarms)

    each_patch(region, window, visit, factor is None, rotate)


def update(
    states: Array,
    patch: Patch,
    gaussians: Gaussians,
    split: Split,
    factor: float | None,
    alarms: Array,
) -> None:
    """Update `states`, `(points, fields, N)`, and inflate them by `factor`, or else adaptively."""
    if factor is not None:
        _kalman(states, patch, gaussians, np.zeros(len(states), np.int64), split.power, split.roots)
        inflation.inflate(states, factor)
        return
    # To widen the forecast is to narrow the errors by as much, and widen the analysis.
    scale = inflation.prior_scale(patch.total(gaussians.evidence), alarms)
    column = np.searchsorted(inflation.BETWEEN_SCALES[: gaussians.precisions.shape[1] - 1], scale)
    limit = inflation.spreads(states)
    signal = _kalman(states, patch, gaussians, column, split.power * scale**2, split.roots)
    factors = scale * inflation.sampling_factor(signal, states.shape[2])
    inflation.inflate_within(states, factors, limit)


def _kalman(
    states: Array, patch: Patch, gaussians: Gaussians, column: IntArray, power: Array, roots: Array
) -> Array:
    """`kalman_update`, and then the slower algebra at the points that it could not do."""
    anomalies, precisions, innovations = gaussians[:3]
    signal = kalman_update(
        states, *patch.pairs, anomalies, precisions, innovations, column, power, roots
    )
    for point in (signal < 0).nonzero()[0]:
        pairs = slice(*patch.start[point : point + 2])
        near = patch.index[pairs]
        precision = power[point] * patch.taper[pairs] * precisions[near, column[point]]
        scale = np.sqrt(precision / (states.shape[2] - 1))
        seen, misfit = scale[:, None] * anomalies[near], scale * innovations[near, column[point]]
        if len(roots) and roots[point].min() < roots[point].max():
            second_order_transform(seen, roots[point])
            mean = seen.mean(axis=1)
            seen, misfit = seen - mean[:, None], misfit - mean
        signal[point] = extreme.transform(states[point], seen, misfit)
    return signal
