"""Functions of a small symmetric matrix G ≥ 0, without its eigenvectors.

Householder's reflections give G = Q T Qᵀ with T tridiagonal. A function that is a sum of
resolvents (G + s)⁻¹ then costs one tridiagonal solve for each shift s, and those run side by side
in vector registers. At order 24 this is several times faster than LAPACK's eigensolver.

The loops' lengths depend on the matrix alone, so `fastmath` can't make bits depend on ranks.
"""

import numpy as np

from hpcda.numerics.jit import kernel
from hpcda.types import Array

FAST = {"reassoc", "contract"}

# 1 − (1 + λ)^(−½) = (2/π) ∫₀^∞ λ / (cosh u (cosh²u + λ)) du ≈ Σ WEIGHTS λ / (λ + SHIFTS).
# The trapezoidal rule errs by exp(−π²/step): 10⁻¹² up to λ = 10⁸, and 10⁻⁷ at any λ.
_STEP = 1 / 3
_NODES = _STEP * np.arange(48)
SHIFTS = np.cosh(_NODES) ** 2
WEIGHTS = np.where(_NODES > 0, 2, 1) * _STEP / np.pi / np.cosh(_NODES)


@kernel(fastmath=FAST)
def tridiagonalise(matrix: Array, bands: Array, work: Array) -> None:
    """Put T's diagonal in `bands[0]`, and T[i, i − 1] in `bands[1, i]`.

    `matrix[i, :i]` becomes the vector v of the i-th reflection, I − v vᵀ.
    """
    for i in range(len(matrix) - 1, -1, -1):
        v = matrix[i]
        bands[0, i], bands[1, i] = v[i], 0.0
        square = 0.0
        for j in range(i):
            square += v[j] * v[j]
        if square < 1e-200:
            continue
        norm = np.copysign(np.sqrt(square), v[i - 1])
        bands[1, i] = -norm
        v[i - 1] += norm
        scale = 1 / np.sqrt(norm * v[i - 1])
        for j in range(i):
            v[j] *= scale
        half = 0.0
        for row in range(i):
            total = 0.0
            for j in range(i):
                total += matrix[row, j] * v[j]
            work[row] = total
            half += total * v[row] / 2
        for j in range(i):
            work[j] -= half * v[j]
        for row in range(i):
            v_row, work_row = v[row], work[row]
            for j in range(i):
                matrix[row, j] -= v_row * work[j] + work_row * v[j]


@kernel(fastmath=FAST)
def reflect(reflections: Array, vector: Array, back: bool) -> None:
    """Multiply `vector` by Qᵀ, or by Q to go `back`."""
    order = len(reflections)
    for turn in range(1, order):
        i = turn if back else order - turn
        along = 0.0
        for j in range(i):
            along += reflections[i, j] * vector[j]
        for j in range(i):
            vector[j] -= along * reflections[i, j]


@kernel(fastmath=FAST)
def factorise(bands: Array, order: int, pivots: Array) -> float:
    """Put the inverse pivots of T + SHIFTS[s] in `pivots[1:, s]`; return tr G(G + I)⁻¹."""
    trace, slope = 0.0, 0.0
    for i in range(order):
        diagonal, coupling = bands[0, i], bands[1, i] ** 2
        for s in range(len(SHIFTS)):
            # No pivot is below its shift, except by rounding.
            pivots[i + 1, s] = 1 / (max(diagonal - coupling * pivots[i, s], 0.0) + SHIFTS[s])
        # tr (T + s)⁻¹ is the derivative in s of the sum of the pivots' logarithms.
        slope = 1 + coupling * pivots[i, 0] ** 2 * slope
        trace += 1 - slope * pivots[i + 1, 0]
    return max(trace, 0.0)


@kernel(fastmath=FAST)
def solve(bands: Array, order: int, pivots: Array, vector: Array, solutions: Array) -> None:
    """Put (T + SHIFTS[s])⁻¹ `vector` in `solutions[1:, s]`. Row 0 must be zero."""
    for i in range(order):
        value, below = vector[i], bands[1, i]
        for s in range(len(SHIFTS)):
            solutions[i + 1, s] = (value - below * solutions[i, s]) * pivots[i + 1, s]
    for i in range(order - 1, 0, -1):
        above = bands[1, i]
        for s in range(len(SHIFTS)):
            solutions[i, s] -= above * pivots[i, s] * solutions[i + 1, s]


@kernel(fastmath=FAST)
def reflect_rows(reflections: Array, matrix: Array, work: Array) -> None:
    """Multiply `matrix` by Qᵀ from the left."""
    width = matrix.shape[1]
    for i in range(len(reflections) - 1, 0, -1):
        for column in range(width):
            work[column] = 0.0
        for j in range(i):
            factor = reflections[i, j]
            for column in range(width):
                work[column] += factor * matrix[j, column]
        for j in range(i):
            factor = reflections[i, j]
            for column in range(width):
                matrix[j, column] -= factor * work[column]


@kernel(fastmath=FAST)
def sum_of_inverses(bands: Array, pivots: Array, weights: Array, work: Array, out: Array) -> None:
    """`out` = Σₛ `weights`[s] (T + SHIFTS[s])⁻¹, from the `pivots`. `work` is `(2, shifts)`.

    With T + s = LDLᵀ, the inverse X has X[i, j] = −lᵢ X[i + 1, j] above its diagonal, and
    X[i, i] = 1/dᵢ + lᵢ² X[i + 1, i + 1] on it (Takahashi's recurrence).
    """
    order, diagonal, entry = len(out), work[0], work[1]
    for j in range(order - 1, -1, -1):
        coupling, total = bands[1, j + 1] if j + 1 < order else 0.0, 0.0
        for s in range(len(SHIFTS)):
            below = diagonal[s] if j + 1 < order else 0.0
            diagonal[s] = pivots[j + 1, s] + (coupling * pivots[j + 1, s]) ** 2 * below
            entry[s] = weights[s] * diagonal[s]
            total += entry[s]
        out[j, j] = total
        for i in range(j - 1, -1, -1):
            coupling, total = -bands[1, i + 1], 0.0
            for s in range(len(SHIFTS)):
                entry[s] *= coupling * pivots[i + 1, s]
                total += entry[s]
            out[i, j] = out[j, i] = total
