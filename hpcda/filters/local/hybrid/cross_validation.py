"""How well each of several radii would recover one member from all the others."""

from collections.abc import Sequence

import numpy as np

from hpcda.filters.core.likelihood import moment_matched
from hpcda.filters.core.region import Reach
from hpcda.filters.survey import Survey
from hpcda.numerics import exact
from hpcda.space.neighbours import Search
from hpcda.types import Array

#: An observation counts as at most this much more precise than the forecast, in variance.
_SHARPEST = 1e6


def left_out_errors(anomalies: Array, seen: Array, tapers: Array) -> Array:
    """The mean squared error at one cell, if each member in turn were the truth, `(radii,)`.

    `anomalies`, `(N,)`, is the cell's x′. `seen`, `(m, N)`, is the LETKF's Y before the taper, and
    `tapers` is `(radii, m)`. The error is a share of the cell's variance.

    The LETKF's mean is a ridge regression of x′ on Y. With B = (I + YᵀGY)⁻¹ − 11ᵀ/N, the residual
    of member i under the fit to the others is (Bx′)ᵢ/Bᵢᵢ. The observations' errors add |GYBx′|².
    """
    size = len(anomalies)
    # Yᵀ = QR, so the matrices to invert are no larger than the count of observations.
    basis, rows = np.linalg.qr(seen.T)
    identity = np.eye(len(rows))
    fitted = identity - np.linalg.inv(identity + (rows * tapers[:, None]) @ rows.T)
    hats = basis @ fitted
    residuals = anomalies - hats @ (anomalies @ basis)
    diagonals = 1 - 1 / size - (hats * basis).sum(axis=2)
    missed = ((residuals / diagonals) ** 2).sum(axis=1) * (1 - 1 / size) ** 2
    noise = ((tapers * (residuals @ seen.T)) ** 2).sum(axis=1)
    return (missed + noise) / (anomalies @ anomalies)


def compare(
    survey: Survey, reaches: Sequence[Reach], positions: Array, values: Array
) -> tuple[Array, float]:
    """Collective: each reach's `left_out_errors`, summed over some cells of every rank.

    This rank's cells lie at `positions` and hold `values`, `(k, N)`. The last reach is the widest.
    Also returns the mean count of observations that a cell sees with that one.
    """
    metric, network = reaches[-1].metric, survey.observations.network
    places = network.positions(metric)
    start, rows, _ = Search(metric, places, metric.straight(reaches[-1].support)).around(positions)
    wanted, index = np.unique(rows, return_inverse=True)
    gaussians = moment_matched(*survey.sample(wanted))
    variances = (gaussians.anomalies**2).sum(axis=1) / (survey.size - 1)
    precisions = np.minimum(gaussians.precisions[:, 0], _SHARPEST / np.maximum(variances, 1e-300))
    seen = gaussians.anomalies * np.sqrt(precisions / (survey.size - 1))[:, None]

    sums = exact.empty(len(reaches) + 2)
    for cell, anomalies in enumerate(values - values.mean(axis=1, keepdims=True)):
        pairs = slice(start[cell], start[cell + 1])
        errors = np.ones(len(reaches))
        if pairs.stop > pairs.start and anomalies @ anomalies > 0:
            gaps = metric.gaps(positions[cell], places[rows[pairs]])
            tapers = _tapers(reaches, network.kind[rows[pairs]], *gaps)
            errors = left_out_errors(anomalies, seen[index[pairs]], tapers)
        if np.isfinite(errors).all():
            exact.add_columns(sums, np.append(errors, [pairs.stop - pairs.start, 1])[None])
    totals = exact.values(survey.comm.sum(sums))
    means = totals[:-1] / max(totals[-1], 1)
    return means[:-1], means[-1]


def _tapers(reaches: Sequence[Reach], kinds: Array, straight: Array, gaps: Array | None) -> Array:
    """The weight of each pair under each reach, `(reaches, pairs)`."""
    tapers = np.array([reach.metric.taper(straight, gaps) for reach in reaches])
    for row, reach in zip(tapers, reaches, strict=True):
        for kind, metric in enumerate(reach.by_kind):
            if metric != reach.metric:  # a kind with a radius of its own keeps it
                row[kinds == kind] = metric.taper(straight, gaps)[kinds == kind]
    return tapers
