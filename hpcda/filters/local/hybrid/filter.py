"""The hybrid's options, and the order of its steps in one cycle."""

from dataclasses import dataclass

import numpy as np

from hpcda.errors import InputError
from hpcda.filters.core.region import Reach, reached_cells
from hpcda.filters.local.base import LocalFilter
from hpcda.filters.local.hybrid import reruns
from hpcda.filters.local.hybrid.innovations import Innovations
from hpcda.filters.local.hybrid.model_error import Bias, SteadyInflation
from hpcda.filters.local.hybrid.nonlinearity import Schedule, nonlinearity
from hpcda.filters.local.hybrid.radius import LearntRadius, spacing_of
from hpcda.filters.local.hybrid.smoothing import Smoother
from hpcda.filters.local.hybrid.stages import Stages
from hpcda.filters.survey import Survey, TileSurvey
from hpcda.filters.window import Dynamics, Window
from hpcda.parallel.ensemble import Ensemble
from hpcda.parallel.tile import Tile
from hpcda.space.lengths import Radius
from hpcda.types import Array, Count, NonNegative, Whole


@dataclass(kw_only=True)
class Hybrid(LocalFilter):
    """A local filter that needs no tuning: the LETKF, particle weights and an iterative smoother.

    In each cycle it learns the radius from the ensemble, and the model's error from the
    innovations. If the window was nonlinear, most of the likelihood is applied in stages to the
    window's start, and the window is run again after each. The rest is applied at its end, by
    weights where the forecast is skewed, and by the LETKF. docs/hybrid.md derives each step.
    """

    #: Left out, it is learnt from the ensemble's own correlations.
    radius: Radius | None = None  # type: ignore[assignment]
    #: The most sampling variance, 1/ESS − 1/N, that the weights may add.
    tolerance: NonNegative = 0.01
    #: The most times that a window is run again.
    reruns: Whole = 3
    #: The windows that each rerun covers. Above 1, every cycle has reruns.
    lag: Count = 1
    #: Whether to correct a significant bias. Left out, it is on while the inflation adapts.
    bias: bool | None = None

    def check(self, dynamics: Dynamics, size: int, longest_window: int) -> None:
        super().check(dynamics, size, longest_window)
        if self.lag > 1 and not self.reruns:
            raise InputError("filter.lag needs reruns, but filter.reruns is 0.")
        if self.lag > 1 and self.bias:
            raise InputError(
                "filter.bias is learnt one window at a time, and needs filter.lag = 1."
            )

    def memory(self, size: int, local: int, variables: int, observations: int) -> int:
        held = (1 + self.lag) * variables + 2 * observations
        return super().memory(size, local, variables, observations) + local * held

    def reach(self, dynamics: Dynamics, size: int) -> Reach:
        return self.next_reach(dynamics, size, {})

    def next_reach(self, dynamics: Dynamics, size: int, memory: dict[str, Array]) -> Reach:
        if self.radius is not None:
            return self.reach_of(dynamics, self.radius)
        return self._reach_in_spacings(dynamics, LearntRadius(memory).widest)

    def take_survey(self, survey: Survey, window: Window) -> Reach:
        innovations = Innovations.of(survey)
        self._learn_radius(survey, innovations, window)
        if self.inflation is None:
            SteadyInflation(window.memory).learn(innovations)
        return self._reach(window)

    def forecast(self, ensemble: Ensemble, window: Window) -> None:
        reruns_possible = self.reruns and window.steps and not _knows_predictions(window)
        if reruns_possible and (self.lag > 1 or Schedule(window.memory).tests_next()):
            reruns.keep_start(ensemble, window)
        else:
            reruns.forget(ensemble, window)
        window.advance(ensemble)

    def coast(self, ensemble: Ensemble, window: Window) -> None:
        reruns.forget(ensemble, window)
        window.advance(ensemble)

    def analyse(self, ensemble: Ensemble, window: Window) -> None:
        window.notes |= {"reruns": 0, "forecast_cost": 1}
        with ensemble.tiled() as tile:
            if window.surveyed:
                return self._stages(window).last([tile], tile, 1.0)
            path = reruns.take_path(ensemble, window)
            if path and self.lag == 1:
                window.notes["forecast_cost"] += 1 / tile.size
                found, steady = nonlinearity(path.origin, tile, window), self._steady(window)
                if not Schedule(window.memory).wants_reruns(found, steady):
                    path = None

            survey = TileSurvey(tile, window.observations)
            innovations = Innovations.of(survey)
            self._learn_radius(survey, innovations, window)
            bias = Bias(tile, window) if self._learns_bias(window) else None
            if (shift := self._correct(bias, tile, window)) is not None:
                innovations = Innovations.of(survey)
            if self.inflation is None:
                SteadyInflation(window.memory).learn(innovations)

            stages, left = self._stages(window), 1.0
            if path:
                smoother = Smoother(ensemble, tile, stages, shift)
                left = smoother.run(path, innovations, self.reruns, self.lag)
            del path, innovations
            if left:
                stages.last([tile], tile, left)
            if bias:
                bias.learn()

    def _stages(self, window: Window) -> Stages:
        steady, rotate = self._steady(window), self.rotates(window.dynamics)
        if (steady > 1 or self.lag > 1) and self.rotate is None:
            rotate = False  # an ensemble that is apt to miss needs its outlying members
        return Stages(window, self._reach(window), self.inflation, steady, self.tolerance, rotate)

    def _steady(self, window: Window) -> float:
        """The factor that has been learnt for the forecast's variance. It goes into the notes."""
        if self.inflation is not None:
            return 1.0
        window.notes["steady_inflation"] = factor = SteadyInflation(window.memory).factor
        return factor

    def _learn_radius(self, survey: Survey, innovations: Innovations, window: Window) -> None:
        if self.radius is None:
            LearntRadius(window.memory).learn(
                survey,
                lambda radius: self._reach_in_spacings(window.dynamics, radius),
                innovations,
                window,
            )

    def _reach(self, window: Window) -> Reach:
        """That of this window's analysis. A learnt radius goes into the notes."""
        dynamics = window.dynamics
        if self.radius is not None:
            return self.reach_of(dynamics, self.radius)
        radius, spacing = LearntRadius(window.memory).value, spacing_of(dynamics)
        window.notes |= {"radius_km": radius * spacing / 1000} if spacing else {"radius": radius}
        return self._reach_in_spacings(dynamics, radius)

    def _reach_in_spacings(self, dynamics: Dynamics, radius: float) -> Reach:
        known: dict[float, Reach] = dynamics.cached(f"reaches of {self}", dict)
        if (radius := float(radius)) not in known:
            spacing = spacing_of(dynamics)
            known[radius] = self.reach_of(dynamics, f"{radius * spacing} m" if spacing else radius)
        return known[radius]

    def _learns_bias(self, window: Window) -> bool:
        wanted = self.inflation is None if self.bias is None else self.bias
        # An H(x) that is already known would not follow a correction of the forecast.
        return bool(wanted and self.lag == 1 and window.steps and not _knows_predictions(window))

    def _correct(self, bias: Bias | None, tile: Tile, window: Window) -> Array | None:
        """Collective: shift the forecast by the bias, if there is one on any rank; return it."""
        if bias is None:
            return None
        shift = bias.correction()
        count = window.notes["biased_cells"] = int(
            tile.comm.sum(np.array([np.count_nonzero(shift)]))[0]
        )
        if not count:
            return None
        shift *= reached_cells(tile, window, self._reach(window))
        tile.values += shift
        return shift


def _knows_predictions(window: Window) -> bool:
    """Whether some H(x) came with the observations, or was taken earlier in the window."""
    predictor = window.observations.predictor
    return predictor is not None and predictor.known is not None
