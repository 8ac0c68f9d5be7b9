"""Learns the radius from the ensemble, where none is given."""

from collections.abc import Callable

import numpy as np

from hpcda.errors import InputError
from hpcda.filters.core.region import Reach
from hpcda.filters.local.hybrid.cross_validation import compare
from hpcda.filters.local.hybrid.innovations import Innovations
from hpcda.filters.survey import Survey
from hpcda.filters.window import Dynamics, Window
from hpcda.space.lengths import length_of
from hpcda.space.metric import Metric, require_ground
from hpcda.types import Array, IntArray

#: The radii that are tried, in grid spacings: from 1 to 4,096, with three to each doubling.
LADDER = 2 ** (np.arange(37) / 3)
#: The highest rung that the first analysis may try, and the rungs by which a later one may climb.
FIRST_TOP, CLIMB = 18, 2
#: The trials over which the errors are a mean.
MEMORY = 12
#: A small state is tried in each of its first cycles, and then in every so many.
SMALL, FIRST_CYCLES, INTERVAL = 4096, 12, 6
#: Cycling rewards a radius up to twice the best for one analysis; this much less so, in
#: doublings, if the observations are precise.
PRECISE = 0.7
#: A trial takes one cell in so many, but at least and at most these counts.
ONE_IN, FEWEST, MOST = 64, 24, 256


class LearntRadius:
    """A radius in grid spacings, and the errors that led to it. It lives in a window's `memory`."""

    def __init__(self, memory: dict[str, Array]) -> None:
        #: The radius, the rung with the least error, the cycles so far and the trials so far.
        self._kept = memory.setdefault("radius", np.zeros(4))
        #: For each rung, the mean rise of the log error to the next, and the trials behind it.
        self._rises = memory.setdefault("radius_errors", np.zeros((2, len(LADDER) - 1)))

    @property
    def value(self) -> float:
        """The radius, or 0 before the first trial."""
        return float(self._kept[0])

    @property
    def widest(self) -> float:
        """The most that the next analysis can try or take."""
        return float(2 * LADDER[self._top])

    @property
    def _top(self) -> int:
        return min(int(self._kept[1]) + CLIMB, len(LADDER) - 1) if self.value else FIRST_TOP

    def learn(
        self,
        survey: Survey,
        reach_of: Callable[[float], Reach],
        innovations: Innovations,
        window: Window,
    ) -> None:
        """Collective: try the radii on a random sample of cells, if it is time to."""
        metric, cycles, trials = reach_of(1.0).metric, *self._kept[2:]
        self._kept[2] += 1
        if metric.space.state_size < SMALL and cycles >= FIRST_CYCLES and cycles % INTERVAL:
            return
        cells, values = survey.read(_sample_cells(metric, window.generator("radius")))
        positions = _positions(metric, cells)
        top = self._top if self.value else 2 * CLIMB
        while True:
            reaches = [reach_of(radius) for radius in LADDER[: top + 1]]
            errors, seen = compare(survey, reaches, positions, values)
            # The first trial climbs until the error rises, with enough observations to tell.
            if top == self._top or (np.argmin(errors) <= top - CLIMB and seen > survey.size):
                break
            top += CLIMB
        rises, counts = self._rises[:, :top]
        counts += 1
        found = np.diff(np.log(np.maximum(errors, 1e-300)))
        rises += (found - rises) / np.minimum((counts + 2) / 3, MEMORY)
        best = int(np.argmin(np.append(0, np.cumsum(rises))))
        doublings = (1 - PRECISE * innovations.strength()) * trials / (trials + 2)
        self._kept[:] = 2 ** (np.rint(2 * best + 6 * doublings) / 6), best, cycles + 1, trials + 1


def spacing_of(dynamics: Dynamics) -> float | None:
    """The metres in a grid spacing, if a learnt radius is a distance; None if it counts points.

    It is a distance on a template that knows its places, unless some kind's radius counts points.
    """
    return dynamics.cached("grid spacing", lambda: _spacing(dynamics))


def _spacing(dynamics: Dynamics) -> float | None:
    space = dynamics.space
    given = [length_of(kind.radius, "radius").ground for kind in dynamics.kinds if kind.radius]
    if not (all(given) and (given or not space.rectangle)):
        return None
    try:
        require_ground(space, "")
    except InputError:
        return None
    return next(one.surface for one in space.variables if one.analysed).spacing


def _sample_cells(metric: Metric, generator: np.random.Generator) -> IntArray:
    """Some cells of the analysed variables, ascending, the same on all ranks."""
    parts = [part for variable, part in metric.space.parts() if variable.analysed]
    ends = np.cumsum([part.stop - part.start for part in parts])
    count = min(int(np.clip(ends[-1] // ONE_IN, FEWEST, MOST)), ends[-1])
    drawn = np.sort(generator.choice(ends[-1], count, replace=False))
    which = np.searchsorted(ends, drawn, "right")
    return drawn + (np.array([part.stop for part in parts]) - ends)[which]


def _positions(metric: Metric, cells: IntArray) -> Array:
    positions = np.empty((len(cells), len(metric.periods) + 1))
    for variable, part in metric.space.parts():
        if (rows := (cells >= part.start) & (cells < part.stop)).any():
            positions[rows] = metric.of_cells(variable, variable.elements(cells[rows] - part.start))
    return positions
