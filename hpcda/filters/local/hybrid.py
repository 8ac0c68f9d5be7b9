"""A local particle transform and the LETKF, which share the likelihood as the ensemble allows."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from hpcda.filters.core.likelihood import moment_matched
from hpcda.filters.core.particle_update import bearable_power, normalised, skewness
from hpcda.filters.local.base import LocalFilter
from hpcda.filters.local.letkf import Split, kalman_only, update_region
from hpcda.filters.local.region import Patch, Reach, localised
from hpcda.filters.window import Window
from hpcda.parallel.ensemble import Ensemble
from hpcda.types import Array, NonNegative, Positive, Whole

#: A forecast counts as non-Gaussian where its squared skewness is this many times chance's.
SKEWED = 2.0
#: By how much the log likelihood of the mean may fall in a rerun, by chance.
SLACK = 2.0


@dataclass(kw_only=True)
class Hybrid(LocalFilter):
    """p(y | x) = pᵃ·p¹⁻ᵃ: at each point, weights take the first factor and the LETKF the second.

    The split a is zero where the forecast looks Gaussian. Elsewhere it is as large as keeps
    1/ESS − 1/N, the sampling variance that the weights add, within `tolerance`. The LETKF takes
    each observation in its `moment_matched` form, and so sees the true operator and error law.

    If a perfect model has made the whole forecast skewed, most of the likelihood is first applied
    in stages to the window's start, when the ensemble was still Gaussian, and the window is run
    again after each.
    """

    #: Left out, it is 4; or on a line, where few observations are in reach, 0.3 N up to 12.
    radius: Positive | None = None
    #: Left out, it adapts to each place and cycle.
    inflation: Positive | None = None
    rotate: bool = True
    tolerance: NonNegative = 0.01
    reruns: Whole = 3

    def memory(self, size: int, local: int, variables: int, observations: int) -> int:
        return super().memory(size, local, variables, observations) + local * (
            2 * variables + 2 * observations
        )

    def forecast(self, ensemble: Ensemble, window: Window) -> None:
        if self.reruns and window.steps and window.dynamics.noise is None:
            ensemble.carried["start"] = ensemble.states.copy()
        window.advance(ensemble)

    def analyse(self, ensemble: Ensemble, window: Window) -> None:
        start, power = ensemble.carried.pop("start", None), 1.0
        window.notes["reruns"] = 0
        if start is not None and _mean_skewness(ensemble) > SKEWED:
            power = self._smooth(ensemble, window, start)
        self._blend(ensemble, window, power)

    def _reach(self, ensemble: Ensemble) -> Reach:
        widest = 12.0 if len(ensemble.grid.shape) == 1 else 4.0
        return Reach(self.radius or min(max(0.3 * ensemble.size, 4.0), widest))

    def _smooth(self, ensemble: Ensemble, window: Window, start: Array) -> float:
        """Update the window's `start` and run it again, in stages; return the power left over.

        The powers double, since the first stages see the most nonlinearity. A stage that doesn't
        improve the fit is undone, and is the last: so it goes when the flow carries features
        further than the radius within a window, or when a member fails.
        """
        factor = None if self.inflation is None else 1.0
        left, fit = 1.0, _fit(ensemble, window)
        for stage in range(self.reruns):
            power = 2.0 ** (stage + 1 - self.reruns) / (3 - 2.0 ** (1 - self.reruns))
            trial = Ensemble(ensemble.layout, ensemble.grid, start, ensemble.parameters.copy())
            sampled = window.observations.network.sample(ensemble.states)
            with localised(trial, window, self._reach(ensemble), sampled) as region:
                gaussians = moment_matched(region.observations, region.sampled)
                split = partial(kalman_only, power=power)
                update_region(region, window, gaussians, factor, False, split)
            if len(start):
                window.dynamics.model.constrain(start)
            trial.states = start.copy()
            window.advance(trial)
            window.notes["reruns"] += 1
            before, fit = fit, _fit(trial, window)
            if not fit > before - SLACK:
                break
            ensemble.states, ensemble.parameters = trial.states, trial.parameters
            left -= power
        return left

    def _blend(self, ensemble: Ensemble, window: Window, power: float) -> None:
        """Take the likelihood to this `power`: by weights where they help, then by the LETKF."""
        with localised(ensemble, window, self._reach(ensemble)) as region:
            logs = power * region.log_likelihoods()
            terms = np.column_stack([skewness(region.sampled), np.full(len(logs), SKEWED)])
            splits = np.zeros(len(region.block.points))

            def split(patch: Patch) -> Split:
                skewed, chance = patch.total(terms).T
                if not (skewed > chance).any():
                    return kalman_only(patch, power)
                excess = np.maximum(skewed - chance, 0) / np.maximum(skewed, 1e-300)
                least_ess = 1 / (1 + self.tolerance * ensemble.size * excess)
                local = patch.total(logs)
                a = splits[region.rows(patch)] = bearable_power(local, least_ess)
                return Split(np.sqrt(normalised(a[:, None] * local)), power * (1 - a))

            gaussians = moment_matched(region.observations, region.sampled)
            update_region(region, window, gaussians, self.inflation, self.rotate, split)
            window.notes["particle_share"] = power * float(region.block.join(splits).mean())


def _mean_skewness(ensemble: Ensemble) -> float:
    with ensemble.transposed() as block:
        values = np.array(block.values.T, np.float64, order="C")
        local = skewness(values.reshape(-1, ensemble.size)).reshape(values.shape[:2])
        return float(block.join(local).mean())


def _fit(ensemble: Ensemble, window: Window) -> float:
    """ln p(y | the mean), or NaN if any member has failed anywhere."""
    mean, _ = ensemble.moments(ensemble.states)
    if not np.isfinite(mean).all():
        return math.nan
    return float(window.observations.log_likelihood(mean[None])[0])
