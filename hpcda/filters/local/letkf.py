"""The local ensemble transform Kalman filter."""

from dataclasses import dataclass

import numpy as np

from hpcda.filters.local import inflation
from hpcda.filters.local.base import LocalFilter
from hpcda.filters.local.kalman_update import kalman_update
from hpcda.filters.local.likelihood import Gaussians, linearised
from hpcda.filters.local.region import Patch, Region, localised
from hpcda.filters.window import Window
from hpcda.parallel.ensemble import Ensemble
from hpcda.types import Array, Positive


@dataclass(kw_only=True)
class LETKF(LocalFilter):
    """At each grid point, an ETKF whose R⁻¹ is tapered with distance.

    With Y the predicted anomalies and d the innovations, both times √(taper·R⁻¹/(N − 1)),
    A = I + YᵀY and x ← x̄ + x′ᵀA⁻¹Yᵀd + A^(−½)x′.
    """

    #: Left out, it adapts to each place and cycle.
    inflation: Positive | None = None
    rotate: bool = False

    def analyse(self, ensemble: Ensemble, window: Window) -> None:
        with localised(ensemble, window, self.radius) as region:
            gaussians = linearised(region.observations, region.sampled)
            kalman_stage(region, window, gaussians, 1.0, self.inflation, self.rotate)


def kalman_stage(
    region: Region,
    window: Window,
    gaussians: Gaussians,
    power: Array | float,
    factor: float | None,
    rotate: bool,
) -> None:
    """Update a region with the likelihood to a `power`, one for all its points or one for each."""
    size, points = region.sampled.shape[1], region.block.points
    powers = np.broadcast_to(power, len(points))
    rotation = inflation.rotation(window, size) if rotate else None
    alarms = inflation.alarms(window, window.dynamics.grid.points if factor is None else 0)
    for patch, states in region.patches():
        place = slice(patch.points.start, patch.points.stop)
        update(states, patch, gaussians, powers[region.rows(patch)], factor, alarms[place])
        if rotation:
            rotation.apply(states.reshape(-1, size))
    if factor is None:
        alarms[...] = region.block.join(alarms[points.start : points.stop])


def update(
    states: Array,
    patch: Patch,
    gaussians: Gaussians,
    power: Array,
    factor: float | None,
    alarms: Array,
) -> None:
    """Update `states`, `(points, fields, N)`, and inflate them by `factor`, or else adaptively."""
    seen = patch.start, patch.index, patch.taper
    if factor is not None:
        kalman_update(states, *seen, power.copy(), gaussians.anomalies, gaussians.innovations)
        inflation.inflate(states, factor)
        return
    # To widen the forecast is to narrow the errors by as much, and widen the analysis.
    scale = inflation.prior_scale(patch.total(gaussians.evidence), alarms)
    limit = inflation.spreads(states)
    signal = kalman_update(
        states, *seen, power * scale**2, gaussians.anomalies, gaussians.innovations
    )
    factors = scale * inflation.sampling_factor(signal, states.shape[2])
    inflation.inflate_within(states, factors, limit)
