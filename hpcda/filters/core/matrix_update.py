"""The Kalman update of a point with many cells: one N × N matrix, and then one product."""

import numpy as np

from hpcda.filters.core.kalman_update import form_gram, gather, reweigh
from hpcda.numerics.jit import kernel
from hpcda.numerics.tridiagonal import (
    FAST,
    SHIFTS,
    WEIGHTS,
    factorise,
    reflect,
    reflect_rows,
    solve,
    sum_of_inverses,
    tridiagonalise,
)
from hpcda.types import Array, IntArray

_SHIFTED_WEIGHTS, _TOTAL_WEIGHT = -WEIGHTS * SHIFTS, WEIGHTS.sum()


@kernel(fastmath=FAST)
def matrix_update(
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
    """What `kalman_update` does, as x ← x + x′(w1ᵀ − BᵀFB), where w = A⁻¹Yᵀd.

    The Gram matrix is QTQᵀ. Among the members, B = Qᵀ and F = Σₛ wₛ T(T + s)⁻¹. Among the
    observations, B = QᵀY and F = Σₛ wₛ (T + s)⁻¹.
    """
    points, cells, size = states.shape
    most = 0
    for point in range(points):
        most = max(most, start[point + 1] - start[point])
    table, misfit, pull = np.empty((max(most, size), size)), np.empty(most), np.empty(size)
    storage, bands, work = np.empty(size * size), np.empty((2, size)), np.empty(size)
    pivots, solutions = np.zeros((size + 1, len(SHIFTS))), np.zeros((size + 1, len(SHIFTS)))
    product, change = np.empty((size, size)), np.empty((size, size))
    before, increments = np.empty((cells, size)), np.empty((cells, size))
    lanes, signal = np.empty((2, len(SHIFTS))), np.zeros(points)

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
        gram, basis = storage[: order * order].reshape(order, order), table[:order]
        if not form_gram(rows, misfit, gram, pull):
            signal[point] = -1
            continue
        tridiagonalise(gram, bands, work)
        signal[point] = factorise(bands, order, pivots)
        for i in range(0 if few else size):
            for member in range(size):
                basis[i, member] = i == member
        reflect_rows(gram, basis, work)
        reflect(gram, pull, False)
        solve(bands, order, pivots, pull, solutions)

        function = gram  # the reflections have served
        sum_of_inverses(bands, pivots, WEIGHTS if few else _SHIFTED_WEIGHTS, lanes, function)
        for i in range(0 if few else size):
            function[i, i] += _TOTAL_WEIGHT
        np.dot(function, basis, product[:order])
        for i in range(order):
            for member in range(size):
                product[i, member] = solutions[i + 1, 0] - product[i, member]
        np.dot(basis.T, product[:order], change)

        for cell in range(cells):
            mean = 0.0
            for member in range(size):
                mean += states[point, cell, member]
            for member in range(size):
                before[cell, member] = states[point, cell, member] - mean / size
        np.dot(before, change, increments)
        for cell in range(cells):
            for member in range(size):
                states[point, cell, member] += increments[cell, member]
    return signal
