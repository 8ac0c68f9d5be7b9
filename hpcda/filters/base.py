"""What a filter is: the class that users subclass."""

from typing import Any, ClassVar

from hpcda.filters.core.region import Reach
from hpcda.filters.survey import Survey
from hpcda.filters.window import Dynamics, Window
from hpcda.observations.observations import Observations
from hpcda.parallel.ensemble import Ensemble
from hpcda.types import Array

# By module, since a subclass may do more with the states than the class that it extends.
_ON_PARTS = {
    __name__,
    *(f"hpcda.filters.particle.{name}" for name in ("bootstrap", "relaxation", "ewpf", "iewpf")),
}


class Filter:
    """Takes the ensemble across one window: `forecast`, `analyse`, `resample`.

    The loop takes the forecast's statistics after the first and the analysis's after the
    second. In a window without observations it calls `coast` alone.
    The `[filter]` table goes to the constructor. What must outlast a window belongs in
    `window.memory` or `ensemble.carried`, which are checkpointed, and never on the filter.
    """

    #: It needs a linear operator and Gaussian errors.
    needs_linear_gaussian: ClassVar[bool] = False
    #: It uses the whole of R, so that the errors may be correlated.
    takes_correlated_errors: ClassVar[bool] = False
    #: It needs a `[noise]` table.
    needs_noise: ClassVar[bool] = False
    #: Its weights estimate p(y | earlier observations).
    has_likelihood: ClassVar[bool] = False
    #: Each particle descends from one ancestor, so that the smoother applies.
    has_ancestry: ClassVar[bool] = False
    #: Its `forecast` reads the observations, so the outlier test needs a forecast of its own.
    looks_ahead: ClassVar[bool] = False
    #: It reads H(x) of the forecast alone, so that it may be ready-made or of an earlier step.
    takes_known_predictions: ClassVar[bool] = False
    #: It reads the state through `observations.predict` or `sample`, so H may be a user's function.
    takes_observe: ClassVar[bool] = True
    #: It tapers each kind of observation with that kind's radius.
    takes_radius_by_kind: ClassVar[bool] = False
    smallest_ensemble: ClassVar[int] = 1

    @property
    def on_tiles(self) -> bool:
        """Whether it works within `ensemble.tiled()` alone, with the observations in `reach`."""
        return False

    @property
    def takes_parts(self) -> bool:
        """Whether it runs with `ensemble.ranks_per_member`, when `states` are parts of members."""
        return self.on_tiles or type(self).__module__ in _ON_PARTS

    def reach(self, dynamics: Dynamics, size: int) -> Reach:
        """For a filter that works `on_tiles`: which observations a site sees."""
        raise NotImplementedError

    def next_reach(self, dynamics: Dynamics, size: int, memory: dict[str, Array]) -> Reach:
        """The furthest that the next analysis may look, given a window's `memory`."""
        return self.reach(dynamics, size)

    def take_survey(self, survey: Survey, window: Window) -> Reach:
        """Learn what needs the whole ensemble, into `window.memory`; return the analysis's reach.

        An analysis of stored members calls it once, and then `analyse` for each piece of the state.
        """
        return self.reach(window.dynamics, survey.size)

    def settled(self, dynamics: Dynamics) -> dict[str, Any]:
        """The values that options which were left out take with this model, for the record."""
        return {}

    def check(self, dynamics: Dynamics, size: int, longest_window: int) -> None:
        """Raise `InputError` if the filter cannot run with this model and `size` members."""

    def check_window(
        self, dynamics: Dynamics, size: int, steps: int, observations: Observations
    ) -> None:
        """Raise `InputError` if a window is past the filter's limits. Asked before the run."""

    def memory(self, size: int, local: int, variables: int, observations: int) -> int:
        """Roughly how many numbers a rank holds at the peak, with `local` of `size` members."""
        return local * (3 * variables + 3 * observations)

    def forecast(self, ensemble: Ensemble, window: Window) -> None:
        window.advance(ensemble)

    def coast(self, ensemble: Ensemble, window: Window) -> None:
        """Cross a window that has no observations."""
        window.advance(ensemble)

    def analyse(self, ensemble: Ensemble, window: Window) -> None:
        """Take in `window.observations`, by moving the members, weighting them, or both."""
        raise NotImplementedError

    def resample(self, ensemble: Ensemble, window: Window) -> None:
        """Make ready for the next window."""


class FreeRun(Filter):
    """No assimilation: the score that every filter must beat."""

    has_ancestry = True
    takes_known_predictions = takes_radius_by_kind = True
    takes_correlated_errors = True

    def analyse(self, ensemble: Ensemble, window: Window) -> None:
        pass
