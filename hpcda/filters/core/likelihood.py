"""Two ways to put observations into the Gaussian form that a Kalman update needs."""

from typing import NamedTuple

import numpy as np

from hpcda.filters.core import quadrature
from hpcda.filters.core.inflation import gaussian_evidence
from hpcda.numerics.jit import bare_kernel
from hpcda.numerics.tridiagonal import FAST
from hpcda.observations.observations import Observations
from hpcda.types import Array

#: The most that one observation may widen a variance, as a share of it.
_WIDEST = 8


class Gaussians(NamedTuple):
    """Linear observations with Gaussian errors.

    `anomalies` is `(m, N)`. `evidence`, `(m, scales)`, is the log likelihood if the forecast's
    spread were multiplied by each of `SCALES`, less the first's. `precisions` and `innovations`
    have one column, or one for each scale. `widening`, `(m,)`, is the share by which the true
    likelihood raises the observed value's variance, as when it has two modes; or it is empty.
    """

    anomalies: Array
    precisions: Array
    innovations: Array
    evidence: Array
    widening: Array = np.empty(0)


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
    std, size = np.sqrt(variance), sampled.shape[1]
    evidence, mass, first, second = quadrature.integrals(observations, mean, std, size)
    before, shift = quadrature.forecast_variances(size), first / mass
    after = np.maximum(second / mass - shift**2, 1e-12)
    # A Kalman update cannot widen z: it then moves the mean alone, and `widening` has the rest.
    precisions = np.maximum(1 / after - 1 / before, 1e-3 / before)
    innovations = shift * (1 + 1 / (before * precisions))
    anomalies /= np.where(std > 0, std, np.inf)[:, None]
    widening = np.clip(after[:, 0] / before[0] - 1, 0, _WIDEST)
    evidence = np.log(evidence / evidence[:, :1])
    return Gaussians(anomalies, precisions, innovations, evidence, widening)


def _moments(values: Array) -> tuple[Array, Array, Array]:
    """The mean, the anomalies and the sample variance of each row."""
    moments = np.empty(len(values)), np.empty(values.shape), np.empty(len(values))
    _find_moments(values, *moments)
    return moments


@bare_kernel(fastmath=FAST)
def _find_moments(values: Array, mean: Array, anomalies: Array, variance: Array) -> None:
    count, size = values.shape
    for row in range(count):
        centre, square = 0.0, 0.0
        for member in range(size):
            centre += values[row, member]
        centre /= size
        for member in range(size):
            anomalies[row, member] = anomaly = values[row, member] - centre
            square += anomaly * anomaly
        mean[row], variance[row] = centre, square / (size - 1)
