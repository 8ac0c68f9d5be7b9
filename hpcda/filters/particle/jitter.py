"""Regularisation: noise that parts the copies of a particle after resampling."""

import numpy as np

from hpcda.filters.window import Window
from hpcda.numerics import rows
from hpcda.numerics.moments import column_moments
from hpcda.parallel.ensemble import Ensemble
from hpcda.parallel.transpose import Transpose
from hpcda.types import Array, IntArray


def resample_with_jitter(
    ensemble: Ensemble, window: Window, ancestors: IntArray, jitter: float
) -> None:
    """Resample, and add N(0, h²C) to every copy of a duplicated particle.

    h = `jitter`·N^(−1/(n+4)), and C is the weighted covariance of the n variables and
    parameters before resampling, divided by 1 − Σw² to remove its bias.
    """
    size, values = ensemble.size, ensemble.augmented()
    width = values.shape[1]
    weights, unbias = ensemble.weights.values, 1 - 1 / ensemble.weights.effective_size
    if unbias < 1e-10:  # one particle has all the weight, so the weighted covariance is lost
        weights, unbias = np.full(size, 1 / size), 1.0
    bandwidth = jitter * size ** (-1 / (width + 4)) / np.sqrt(unbias)
    duplicated = np.bincount(ancestors)[ancestors] > 1

    if width <= size:
        root = _root(ensemble.covariance(values, weights))
        ensemble.resample(ancestors)
        draws = window.draw("jitter", ensemble.ids).normal(width)
        noise = rows.multiply(draws, bandwidth * root)
    else:  # C is too large to form, but the weighted anomalies are a square root of it
        block = Transpose(ensemble.layout, width).to_block(values)
        anomalies = np.sqrt(weights)[:, None] * (
            block - column_moments(block, weights, width)[:, 0]
        )
        ensemble.resample(ancestors)
        draws = window.draw("jitter", np.arange(size)).normal(size)
        noise = np.empty((len(ensemble.ids), width))
        block = rows.multiply(bandwidth * draws, anomalies)
        Transpose(ensemble.layout, width).from_block(block, noise)
    noise *= duplicated[ensemble.ids, None]
    ensemble.shift(noise)


def _root(covariance: Array) -> Array:
    """B with BᵀB = C. The diagonal gains 10⁻⁶ of itself, which covers C's rounding."""
    scale = np.sqrt(covariance.diagonal())
    safe = np.where(scale > 0, scale, 1)
    correlation = covariance / np.outer(safe, safe)
    try:
        return np.linalg.cholesky(correlation + 1e-6 * np.eye(len(scale))).T * scale
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(correlation)
        return (vectors * np.sqrt(np.maximum(values, 0))).T * scale
