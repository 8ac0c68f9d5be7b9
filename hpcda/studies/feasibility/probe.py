"""Measures a forecast ensemble: once, or from inside a cycling Kalman filter."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hpcda.errors import InputError
from hpcda.filters.base import Filter
from hpcda.filters.window import Window
from hpcda.numerics import rows
from hpcda.parallel.ensemble import Ensemble
from hpcda.studies.feasibility import forecasts, spectrum, weights
from hpcda.studies.feasibility.local import Ruler, local_spectra
from hpcda.types import Array

_CENTRES = 48  # places at which the local spectra are taken, over all samples
_DEALS = 30  # of the members into groups of the user's N
_STAND_INS = 50  # members that take the truth's part in turn


class Proposal(NamedTuple):
    """One proposal at one time."""

    spectrum: spectrum.Spectrum
    van_leeuwen: float
    #: Of −ln w among the members.
    skewness: float
    #: Among groups of this many members.
    group: int
    measured: weights.Largest


@dataclass
class Sample:
    observations: int
    standard: Proposal
    local: Array | None
    optimal: Proposal | None = None
    #: Across the window, and then at each of the survey's horizons.
    nonlinearity: list[float] | None = None


@dataclass
class Survey:
    """What to measure, and the samples so far, which are alike on all ranks."""

    name: str
    particles: int
    #: How the local spectra measure distances; without one they are left out.
    ruler: Ruler | None = None
    #: Which analyses to measure, counted from 0.
    chosen: range = range(1)
    noise: forecasts.NoiseEstimate = "paired"
    horizons: Sequence[int] = ()
    samples: list[Sample] = field(default_factory=list)
    analyses: int = 0
    longest_window: int = 0
    #: Why the optimal proposal has no estimate.
    obstacle: str | None = None

    def measure(self, ensemble: Ensemble, window: Window, start: Ensemble | None) -> None:
        """Take a sample of a forecast from `start`. With no `start`, y's values are not used."""
        observations, errors = window.observations, window.observations.errors
        with np.errstate(all="ignore"):
            predicted = observations.predict(ensemble.states)
            anomalies, variance = forecasts.centred(ensemble, predicted)
            self._refuse_unfit(variance / errors.std**2, variance, ensemble.moments(predicted)[0])
        z = spectrum.coordinates(ensemble, anomalies, errors.solve)
        if start is None:
            logs = _invented_log_weights(z, window.generator("invented observations"))
        else:
            logs = ensemble.collect(errors.log_likelihood(observations.values, predicted))[None]
        standard = self._proposal(z, logs, variance, errors.std**2, errors.independent)
        network, count, local = observations.network, -(-_CENTRES // len(self.chosen)), None
        if self.ruler:
            centres = window.generator("centres").permutation(len(network))[:count]
            local = local_spectra(ensemble, anomalies / errors.std, self.ruler, network, centres)
        sample = Sample(len(observations), standard, local)
        self.samples.append(sample)
        if start is None or not window.steps:
            return
        self.longest_window = max(self.longest_window, window.steps)
        states, measures = forecasts.noise_free(start, window, self.horizons)
        if not np.isfinite(ensemble.collect(rows.dot(states, states))).all():
            return
        sample.nonlinearity = measures
        if self.obstacle is None:
            sample.optimal = self._optimal(start, window, predicted, observations.predict(states))

    def _optimal(self, start: Ensemble, window: Window, noisy: Array, quiet: Array) -> Proposal:
        """(18) and (A9), from the predicted observations with the window's noise and without."""
        draws = forecasts.noise_samples(start, window, noisy - quiet, self.noise)
        solve, added = forecasts.accumulated_noise(start, window, draws)
        anomalies, variance = forecasts.centred(start, quiet)
        innovations = window.observations.values - quiet
        logs = start.collect(-rows.dot(innovations, solve(innovations)) / 2)
        z = spectrum.coordinates(start, anomalies, solve)
        return self._proposal(z, logs[None], variance, window.observations.errors.std**2 + added)

    def _proposal(
        self, z: Array, logs: Array, variance: Array, errors: Array, independent: bool = False
    ) -> Proposal:
        """`logs` has a row of log weights for each set of observations."""
        group, dealt = min(self.particles, logs.shape[1]), logs
        if group < logs.shape[1]:  # near collapse, the mean rests on rare pairs of near equals
            dealt = np.random.default_rng(0).permuted(logs.repeat(_DEALS, axis=0), axis=1)
        return Proposal(
            spectrum.describe(z, variance / errors, independent),
            spectrum.van_leeuwen(len(errors), variance.mean(), errors.mean()),
            float(np.mean([weights.skewness(-row) for row in logs])),
            group,
            weights.Largest(*np.mean([weights.measure(row, group) for row in dealt], axis=0)),
        )

    def _refuse_unfit(self, ratios: Array, variance: Array, mean: Array) -> None:
        if not ratios.max() < 1e30:
            raise InputError(
                f"{self.name}: the members' predicted observations are not finite, or spread over "
                "10¹⁵ times the errors. Check observations.operator, the units and error_std."
            )
        if np.all(variance <= (1e-13 * mean) ** 2):  # all that is left is the mean's rounding
            raise InputError(
                f"{self.name}: the ensemble has zero spread at every observation, so it says "
                "nothing of the forecast's errors. The members must differ."
            )


def _invented_log_weights(z: Array, generator: np.random.Generator) -> Array:
    """The other members' log weights, when one stands in for the truth and is observed."""
    logs = []
    for truth in range(min(len(z), _STAND_INS)):
        observed = z[truth] + generator.standard_normal(z.shape[1])
        logs.append(-np.sum((np.delete(z, truth, axis=0) - observed) ** 2, axis=1) / 2)
    return np.array(logs)


class Probe(Filter):
    """Runs a `kalman` filter unchanged, and shows its forecasts to a `survey`."""

    takes_correlated_errors = True  # the Kalman filter has been checked on its own

    def __init__(self, kalman: Filter, survey: Survey) -> None:
        self.kalman, self.survey = kalman, survey

    def memory(self, size: int, local: int, variables: int, observations: int) -> int:
        own = local * (6 * variables + 8 * observations) + 6 * size * min(size, observations)
        return max(own, self.kalman.memory(size, local, variables, observations))

    def forecast(self, ensemble: Ensemble, window: Window) -> None:
        if self.survey.analyses in self.survey.chosen:
            ensemble.carried["probed start"] = ensemble.states.astype(float)
        self.kalman.forecast(ensemble, window)

    def analyse(self, ensemble: Ensemble, window: Window) -> None:
        states = ensemble.carried.pop("probed start", None)
        if states is not None:
            start = Ensemble(ensemble.layout, ensemble.grid, states, ensemble.parameters)
            self.survey.measure(ensemble, window, start)
        self.survey.analyses += 1
        self.kalman.analyse(ensemble, window)

    def resample(self, ensemble: Ensemble, window: Window) -> None:
        self.kalman.resample(ensemble, window)
