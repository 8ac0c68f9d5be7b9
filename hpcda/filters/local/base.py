"""What the local filters share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from hpcda.errors import InputError
from hpcda.filters.base import Filter
from hpcda.filters.core import inflation
from hpcda.filters.core.region import BLOCK_NUMBERS, KEPT_PAIRS, Patch, Reach, Region
from hpcda.filters.window import Dynamics, Window
from hpcda.numerics.lanes import LANES
from hpcda.space.lattice import Lattice
from hpcda.space.lengths import Radius
from hpcda.space.metric import metric_for
from hpcda.types import Array, Count, Positive

#: The classes whose update is a matrix that varies smoothly, and so can be interpolated.
_COARSENED = {"LETKF", "Hybrid"}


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
    #: Above 1, transforms are worked out at about one in so many columns each way.
    coarsen: Count = 1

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
        reach = Reach(metric, sparing=idle and not self.rotates(dynamics), by_kind=own)
        return self._coarsened(reach) if self.coarsen > 1 else reach

    def _coarsened(self, reach: Reach) -> Reach:
        if not _COARSENED & {kind.__name__ for kind in type(self).__mro__}:
            raise InputError(
                "filter.coarsen is for letkf and hybrid, whose transforms can be interpolated. "
                "Leave it out for this filter."
            )
        lattice, radius = Lattice.of(reach.metric, self.coarsen), reach.least_radius
        if self.radius is None:  # a learnt one may shrink below the nodes' spacing
            return reach._replace(lattice=lattice) if lattice.step <= radius else reach
        if lattice.step > 2 * radius:
            unit, name = (1000, "km") if reach.metric.ground else (1, "grid points")
            raise InputError(
                f"filter.coarsen = {self.coarsen} puts the transforms {lattice.step / unit:.4g} "
                f"{name} apart, so observations with a radius of {radius / unit:.4g} {name} would "
                "fall between them. Lower it, best to half the radius or less."
            )
        return reach._replace(lattice=lattice)

    def settled(self, dynamics: Dynamics) -> dict[str, Any]:
        return {"rotate": self.rotates(dynamics)}

    def check(self, dynamics: Dynamics, size: int, longest_window: int) -> None:
        self.reach(dynamics, size)

    def memory(self, size: int, local: int, variables: int, observations: int) -> int:
        neighbours = 3 * min(KEPT_PAIRS, variables * observations) // 2
        matrices = 2 * BLOCK_NUMBERS if self.coarsen > 1 else 0
        work = (3 + LANES) * size * size + matrices + neighbours
        return local * (3 * variables + 5 * observations) + work


def each_patch(
    region: Region,
    window: Window,
    update: Callable[[Patch, Array, Array], None],
    adaptive: bool,
    rotate: bool,
) -> None:
    """Call `update(patch, states, alarms)` throughout a region, and then rotate.

    `alarms` is what `adaptive` inflation remembers of `patch.solved`, to change in place.
    """
    tile = region.editor.tile
    rotation = inflation.rotation(window, tile.size) if rotate else None
    lattice = region.neighbourhood.reach.lattice
    kept = inflation.solved_alarms(window, tile, lattice) if adaptive else None
    for patch, states in region.patches():
        alarms = np.empty(0) if kept is None else patch.recall(kept)
        update(patch, states, alarms)
        if kept is not None:
            patch.remember(kept, alarms)
        if rotation:
            rotation.apply(states.reshape(-1, tile.size))
