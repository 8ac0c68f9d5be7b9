"""A partly observed linear system with gaps, and its exact filter and smoother, in plain NumPy."""

from collections import defaultdict
from dataclasses import dataclass
from unittest import mock

import numpy as np
from scipy.stats import multivariate_normal

import hpcda
from hpcda.experiment.recorder import Recorder

MATRIX = np.array([[0.9, 0.2, 0.0], [-0.2, 0.8, 0.3], [0.1, 0.0, 0.7]])
NOISE = np.diag([0.3, 0.2, 0.4])
START, START_STD = np.array([1.0, -1.0, 0.5]), 0.8
TIMES = [0, 1, 2, 5, 6, 8, 9, 13, 14, 16, 17, 18]


@dataclass
class Estimate:
    """By time: `(T, n)`, `(T, n, n)`, and the terms of the log-likelihood."""

    mean: np.ndarray
    covariance: np.ndarray
    log_likelihood: np.ndarray

    @property
    def variance(self):
        return self.covariance.diagonal(axis1=1, axis2=2)


def simulate(seed=0):
    """Rows of time, index, value and error. The middle variable is never seen; NaN is missing."""
    rng = np.random.default_rng(seed)
    state, table = START + START_STD * rng.standard_normal(3), []
    for time in range(TIMES[-1] + 1):
        if time in TIMES:
            for index, std in ((0, 1.2), (2, 1.5)):
                missing = time == 6 or (time, index) in ((2, 0), (13, 2), (17, 0))
                value = np.nan if missing else state[index] + std * rng.standard_normal()
                table.append((time, index, value, std))
        state = MATRIX @ state + rng.multivariate_normal(np.zeros(3), NOISE)
    return np.array(table)


def experiment(table, folder):
    rows = (f"{time:.0f},{index:.0f},{value},{std}" for time, index, value, std in table.tolist())
    (folder / "linear.csv").write_text("\n".join(["time,index,value,error_std", *rows, ""]))
    return {
        "start_time": 0,
        "model": {"name": "linear", "matrix": MATRIX.tolist()},
        "noise": {"variance": NOISE.diagonal().tolist()},
        "ensemble": {"start": START.tolist(), "std": START_STD},
        "observations": {"file": folder / "linear.csv"},
        "filter": {"name": "sir"},
    }


def _forward(table, last, correlation):
    """The forecast, the analysis and ln p(y | earlier y) at every step up to `last`."""
    mean, covariance = START, START_STD**2 * np.eye(3)
    for time in range(last + 1):
        if time:
            mean, covariance = MATRIX @ mean, MATRIX @ covariance @ MATRIX.T + NOISE
        forecast, term = (mean, covariance), 0.0
        _, index, values, std = table[(table[:, 0] == time) & np.isfinite(table[:, 2])].T
        if len(values):
            h = np.eye(3)[index.astype(int)]
            total = h @ covariance @ h.T + h @ correlation @ h.T * np.outer(std, std)
            gain = covariance @ h.T @ np.linalg.inv(total)
            term = multivariate_normal.logpdf(values, h @ mean, total)
            mean, covariance = mean + gain @ (values - h @ mean), covariance - gain @ h @ covariance
        yield forecast, (mean, covariance), term


def kalman_filter(table, correlation=None):
    steps = list(_forward(table, TIMES[-1], np.eye(3) if correlation is None else correlation))
    kept = [(*steps[time][1], steps[time][2]) for time in TIMES]
    return Estimate(*map(np.array, zip(*kept, strict=True)))


def fixed_lag_smoother(table, lag):
    """Rauch, Tung and Striebel's smoother of each time, given the `lag` times that follow it."""
    kept = []
    for cycle, time in enumerate(TIMES):
        last = TIMES[min(cycle + lag, len(TIMES) - 1)]
        forecasts, analyses, _ = zip(*_forward(table, last, np.eye(3)), strict=True)
        mean, covariance = analyses[last]
        for step in range(last - 1, time - 1, -1):
            (here, spread), (ahead, ahead_spread) = analyses[step], forecasts[step + 1]
            back = spread @ MATRIX.T @ np.linalg.inv(ahead_spread)
            mean = here + back @ (mean - ahead)
            covariance = spread + back @ (covariance - ahead_spread) @ back.T
        kept.append((mean, covariance, np.nan))
    return Estimate(*map(np.array, zip(*kept, strict=True)))


def errors(results, exact, stage="analysis"):
    """A run's mean square errors: of the mean and variance, relatively, and of the likelihood."""
    mean, variance = results[f"{stage}_mean"], results[f"{stage}_spread"] ** 2
    terms = results.get("log_likelihood", np.nan)
    return np.array(
        [
            np.mean((mean - exact.mean) ** 2 / exact.variance),
            np.mean((variance / exact.variance - 1) ** 2),
            np.mean((terms - exact.log_likelihood) ** 2),
        ]
    )


def run(experiment):
    """The results by time, caught on their way to the file, which is slow to write."""
    stored = defaultdict(list)

    def store(recorder, cycle, values):
        for name, value in values.items():
            stored[name].append(value)

    with mock.patch.multiple(Recorder, store=store, store_tile=store):
        hpcda.run(experiment)
    return {name: np.array(values) for name, values in stored.items()}


def typical_errors(experiment, exact, size, seeds):
    """The root of `errors`, averaged over some seeds."""
    sized = experiment | {"ensemble": experiment["ensemble"] | {"size": size}}
    return np.sqrt(np.mean([errors(run(sized | {"seed": s}), exact) for s in range(seeds)], axis=0))
