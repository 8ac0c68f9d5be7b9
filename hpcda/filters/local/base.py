"""What the local filters share."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from hpcda.filters.base import Filter
from hpcda.filters.core import inflation
from hpcda.filters.local.region import KEPT_PAIRS, Patch, Region
from hpcda.filters.window import Window
from hpcda.types import Array


class LocalFilter(Filter):
    """Analyses each place with the observations within twice its `radius`; weights stay equal."""

    smallest_ensemble: ClassVar[int] = 2

    def memory(self, size: int, local: int, variables: int, observations: int) -> int:
        neighbours = 3 * min(KEPT_PAIRS, variables * observations) // 2
        return local * (4 * variables + 5 * observations) + 3 * size * size + neighbours


def each_patch(
    region: Region,
    window: Window,
    update: Callable[[Patch, Array, Array], None],
    adaptive: bool,
    rotate: bool,
) -> None:
    """Call `update(patch, states, alarms)` throughout a region, and then rotate.

    `alarms` is what `adaptive` inflation remembers of the patch; all ranks learn its new values.
    """
    size, points = region.sampled.shape[1], region.block.points
    rotation = inflation.rotation(window, size) if rotate else None
    alarms = inflation.alarms(window, window.dynamics.grid.points) if adaptive else np.empty(0)
    for patch, states in region.patches():
        update(patch, states, alarms[patch.points.start : patch.points.stop])
        if rotation:
            rotation.apply(states.reshape(-1, size))
    if adaptive:
        alarms[...] = region.block.join(alarms[points.start : points.stop])
