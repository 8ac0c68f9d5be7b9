"""The second-order exact particle transform, and how much of a likelihood it can bear."""

import numpy as np

from hpcda.numerics.jit import kernel
from hpcda.types import Array


def normalised(logs: Array) -> Array:
    """Rows of log weights, `(points, N)`, as weights that sum to 1."""
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)


@kernel()
def bearable_power(logs: Array, share: Array) -> Array:
    """The largest a ≤ 1 at which the weights exp(a·`logs`) keep an ESS of `share` × N.

    `logs` is `(points, N)`. The ESS falls as a grows, so ln a is found by bisection, to 5%.
    """
    powers = np.zeros(len(logs))
    for point in range(len(logs)):
        if share[point] >= 1:
            continue
        row = logs[point]
        top, low, high, trial = row.max(), -12.0, 0.0, 0.0
        for _ in range(9):
            power, total, squares = np.exp(trial), 0.0, 0.0
            for member in range(len(row)):
                weight = np.exp(power * (row[member] - top))
                total += weight
                squares += weight * weight
            if total * total >= share[point] * len(row) * squares:
                low, powers[point] = trial, power
            else:
                high = trial
            if low == high:
                break
            trial = (low + high) / 2
    return powers


def second_order_transform(states: Array, weights: Array) -> None:
    """Give equally weighted `states`, `(points, fields, N)`, the moments that `weights` imply.

    The mean becomes m = Σwx, and the sample covariance Σw(x − m)(x − m)ᵀ/(1 − Σw²) (Tödter and
    Ahrens 2015, made unbiased). The vector u = √w·(x − m) has that length and is orthogonal to
    √w, so the plane rotation that takes √w to (1, ..., 1)/√N makes anomalies of it. This costs N
    where the symmetric root costs N³, and is likewise smooth in w and the identity at equal weights.
    """
    size = states.shape[2]
    weights = weights[:, None]
    roots, even = np.sqrt(weights), size**-0.5
    mean = (weights * states).sum(axis=2, keepdims=True)
    anomalies = roots * (states - mean)
    turned = anomalies.sum(axis=2, keepdims=True) / (1 / even + roots.sum(axis=2, keepdims=True))
    anomalies -= turned * (roots + even)
    unbias = np.maximum(1 - (weights**2).sum(axis=2, keepdims=True), 1e-12)
    states[...] = mean + anomalies * np.sqrt((size - 1) / unbias)
