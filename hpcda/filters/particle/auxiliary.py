"""The auxiliary particle filter: van Leeuwen (2017), section 5.2."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hpcda.errors import InputError
from hpcda.filters.particle.base import ParticleFilter, own_model
from hpcda.filters.window import Dynamics, Window
from hpcda.models.base import Model, has_template
from hpcda.observations.errors import Errors
from hpcda.parallel.ensemble import Ensemble
from hpcda.types import Array, Fraction


@dataclass(kw_only=True)
class Auxiliary(ParticleFilter):
    """Resample by w·g, where g is the likelihood of a noise-free run; then w = p(y | x)/g.

    `first_stage` holds `[model]` keys to change for that run, such as a longer `dt`. With
    `widen`, g allows for the noise that the run left out; without it, as in (5.25), the second
    weights can have infinite variance.
    """

    first_stage: dict[str, Any] | None = None
    widen: bool = True
    resample_below: Fraction = 1.0

    looks_ahead = True

    def check(self, dynamics: Dynamics, size: int, longest_window: int) -> None:
        try:
            cheaper = self._cheaper(dynamics).model
        except InputError as error:
            raise InputError(f"filter.first_stage: {error}") from None
        if _shapes(cheaper, dynamics) != _shapes(dynamics.model, dynamics):
            raise InputError("filter.first_stage may not change the model's shape.")

    def memory(self, size: int, local: int, variables: int, observations: int) -> int:
        return local * (4 * variables + 6 * observations)

    def forecast(self, ensemble: Ensemble, window: Window) -> None:
        first = self._first_stage(ensemble, window) if window.steps else np.zeros(len(ensemble.ids))
        ensemble.carried["first stage"] = first
        if window.steps:
            ensemble.reweight(first)
            super().resample(ensemble, window)
            window.advance(ensemble)

    def analyse(self, ensemble: Ensemble, window: Window) -> None:
        first = ensemble.carried.pop("first stage")
        ensemble.reweight(window.observations.log_likelihood(ensemble.states) - first)

    def resample(self, ensemble: Ensemble, window: Window) -> None:
        """The next window's first stage does it."""

    def _first_stage(self, ensemble: Ensemble, window: Window) -> Array:
        """ln g, `(k,)`."""
        dynamics, observations = window.dynamics, window.observations
        cheaper = dynamics.cached("first stage", partial(self._cheaper, dynamics))
        ratio, scout = dynamics.model.dt / cheaper.model.dt, ensemble.copy()
        span = Window(cheaper, round(window.start * ratio), round(window.end * ratio), observations)
        span.advance(scout, noise=False)
        if not (self.widen and dynamics.noise):
            return observations.log_likelihood(scout.states)

        # How far one draw of the window's noise moves H(x), which suits any operator.
        noise = np.zeros_like(scout.states)
        dynamics.noise.add(noise, window.draw("first stage", ensemble.ids))
        predicted = observations.predict(scout.states)
        moves = observations.predict(scout.states + np.sqrt(window.steps) * noise) - predicted
        equal = np.full(ensemble.size, 1 / ensemble.size)
        mean, variance = ensemble.moments(np.where(np.abs(moves) < 1e100, moves, 0), equal)
        std = np.sqrt(observations.errors.std**2 + mean**2 + variance)
        return Errors(std, observations.errors.law).log_likelihood(observations.values, predicted)

    def _cheaper(self, dynamics: Dynamics) -> Dynamics:
        if not self.first_stage:
            return dynamics
        variant = partial(dynamics.variant, **self.first_stage)
        model = variant()
        clock = replace(dynamics.clock, dt=model.dt)
        return replace(dynamics, model=model, variant=variant, clock=clock, _cache={})


def _shapes(model: Model, dynamics: Dynamics) -> object:
    own = own_model(model)
    if not has_template(own):
        return tuple(own.shape)
    return {name: array.shape for name, array in own.template.items()}
