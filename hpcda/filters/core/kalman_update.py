"""The ensemble transform Kalman update of each point with its own observations."""

import numpy as np

from hpcda.filters.core.extreme import EXTREME
from hpcda.filters.core.particle_update import second_order_transform
from hpcda.numerics.jit import kernel
from hpcda.numerics.tridiagonal import (
    FAST,
    SHIFTS,
    WEIGHTS,
    factorise,
    reflect,
    solve,
    tridiagonalise,
)
from hpcda.types import Array, IntArray


@kernel(fastmath=FAST)
def kalman_update(
    states: Array,
    start: IntArray,
    index: Array,
    taper: Array,
    anomalies: Array,
    precisions: Array,
    innovations: Array,
    column: IntArray,
    power: Array,
    roots: Array,
) -> Array:
    """x ← x̄ + x′ᵀA⁻¹Yᵀd + A^(−½)x′ in place, with A = I + YᵀY, for `states`, `(points, fields, N)`.

    At a point, Y and d are the rows that it sees of `anomalies`, `(m, N)`, and of its `column` of
    `innovations`, times √(`power`·`taper`·`precisions`/(N − 1)). Given uneven `roots` of weights,
    the point's states and its Y first undergo the particle transform together, so that their
    covariances still agree. Returns each point's degrees of freedom for signal, tr(I − A⁻¹).
    That is −1 where YᵀY is `EXTREME`: such a point has had only the particle transform.

    A^(−½) = I − Σₛ wₛ YᵀY (YᵀY + s)⁻¹ = I − Σₛ wₛ Yᵀ(YYᵀ + s)⁻¹Y, so the work is done among the
    members or among the observations, whichever are fewer. The first shift is 1, which gives A⁻¹.
    """
    points, fields, size = states.shape
    most = 0
    for point in range(points):
        most = max(most, start[point + 1] - start[point])
    largest = min(most, size)
    table, storage, bands = np.empty((most, size)), np.empty(largest**2), np.empty((2, size))
    misfit, pull, vector, work = np.empty(most), np.empty(size), np.empty(size), np.empty(size)
    pivots, solutions = np.zeros((largest + 1, len(SHIFTS))), np.zeros((largest + 1, len(SHIFTS)))
    signal = np.zeros(points)

    for point in range(points):
        pairs = slice(start[point], start[point + 1])
        count = start[point + 1] - start[point]
        if count == 0:
            continue
        rows, order, few = table[:count], min(count, size), count < size
        seen = anomalies, precisions, innovations
        gather(index[pairs], taper[pairs], seen, column[point], power[point], rows, misfit)
        if len(roots) and roots[point].min() < roots[point].max():
            reweigh(states[point], rows, misfit, roots[point])
        gram = storage[: order * order].reshape(order, order)
        if not form_gram(rows, misfit, gram, pull):
            signal[point] = -1
            continue
        tridiagonalise(gram, bands, work)
        signal[point] = factorise(bands, order, pivots)
        reflect(gram, pull, False)

        for field in range(fields):
            values = states[point, field]
            mean = values.sum() / size
            for member in range(size):
                vector[member] = work[member] = values[member] - mean
            if few:
                np.dot(rows, work, vector[:count])
            reflect(gram, vector, False)
            solve(bands, order, pivots, vector, solutions)
            shift = 0.0
            for i in range(order):
                shift += pull[i] * solutions[i + 1, 0]
                removed = 0.0
                for s in range(len(SHIFTS)):
                    solved = solutions[i + 1, s]
                    removed += WEIGHTS[s] * (solved if few else vector[i] - SHIFTS[s] * solved)
                vector[i] = removed
            reflect(gram, vector, True)
            if few:
                np.dot(vector[:count], rows, work)
            for member in range(size):
                values[member] += shift - (work[member] if few else vector[member])
    return signal


@kernel(fastmath=FAST, inline="always")
def gather(
    index: Array,
    taper: Array,
    seen: tuple[Array, Array, Array],
    column: int,
    power: float,
    rows: Array,
    misfit: Array,
) -> None:
    """Fill a point's Y, `rows`, and d, `misfit`, from the anomalies, precisions and innovations."""
    anomalies, precisions, innovations = seen
    size = rows.shape[1]
    for row in range(len(rows)):
        source = index[row]
        scale = np.sqrt(power * taper[row] * precisions[source, column] / (size - 1))
        misfit[row] = scale * innovations[source, column]
        for member in range(size):
            rows[row, member] = scale * anomalies[source, member]


@kernel(fastmath=FAST)
def reweigh(states: Array, rows: Array, misfit: Array, roots: Array) -> None:
    """The particle transform of a point's `states` and its Y, whose new mean goes into d."""
    size = len(roots)
    second_order_transform(rows, roots)
    second_order_transform(states, roots)
    for row in range(len(rows)):
        mean = rows[row].sum() / size
        misfit[row] -= mean
        for member in range(size):
            rows[row, member] -= mean


@kernel(fastmath=FAST, inline="always")
def form_gram(rows: Array, misfit: Array, gram: Array, pull: Array) -> bool:
    """YᵀY and Yᵀd, or with fewer observations than members YYᵀ and d. False if it is `EXTREME`."""
    count, size = rows.shape
    if count < size:
        np.dot(rows, rows.T, gram)
        for row in range(count):
            pull[row] = misfit[row]
    else:
        np.dot(rows.T, rows, gram)
        np.dot(misfit[:count], rows, pull)
    trace = 0.0
    for i in range(len(gram)):
        trace += gram[i, i]
    return not EXTREME < trace < np.inf
