"""A local particle transform and the LETKF, sharing the likelihood as the ensemble allows."""

from dataclasses import dataclass

import numpy as np

from hpcda.filters.local.base import LocalFilter
from hpcda.filters.local.letkf import kalman_stage
from hpcda.filters.local.likelihood import moment_matched
from hpcda.filters.local.particle_update import bearable_power, normalised, second_order_transform
from hpcda.filters.local.region import Region, localised
from hpcda.filters.window import Window
from hpcda.numerics import rows
from hpcda.parallel.ensemble import Ensemble
from hpcda.types import Array, Fraction, Positive, Whole

SKEWED = 2.0
GROWTH = 2.0
FINAL = 1.0


@dataclass(kw_only=True)
class Hybrid(LocalFilter):
    """p(y | x) = p^a · p^(1 − a): particles take the first factor and the LETKF the second."""

    inflation: Positive | None = None
    rotate: bool = True
    least_ess: Fraction = 0.4
    reruns: Whole = 3

    def forecast(self, ensemble: Ensemble, window: Window) -> None:
        if self.reruns and window.steps and window.dynamics.noise is None:
            ensemble.carried["start"] = ensemble.states.copy()
        window.advance(ensemble)

    def analyse(self, ensemble: Ensemble, window: Window) -> None:
        start, left = ensemble.carried.pop("start", None), 1.0
        if start is not None and _window_is_nonlinear(ensemble, window):
            left = self._smooth(ensemble, window, start)
        with localised(ensemble, window, self.radius) as region:
            split = self._particle_stage(region, left)
        with localised(ensemble, window, self.radius) as region:
            gaussians = moment_matched(region.observations, region.sampled)
            power = left * (1 - split)
            kalman_stage(region, window, gaussians, power, self.inflation, self.rotate)
            window.notes["particle_share"] = left * float(region.block.join(split).mean())

    def _smooth(self, ensemble: Ensemble, window: Window, start: Array) -> float:
        shares = GROWTH ** np.arange(self.reruns + 1.0)
        shares[-1] = FINAL * shares[-2]
        shares /= shares.sum()
        factor = None if self.inflation is None else 1.0
        for share in shares[:-1]:
            sampled = window.observations.network.sample(ensemble.states)
            ensemble.states = start
            with localised(ensemble, window, self.radius, sampled) as region:
                gaussians = moment_matched(region.observations, region.sampled)
                kalman_stage(region, window, gaussians, share, factor, rotate=False)
            ensemble.states = start.copy()
            window.advance(ensemble)
        return shares[-1]

    def _particle_stage(self, region: Region, power: float) -> Array:
        split, logs = np.zeros(len(region.block.points)), power * region.log_likelihoods()
        terms = np.column_stack([skewness(region.sampled), np.ones(len(logs))])
        for patch, states in region.patches():
            skewed, seen = patch.total(terms).T
            chosen = np.flatnonzero(skewed > SKEWED * seen)
            if len(chosen):
                local = patch.total(logs)[chosen]
                share = np.maximum(SKEWED * seen[chosen] / skewed[chosen], self.least_ess)
                powers = split[region.rows(patch)][chosen] = bearable_power(local, share)
                moved = states[chosen]
                second_order_transform(moved, normalised(powers[:, None] * local))
                states[chosen] = moved
        return split


def skewness(values: Array) -> Array:
    """Each row's squared skewness, over its expectation for N Gaussian numbers."""
    size = values.shape[1]
    anomalies = values - values.mean(axis=1, keepdims=True)
    squares = anomalies**2
    anomalies /= np.sqrt(np.maximum(squares.mean(axis=1, keepdims=True), np.finfo(float).tiny))
    third = rows.dot(anomalies**2, anomalies) / size
    return third**2 * (size + 1) * (size + 3) / (6 * max(size - 2, 1))


def _window_is_nonlinear(ensemble: Ensemble, window: Window) -> bool:
    with ensemble.transposed() as block:
        values = np.array(block.values.T, np.float64, order="C")
        local = skewness(values.reshape(-1, ensemble.size)).reshape(values.shape[:2])
        return bool(block.join(local).mean() > SKEWED)
