"""What the local filters share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from hpcda.filters.base import Filter
from hpcda.filters.core import inflation
from hpcda.filters.core.region import KEPT_PAIRS, Patch, Reach, Region
from hpcda.filters.window import Dynamics, Window
from hpcda.space.lengths import Radius
from hpcda.space.metric import metric_for
from hpcda.types import Array, Positive


@dataclass(kw_only=True)
class LocalFilter(Filter):
    """Analyses each site with the observations within twice its `radius`; weights stay equal."""

    #: Grid points, or a distance along the ground such as "500 km".
    radius: Radius = 4.0
    #: In the vertical coordinate's unit. Left out, a distance takes in whole columns.
    vertical_radius: Radius | None = None
    #: Left out, it adapts to each site and cycle.
    inflation: Positive | None = None
    #: Left out, it is on, unless members must stay as they are where nothing is observed.
    rotate: bool | None = None

    smallest_ensemble: ClassVar[int] = 2
    takes_known_predictions = takes_radius_by_kind = True

    @property
    def on_tiles(self) -> bool:
        # A user's subclass may also work on `ensemble.states`, and with all the observations.
        return type(self).__module__.startswith("hpcda.")

    def rotates(self, dynamics: Dynamics) -> bool:
        return not dynamics.keeps_members if self.rotate is None else self.rotate

    def reach(self, dynamics: Dynamics, size: int) -> Reach:
        return self.reach_of(dynamics, self.radius)

    def reach_of(self, dynamics: Dynamics, radius: float | str) -> Reach:
        """Which observations a site sees with this `radius`, and the filter's other options."""
        metric = metric_for(dynamics.space, radius, self.vertical_radius)
        # A fixed inflation acts everywhere on a plain grid.
        idle = self.inflation is None or dynamics.keeps_members
        by_kind = tuple(metric.for_kind(kind.name, kind.radius) for kind in dynamics.kinds)
        own = by_kind if any(other != metric for other in by_kind) else ()
        return Reach(metric, sparing=idle and not self.rotates(dynamics), by_kind=own)

    def settled(self, dynamics: Dynamics) -> dict[str, Any]:
        return {"rotate": self.rotates(dynamics)}

    def check(self, dynamics: Dynamics, size: int, longest_window: int) -> None:
        self.reach(dynamics, size)

    def memory(self, size: int, local: int, variables: int, observations: int) -> int:
        neighbours = 3 * min(KEPT_PAIRS, variables * observations) // 2
        return local * (3 * variables + 5 * observations) + 3 * size * size + neighbours


def each_patch(
    region: Region,
    window: Window,
    update: Callable[[Patch, Array, Array], None],
    adaptive: bool,
    rotate: bool,
) -> None:
    """Call `update(patch, states, alarms)` throughout a region, and then rotate.

    `alarms` is what `adaptive` inflation remembers of the patch's sites, to change in place.
    """
    tile = region.editor.tile
    rotation = inflation.rotation(window, tile.size) if rotate else None
    kept = inflation.local_alarms(window, tile) if adaptive else None
    for patch, states in region.patches():
        alarms = np.empty(0) if kept is None else kept[patch.cells[:, 0]]
        update(patch, states, alarms)
        if kept is not None:
            kept[patch.cells[:, 0]] = alarms
        if rotation:
            rotation.apply(states.reshape(-1, tile.size))
