"""A cycle's statistics, boiled down to numbers against the truth and the observations.

Each comparison is one kernel: on a small state, NumPy's calls would cost more than the filter.
"""

import math

import numpy as np

from hpcda.experiment.scoring.scores import MOST_BINS, Statistics
from hpcda.numerics.jit import kernel
from hpcda.observations.observations import Observations
from hpcda.observations.records import Fate, Records
from hpcda.types import Array, IntArray

#: Numbers that only the running totals and the warnings need.
FOR_TOTALS = ("truth_mean", "truth_square", "squared_error", "verified", "spread_ratio")

_AGAINST_TRUTH = ("rmse", "forecast_rmse", "crps", "truth_mean", "truth_square")
_GOLDEN = (math.sqrt(5) - 1) / 2
_USED, _EVALUATED, _OUTLIER = int(Fate.USED), int(Fate.EVALUATED), int(Fate.OUTLIER)


def against_truth(
    truth: Array, forecast: Statistics, analysis: Statistics, weights: Array, cycle: int
) -> tuple[dict[str, float], IntArray]:
    """Scores, and a histogram of the truth's rank among the members that have weight."""
    assert analysis.crps is not None and analysis.below is not None
    counts = np.zeros(min(len(weights) + 1, MOST_BINS), np.int64)
    _bin_ranks(analysis.below, weights, cycle, counts)
    numbers = _errors(truth.reshape(-1), forecast.mean, analysis.mean, analysis.crps)
    return dict(zip(_AGAINST_TRUTH, numbers, strict=True)), counts


def against_observations(
    observations: Observations,
    records: Records,
    fates: Array,
    forecast: Statistics,
    analysis: Statistics,
) -> dict[str, float]:
    """`observations`, `fates` and the statistics cover the `records` that could be compared."""
    count, truth = len(fates), records.truth
    if count < len(truth):
        truth = truth[records.fate <= Fate.EVALUATED]
    used, evaluated, ratio, squared_error, verified, widest = _departures(
        observations.values,
        observations.errors.std,
        truth,
        fates,
        forecast.mean,
        forecast.variance,
        analysis.mean,
    )
    numbers = {
        "observations_used": used,
        "observations_evaluated": evaluated,
        "observations_rejected": len(records) - used - evaluated,
        "squared_error": squared_error,
        "verified": verified,
    }
    return (
        numbers | {"innovation_ratio": ratio, "spread_ratio": math.sqrt(widest)}
        if count
        else numbers
    )


@kernel()
def _errors(truth: Array, forecast: Array, analysis: Array, crps: Array) -> tuple[float, ...]:
    after = before = score = mean = square = 0.0
    for j in range(len(truth)):
        after += (analysis[j] - truth[j]) ** 2
        before += (forecast[j] - truth[j]) ** 2
        score += crps[j]
        mean += truth[j]
        square += truth[j] ** 2
    n = len(truth)
    return math.sqrt(after / n), math.sqrt(before / n), score / n, mean / n, square / n


@kernel()
def _bin_ranks(below: Array, weights: Array, cycle: int, counts: IntArray) -> None:
    size = 0
    for weight in weights:
        size += weight > 0
    for j in range(len(below)):
        # A rank that straddles two bins is shared between them by a low-discrepancy sequence.
        turns = (cycle * len(below) + j) * _GOLDEN
        place = (np.rint(below[j] * size) + turns - np.floor(turns)) / (size + 1)
        counts[max(min(int(place * len(counts)), len(counts) - 1), 0)] += 1


@kernel()
def _departures(
    values: Array,
    std: Array,
    truth: Array,
    fates: Array,
    mean: Array,
    variance: Array,
    analysis: Array,
) -> tuple[int, int, float, float, int, float]:
    used = evaluated = verified = 0
    inliers = outliers = squared_error = widest = 0.0
    for j in range(len(values)):
        ratio = (values[j] - mean[j]) ** 2 / (std[j] ** 2 + variance[j])
        widest = max(widest, variance[j] / std[j] ** 2)
        used += fates[j] == _USED
        evaluated += fates[j] == _EVALUATED
        if fates[j] == _OUTLIER:
            outliers += ratio
        else:
            inliers += ratio
        if not math.isnan(truth[j]):
            verified += 1
            squared_error += (analysis[j] - truth[j]) ** 2
    kept = used + evaluated
    # A stray outlier says nothing of the filter, but a majority of them does.
    ratio = inliers / kept if 2 * kept >= len(values) else (inliers + outliers) / len(values)
    return used, evaluated, ratio, squared_error, verified, widest
