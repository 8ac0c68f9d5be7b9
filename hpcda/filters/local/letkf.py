"""The local ensemble transform Kalman filter."""

from dataclasses import dataclass

from hpcda.filters.core.kalman import kalman_only, update
from hpcda.filters.core.likelihood import linearised
from hpcda.filters.core.region import Patch, localised
from hpcda.filters.local.base import LocalFilter, each_patch
from hpcda.filters.window import Window
from hpcda.parallel.ensemble import Ensemble
from hpcda.types import Array


@dataclass(kw_only=True)
class LETKF(LocalFilter):
    """At each site, an ETKF whose R⁻¹ is tapered with distance.

    With Y the predicted anomalies and d the innovations, both times √(taper·R⁻¹/(N − 1)),
    A = I + YᵀY and x ← x̄ + x′ᵀA⁻¹Yᵀd + A^(−½)x′.
    """

    rotate: bool | None = False

    def analyse(self, ensemble: Ensemble, window: Window) -> None:
        reach = self.reach(window.dynamics, ensemble.size)
        reach = reach._replace(paired=False) if reach.lattice else reach
        with ensemble.tiled() as tile, localised(tile, window, reach) as region:
            gaussians = linearised(region.observations, region.sampled)

            def visit(patch: Patch, states: Array, alarms: Array) -> None:
                update(states, patch, gaussians, kalman_only(patch), self.inflation, alarms)

            each_patch(region, window, visit, self.inflation is None, self.rotates(window.dynamics))
