"""The ensemble Kalman filter with perturbed observations: Slivinski and Snyder, equation (8)."""

from dataclasses import dataclass

import numpy as np

from hpcda.errors import InputError
from hpcda.filters.core import extreme
from hpcda.filters.core.inflation import noisy_factor
from hpcda.filters.core.region import KEPT_PAIRS, Reach, localised
from hpcda.filters.kalman.defaults import TaperedFilter, everywhere, widen_if_lost
from hpcda.filters.kalman.ensemble_gain import (
    DENSE_LIMIT,
    dense_memory,
    ensemble_gain,
    is_wide,
    require_digits,
)
from hpcda.filters.window import Dynamics, Window
from hpcda.numerics import rows
from hpcda.observations.gain import CHOLESKY_LIMIT
from hpcda.observations.observations import Observations
from hpcda.parallel.ensemble import Ensemble
from hpcda.space.metric import Metric
from hpcda.types import Array


@dataclass(kw_only=True)
class EnKF(TaperedFilter):
    """x ← x + K(y − H(x) − ε), with K from the ensemble's covariance and centred draws ε.

    A small problem has one gain, whose covariances are tapered by distance. In a large one each
    grid point has its own, from the observations in reach, whose R⁻¹ is tapered instead.
    """

    takes_correlated_errors = True

    def check_window(
        self, dynamics: Dynamics, size: int, steps: int, observations: Observations
    ) -> None:
        small = _is_small(size, dynamics.grid.state_size, len(observations))
        if not (small or observations.errors.independent):
            raise InputError(
                f"filter 'enkf' takes correlated errors for at most {DENSE_LIMIT:,} variables and "
                f"{CHOLESKY_LIMIT:,} observations. The filters 'ewpf' and 'iewpf' take any number."
            )

    def memory(self, size: int, local: int, variables: int, observations: int) -> int:
        held = local * (5 * variables + 7 * observations)
        if _is_small(size, variables, observations):
            return held + dense_memory(variables, observations)
        return held + 3 * KEPT_PAIRS // 2 + 2**18 * size + 3 * min(size, observations) ** 2

    def analyse(self, ensemble: Ensemble, window: Window) -> None:
        observations, grid = window.observations, ensemble.grid
        self.check_window(window.dynamics, ensemble.size, window.steps, observations)
        metric = self.metric(window.dynamics, ensemble.size)
        if self.inflation is None:
            widen_if_lost(ensemble, window, metric)
            observations = window.observations
        perturbations = observations.errors.sample(window.draw("perturbed", ensemble.ids))
        perturbations -= ensemble.moments(perturbations)[0]
        innovations = observations.innovations(ensemble.states)
        innovations -= perturbations
        if _is_small(ensemble.size, grid.state_size, len(observations)):
            self._with_one_gain(ensemble, window, innovations, metric)
        else:
            self._point_by_point(
                ensemble, window, innovations, metric or everywhere(window.dynamics)
            )

    def _with_one_gain(
        self, ensemble: Ensemble, window: Window, innovations: Array, metric: Metric | None
    ) -> None:
        observations, variables = window.observations, ensemble.grid.state_size
        gain = ensemble_gain(ensemble, ensemble.augmented(), observations, metric)
        before = ensemble.moments(ensemble.augmented())[1]
        # The diagonal of HK = I − RS⁻¹ counts the directions fitted.
        if metric is None and is_wide(gain.total, observations.errors):
            transposed, fitted = _gain_from_members(ensemble, observations)
        else:
            require_digits(gain.total, observations.errors)
            transposed = gain.transposed()
            fitted = 1 - observations.errors.apply(np.linalg.inv(gain.total)).diagonal()
        ensemble.shift(rows.multiply(innovations, transposed))

        fitted = np.maximum(fitted, 1e-12) @ gain.taper
        fitted[variables:] = fitted[:variables].mean()
        values = ensemble.augmented()
        mean, after = ensemble.moments(values)
        factor = noisy_factor(self.inflation, fitted, ensemble.size, before, after)
        ensemble.shift((values - mean) * (factor - 1))

    def _point_by_point(
        self, ensemble: Ensemble, window: Window, innovations: Array, metric: Metric
    ) -> None:
        with ensemble.tiled() as tile, localised(tile, window, Reach(metric)) as region:
            std = region.observations.errors.std[:, None]
            predicted = np.array(region.observations.operator(region.sampled.T).T, order="C")
            anomalies = _anomalies(predicted) / std
            innovations = ensemble.fetch(innovations, region.neighbourhood.wanted).T / std
            for patch, states in region.patches():
                counts = np.diff(patch.start)
                # Points with equally many observations go together: padding would move the bits.
                for count in np.unique(counts[counts > 0]):
                    points = np.flatnonzero(counts == count)
                    pairs = patch.start[points, None] + np.arange(count)
                    root, seen = np.sqrt(patch.taper[pairs])[..., None], patch.index[pairs]
                    states[points] = self._update(
                        states[points], root * anomalies[seen], root * innovations[seen]
                    )

    def _update(self, states: Array, seen: Array, innovations: Array) -> Array:
        """K = x′Yᵀ(YYᵀ + I)⁻¹ = x′(YᵀY + I)⁻¹Yᵀ, whichever is smaller, for a stack of points.

        `states` is `(points, fields, N)`. Y is `seen`; it and `innovations` are `(points, m, N)`.
        """
        count, size = seen.shape[1:]
        anomalies, seen_t = _anomalies(states).swapaxes(1, 2), seen.swapaxes(1, 2)
        gram = seen @ seen_t if count < size else seen_t @ seen
        total = gram + np.eye(min(count, size))
        trace = np.trace(gram, axis1=1, axis2=2)
        wide = np.flatnonzero((trace > extreme.EXTREME) & np.isfinite(trace))
        total[wide] = np.eye(min(count, size))  # these may be singular, and are done again below
        if count < size:
            transposed = np.linalg.solve(total, seen @ anomalies)
        else:
            transposed = seen @ np.linalg.solve(total, anomalies)
        for point in wide:
            transposed[point] = extreme.transposed_gain(seen[point], anomalies[point])[0]
        before = states.var(axis=2)
        states = states + transposed.swapaxes(1, 2) @ innovations

        fitted = _directions(gram)[:, None]
        factor = noisy_factor(self.inflation, fitted, size, before, states.var(axis=2))
        return states + (factor[..., None] - 1) * (states - states.mean(axis=2, keepdims=True))


