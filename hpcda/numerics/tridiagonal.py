"""Functions of small symmetric matrices G ≥ 0, without their eigenvectors.

Householder's reflections give G = Q T Qᵀ with T tridiagonal. A function that is a sum of
resolvents (G + s)⁻¹ then costs one tridiagonal solve for each shift s.

Each lane of a vector holds another matrix, so short rows waste nothing. A matrix is packed by the
rows of its lower triangle. Zeros after the last row change no bit, so orders may be mixed.
"""

import numpy as np

from hpcda.numerics import lanes
from hpcda.numerics.jit import bare_kernel, kernel
from hpcda.numerics.lanes import if_less, minus, plus, root, spread, vectors
from hpcda.types import Array, IntArray

FAST = {"reassoc", "contract"}

# 1 − (1 + λ)^(−½) = (2/π) ∫₀^∞ λ / (cosh u (cosh²u + λ)) du ≈ Σ WEIGHTS λ / (λ + SHIFTS).
# The trapezoidal rule errs by exp(−π²/step): 10⁻¹² up to λ = 10⁸, and 10⁻⁷ at any λ.
_STEP = 1 / 3
_NODES = _STEP * np.arange(48)
SHIFTS = np.cosh(_NODES) ** 2
WEIGHTS = np.where(_NODES > 0, 2, 1) * _STEP / np.pi / np.cosh(_NODES)
_BLOCK = 8  # shifts that are solved for together: their pivots stay in the first-level cache


def resolve(
    matrices: Array, orders: IntArray, sides: Array, weights: Array, constant: float
) -> tuple[Array, Array]:
    """Apply (G + I)⁻¹ to the first of `sides`, and to the rest c + Σₛ wₛ(G + SHIFTS[s])⁻¹.

    c is the `constant`, and w the `weights`. `matrices`, `(groups, n(n + 1)/2, LANES)`, and
    `sides`, `(groups, k, n, LANES)`, come from `lanes.zeros`, and are spoilt. `orders` has each
    group's largest order. Returns an array like `sides`, and tr G(G + I)⁻¹, `(groups, LANES)`.
    """
    groups, count, order, _ = sides.shape
    bands, traces = lanes.zeros(groups, 2 * order + 2), lanes.zeros(groups)
    work, results = lanes.zeros(2, _BLOCK * (order + 2)), lanes.zeros(groups, count, order)
    tridiagonalise(matrices, orders, bands, work)
    reflect_sides(matrices, orders, sides, False)
    if constant:
        np.multiply(sides[:, 1:], constant, out=results[:, 1:])
    solve_shifted(bands, orders, sides, weights, work, results, traces)
    reflect_sides(matrices, orders, results, True)
    return results, np.maximum(traces, 0)


@bare_kernel()
def tridiagonalise(matrices: Array, orders: IntArray, bands: Array, work: Array) -> None:
    """Put T[i, i] in `bands[:, 2i + 1]`, and T[i, i − 1] in `bands[:, 2i]`.

    Row i of a matrix becomes the vector u of the i-th reflection, I − u uᵀ. That changes the rows
    above by −u wᵀ − w uᵀ, which is put off until the next reflection passes over them anyway.
    """
    w, product = vectors(work, 0), vectors(work, 1)
    for group in range(len(orders)):
        a, band, order = vectors(matrices, group), vectors(bands, group), orders[group]
        for j in range(order):
            w[j] = spread(0.0)
        v = order * (order - 1) // 2  # where the last reflection's vector begins
        for i in range(order - 1, -1, -1):
            u, square = i * (i + 1) // 2, spread(0.0)
            v_row, w_row = a[v + i], w[i]
            band[2 * i + 1] = minus(a[u + i], v_row + v_row, w_row)
            if i == 0:
                break
            for j in range(i):
                a[u + j] = entry = minus(minus(a[u + j], v_row, w[j]), w_row, a[v + j])
                square = plus(square, entry, entry)
            last, norm = a[u + i - 1], if_less(square, 1e-200, 0.0, root(square))
            norm = if_less(last, 0.0, 0.0 - norm, norm)
            band[2 * i], a[u + i - 1] = 0.0 - norm, last + norm
            scale = if_less(square, 1e-200, 0.0, 1.0 / root(norm * (last + norm)))
            for j in range(i):
                a[u + j] *= scale
            at = 0
            for row in range(i):
                v_row, w_row, u_row, total = a[v + row], w[row], a[u + row], spread(0.0)
                for j in range(row):
                    a[at + j] = entry = minus(minus(a[at + j], v_row, w[j]), w_row, a[v + j])
                    total += entry * a[u + j]
                    product[j] = plus(product[j], entry, u_row)
                a[at + row] = entry = minus(a[at + row], v_row + v_row, w_row)
                product[row] = plus(total, entry, u_row)
                at += row + 1
            total = spread(0.0)
            for j in range(i):
                total = plus(total, product[j], a[u + j])
            for j in range(i):
                w[j] = minus(product[j], 0.5 * total, a[u + j])
            v = u


