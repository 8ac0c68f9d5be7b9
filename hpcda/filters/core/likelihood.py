"""Two ways to put observations into the Gaussian form that a Kalman update needs."""

from typing import NamedTuple

import numpy as np

from hpcda.filters.core.inflation import SCALES, gaussian_evidence
from hpcda.filters.core.region import relative_log_likelihoods
from hpcda.numerics import rows
from hpcda.numerics.jit import kernel
from hpcda.numerics.tridiagonal import FAST
from hpcda.observations.observations import Observations
from hpcda.types import Array

# Quadrature nodes, in forecast standard deviations: 0.09 apart at the centre, and out to ±20.
_NODES = 2 * np.sinh(np.linspace(-3, 3, 129))[:, None]


def _normal(std: Array) -> Array:
    masses = np.exp(-0.5 * (_NODES / std) ** 2) * np.gradient(_NODES, axis=0)
    return masses / masses.sum(axis=0)


# A tenth of the forecast is taken to be twice as wide, so that a far mode is not ruled out.
_FORECASTS = 0.9 * _normal(SCALES) + 0.1 * _normal(2 * SCALES)
_INTEGRANDS = np.hstack([_normal(SCALES), *(_FORECASTS * _NODES**order for order in range(3))])
_VARIANCES = (_FORECASTS * _NODES**2).sum(axis=0)
#: Added to each observation's variance, as a share of the forecast's. A sharper observation
#: would be trusted further than a small ensemble's correlations deserve.
FLOOR = 0.25
_BATCH = 512


class Gaussians(NamedTuple):
    """Linear observations with Gaussian errors.

    `anomalies` is `(m, N)`. `evidence`, `(m, scales)`, is the log likelihood if the forecast's
    spread were multiplied by each of `SCALES`, less the first's. `precisions` and `innovations`
    have one column, or one for each scale.
    """

    anomalies: Array
    precisions: Array
    innovations: Array
    evidence: Array


def linearised(observations: Observations, sampled: Array) -> Gaussians:
    """The ensemble Kalman filter's way: regress on H(x), and keep only the errors' variance.

    `sampled`, `(m, N)`, holds the members' values before the operator.
    """
    predicted = np.ascontiguousarray(observations.operator(sampled.T).T, np.float64)
    mean, anomalies, variance = _moments(predicted)
    precisions, innovations = 1 / observations.errors.std**2, observations.values - mean
    evidence = gaussian_evidence(precisions * variance, precisions * innovations**2)
    return Gaussians(anomalies, precisions[:, None], innovations[:, None], evidence)


def moment_matched(observations: Observations, sampled: Array) -> Gaussians:
    """The Gaussian observation of z that has the same effect on z's mean and variance.

    z is the value before the operator. If the true likelihood takes it from the mean 0 and the
    variance b to the mean a and the variance v, found by quadrature, then so does an observation
    of precision t = 1/v − 1/b and value a(1 + 1/bt).
    """
    if observations.linear_gaussian:
        return linearised(observations, sampled)
    mean, anomalies, variance = _moments(sampled)
    std = np.sqrt(variance)[:, None]
    integrals = np.empty((len(mean), _INTEGRANDS.shape[1]))
    for first in range(0, len(mean), _BATCH):
        part = slice(first, first + _BATCH)
        some = observations[part] if len(mean) > _BATCH else observations
        logs = relative_log_likelihoods(some, mean[part, None] + std[part] * _NODES.T)
        integrals[part] = rows.multiply(np.exp(logs), _INTEGRANDS)
    evidence, mass, first_moment, second_moment = np.split(integrals, 4, axis=1)
    shift = first_moment / mass
    narrowed = np.maximum(second_moment / mass - shift**2, 1e-12)
    # An observation that widens z, by making it bimodal, can only move its mean here.
    precisions = np.maximum(1 / narrowed - 1 / _VARIANCES, 1e-3 / _VARIANCES)
    innovations = shift * (1 + 1 / (_VARIANCES * precisions))
    precisions = 1 / (1 / precisions + FLOOR * _VARIANCES)
    anomalies /= np.where(std > 0, std, np.inf)
    return Gaussians(anomalies, precisions, innovations, np.log(evidence / evidence[:, :1]))


@kernel(fastmath=FAST)
def _moments(values: Array) -> tuple[Array, Array, Array]:
    """The mean, the anomalies and the sample variance of each row."""
    count, size = values.shape
    mean, anomalies, variance = np.empty(count), np.empty((count, size)), np.empty(count)
    for row in range(count):
        centre, square = values[row].sum() / size, 0.0
        for member in range(size):
            anomalies[row, member] = values[row, member] - centre
            square += (values[row, member] - centre) ** 2
        mean[row], variance[row] = centre, square / (size - 1)
    return mean, anomalies, variance