def _gain_from_members(ensemble: Ensemble, observations: Observations) -> tuple[Array, Array]:
    """The untapered Kᵀ and HK's diagonal, without forming S. Every rank takes all the members."""
    root = np.linalg.cholesky(observations.errors.apply(np.eye(len(observations))))
    seen, anomalies = (
        _anomalies(np.array(ensemble.collect(values).T, np.float64, order="C"))
        for values in (observations.predict(ensemble.states), ensemble.augmented())
    )
    transposed, fitted = extreme.transposed_gain(np.linalg.solve(root, seen), anomalies.T)
    return np.linalg.solve(root.T, transposed), fitted


def _is_small(size: int, variables: int, observations: int) -> bool:
    return observations <= CHOLESKY_LIMIT and variables <= max(DENSE_LIMIT, size)


def _anomalies(values: Array) -> Array:
    """(x − x̄)/√(N − 1), with the members along the last axis."""
    return (values - values.mean(axis=-1, keepdims=True)) / np.sqrt(values.shape[-1] - 1)


def _directions(gram: Array) -> Array:
    """Σλ/(1 + λ) over the eigenvalues of each matrix, as if those that matter were all equal."""
    trace, squares = np.trace(gram, axis1=1, axis2=2), rows.dot(gram, gram)
    return trace**2 / np.maximum(trace + squares, np.finfo(float).tiny)