@bare_kernel()
def reflect_sides(matrices: Array, orders: IntArray, sides: Array, back: bool) -> None:
    """Multiply `sides` by Qᵀ, or by Q to go `back`."""
    for group in range(len(orders)):
        a, x, order = vectors(matrices, group), vectors(sides, group), orders[group]
        for side in range(sides.shape[1]):
            first = side * sides.shape[2]
            for turn in range(1, order):
                i = turn if back else order - turn
                u, along = i * (i + 1) // 2, spread(0.0)
                for j in range(i):
                    along += a[u + j] * x[first + j]
                for j in range(i):
                    x[first + j] = minus(x[first + j], along, a[u + j])


@bare_kernel()
def solve_shifted(
    bands: Array,
    orders: IntArray,
    sides: Array,
    weights: Array,
    work: Array,
    results: Array,
    traces: Array,
) -> None:
    """Add to `results` and `traces` what `resolve` asks for, with T in place of G."""
    pivots, x = vectors(work, 0), vectors(work, 1)  # row i begins at (i + 1) × _BLOCK
    for group in range(len(orders)):
        band, order = vectors(bands, group), orders[group]
        given, out, trace = vectors(sides, group), vectors(results, group), vectors(traces, group)
        for s in range(_BLOCK):
            pivots[s] = x[s] = x[(order + 1) * _BLOCK + s] = spread(0.0)
        for block in range(0, len(SHIFTS), _BLOCK):
            slope = spread(0.0)
            for i in range(order):
                diagonal, coupling, at = band[2 * i + 1], band[2 * i] * band[2 * i], i * _BLOCK
                for s in range(_BLOCK):
                    # No pivot is below its shift, except by rounding.
                    rest = minus(diagonal, coupling, pivots[at + s])
                    rest = if_less(rest, 0.0, 0.0, rest)
                    pivots[at + _BLOCK + s] = 1.0 / (rest + SHIFTS[block + s])
                if block == 0:
                    # tr (T + s)⁻¹ is the derivative in s of the sum of the pivots' logarithms.
                    slope = plus(1.0, coupling * pivots[at] * pivots[at], slope)
                    trace[0] += minus(1.0, slope, pivots[at + _BLOCK])
            for side in range(1 if block else 0, sides.shape[1]):
                first = side * sides.shape[2]
                for i in range(order):
                    value, below, at = given[first + i], band[2 * i], (i + 1) * _BLOCK
                    for s in range(_BLOCK):
                        x[at + s] = minus(value, below, x[at - _BLOCK + s]) * pivots[at + s]
                for i in range(order - 1, -1, -1):
                    total, above, at = out[first + i], band[2 * i + 2], (i + 1) * _BLOCK
                    for s in range(_BLOCK):
                        solved = minus(x[at + s], above * pivots[at + s], x[at + _BLOCK + s])
                        x[at + s], total = solved, plus(total, weights[block + s], solved)
                    out[first + i] = total if side else x[at]


@kernel(fastmath=FAST)
def reflect(reflections: Array, vector: Array, back: bool) -> None:
    """Multiply one `vector` by Qᵀ, or by Q to go `back`. Row i of `reflections` is its i-th u."""
    order = len(reflections)
    for turn in range(1, order):
        i = turn if back else order - turn
        along = 0.0
        for j in range(i):
            along += reflections[i, j] * vector[j]
        for j in range(i):
            vector[j] -= along * reflections[i, j]
