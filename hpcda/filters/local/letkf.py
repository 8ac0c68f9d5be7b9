"""The local ensemble transform Kalman filter."""

from collections.abc import Callable
from dataclasses import dataclass

from hpcda.filters.core.kalman import Split, kalman_only, update
from hpcda.filters.core.likelihood import Gaussians, linearised
from hpcda.filters.core.region import Patch, Region, localised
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
        with ensemble.tiled() as tile, localised(tile, window, reach) as region:
            gaussians = linearised(region.observations, region.sampled)
            update_region(region, window, gaussians, self.inflation, self.rotates(window.dynamics))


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
        deep = 2 * states.shape[1] > 3 * states.shape[2]
        update(states, patch, gaussians, split(patch), factor, alarms, by_matrix=deep)

    each_patch(region, window, visit, factor is None, rotate)
