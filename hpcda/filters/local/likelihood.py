"""Two ways to put observations into the Gaussian form that a Kalman update needs."""

from typing import NamedTuple

import numpy as np

from hpcda.filters.local.inflation import SCALES, gaussian_evidence
from hpcda.filters.local.region import relative_log_likelihoods
from hpcda.numerics import rows
from hpcda.observations.observations import Observations
from hpcda.types import Array

# Quadrature nodes, in forecast standard deviations: 0.09 apart at the centre, and out to ±20.
_NODES = 2 * np.sinh(np.linspace(-3, 3, 129))
_PRIORS = np.exp(-0.5 * (_NODES[:, None] / SCALES) ** 2) * np.gradient(_NODES)[:, None]
_PRIORS /= _PRIORS.sum(axis=0)
# A tenth of the forecast is taken to be twice as wide, so that a far mode is not ruled out.
_FORECAST = 0.9 * _PRIORS[:, 0] + 0.1 * _PRIORS[:, 2]
_MOMENTS = _FORECAST[:, None] * _NODES[:, None] ** np.arange(3)
_PRECISION = 1 / _MOMENTS[:, 2].sum()
#: Added to each observed variance, as a share of the forecast's. A sharper observation would
#: be trusted further than a small ensemble's correlations deserve.
FLOOR = 0.1
_BATCH = 512


class Gaussians(NamedTuple):
    """Linear observations with errors of unit variance.

    `anomalies` is `(m, N)`, `innovations` is `(m,)`, and `evidence` is `(m, scales)`: the log
    likelihood if the forecast's spread were multiplied by each of `SCALES`, less the first's.
    """

    anomalies: Array
    innovations: Array
    evidence: Array


def linearised(observations: Observations, sampled: Array) -> Gaussians:
    """The ensemble Kalman filter's way: regress on H(x), and keep only the errors' variance.

    `sampled`, `(m, N)`, holds the members' values before the operator.
    """
    std = observations.errors.std
    anomalies = np.array(observations.operator(sampled.T).T, np.float64, order="C")
    mean = anomalies.mean(axis=1)
    anomalies -= mean[:, None]
    anomalies /= std[:, None]
    innovations = (observations.values - mean) / std
    variance = rows.dot(anomalies, anomalies) / (sampled.shape[1] - 1)
    return Gaussians(anomalies, innovations, gaussian_evidence(variance, innovations))


def moment_matched(observations: Observations, sampled: Array) -> Gaussians:
    """The Gaussian observation of z that has the same effect on z's mean and variance.

    z is the value before the operator. If the true likelihood takes it from the mean 0 and the
    precision p to the mean a and the variance v, found by quadrature, then so does an observation
    of precision t = 1/v − p and value a(t + p)/t.
    """
    if observations.linear_gaussian:
        return linearised(observations, sampled)
    mean = sampled.mean(axis=1)
    anomalies = sampled - mean[:, None]
    std = np.sqrt(rows.dot(anomalies, anomalies) / (sampled.shape[1] - 1))
    moments, evidence = np.empty((len(mean), 3)), np.empty((len(mean), len(SCALES)))
    for first in range(0, len(mean), _BATCH):
        part = slice(first, first + _BATCH)
        some = observations[part] if len(mean) > _BATCH else observations
        values = mean[part, None] + std[part, None] * _NODES
        likelihoods = np.exp(relative_log_likelihoods(some, values))
        moments[part] = rows.multiply(likelihoods, _MOMENTS)
        evidence[part] = np.log(rows.multiply(likelihoods, _PRIORS))
    shift = moments[:, 1] / moments[:, 0]
    variance = moments[:, 2] / moments[:, 0] - shift**2
    # An observation that widens z, by making it bimodal, can only move its mean here.
    precision = np.maximum(1 / variance.clip(1e-12) - _PRECISION, 1e-3)
    value = shift * (precision + _PRECISION) / precision
    root = 1 / np.sqrt(1 / precision + FLOOR)
    anomalies *= (root / np.where(std > 0, std, np.inf))[:, None]
    return Gaussians(anomalies, root * value, evidence - evidence[:, :1])
