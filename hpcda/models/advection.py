"""Semi-Lagrangian advection by a streamfunction, for the barotropic models."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import int32, types
from numba.extending import intrinsic
from numpy.typing import DTypeLike

from hpcda.numerics.fft import buffer
from hpcda.numerics.jit import kernel
from hpcda.types import Array

HALO = 2
MARGIN = 8  # columns on each side: the halo, and enough more to keep rows aligned


class Advection:
    """Carries `tracer` for one step along u = −∂ψ/∂y, v = ∂ψ/∂x, with ψ in `stream`.

    Both are indexed [y, x]; lengths are in cells and time is in steps. The x axis wraps, and so
    does y unless it has `walls` on its first and last rows, along which the flow then slips.
    """

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike, walls: bool = False) -> None:
        rows, columns = shape
        self._walls = walls
        padded = (rows + 2 * HALO, columns + 2 * MARGIN)
        self._tracer, self._stream = buffer(padded, dtype), buffer(padded, dtype)
        self.tracer = self._tracer[HALO:-HALO, MARGIN:-MARGIN]
        self.stream = self._stream[HALO:-HALO, MARGIN:-MARGIN]

    def carry(self, out: Array) -> None:
        """Write the tracer's values at the departure points to `out`, which is contiguous."""
        _fill_halo(self._tracer, self._walls)
        _fill_halo(self._stream, self._walls)
        _carry(out, self._tracer, self._stream, self._walls)


@kernel()
def _fill_halo(field: Array, walls: bool) -> None:
    first, last = HALO, len(field) - HALO - 1
    right = field.shape[1] - MARGIN
    for y in range(first, last + 1):
        for n in range(HALO):
            field[y, MARGIN - 1 - n] = field[y, right - 1 - n]
            field[y, right + n] = field[y, MARGIN + n]
    for n in range(1, HALO + 1):
        for x in range(field.shape[1]):
            if walls:
                field[first - n, x] = 2 * field[first, x] - field[first + n, x]
                field[last + n, x] = 2 * field[last, x] - field[last - n, x]
            else:
                field[first - n, x] = field[last + 1 - n, x]
                field[last + n, x] = field[first - 1 + n, x]


@intrinsic
def _blend(_: Any, out: Any, at: Any, field: Any, corner: Any, stride: Any, weights: Any) -> Any:
    """Set four values of `out` to a weighted sum of the rows of a 4 × 4 patch of `field`.

    Each row is one vector load. Left alone, the compiler gathers sixteen separate numbers.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = ir.VectorType(context.get_value_type(field.dtype), 4)
        align = field.dtype.bitwidth // 8

        def address(argument: int, index: Any) -> Any:
            array = context.make_array(signature.args[argument])(context, builder, values[argument])
            return builder.bitcast(builder.gep(array.data, [index]), vector.as_pointer())

        index, total, flags = values[3], None, ["contract"]
        for row in range(4):
            weight = ir.Constant(vector, None)
            for lane in range(4):
                number = builder.extract_value(values[5], row)
                weight = builder.insert_element(weight, number, ir.IntType(32)(lane))
            term = builder.fmul(weight, builder.load(address(2, index), align=align), flags=flags)
            total = term if total is None else builder.fadd(total, term, flags=flags)
            index = builder.add(index, values[4])
        builder.store(total, address(0, values[1]), align=align)

    return types.void(out, types.intp, field, types.intp, types.intp, weights), emit


@kernel(fastmath={"contract"})
def _departures(stream: Array, y: int, back_x: Array, back_y: Array) -> None:
    """The step back from each point of row `y`: −u + ½(u·∇)u, right to second order in time.

    u comes from fourth-order differences of ψ, and its small gradient from second-order ones.
    """
    real = stream.dtype.type
    near, far, half, quarter = real(2 / 3), real(1 / 12), real(1 / 2), real(1 / 4)
    left = MARGIN - HALO
    below2, below, here = stream[y, left:], stream[y + 1, left:], stream[y + 2, left:]
    above, above2 = stream[y + 3, left:], stream[y + 4, left:]
    for x in range(len(back_x)):
        u = far * (above2[x + 2] - below2[x + 2]) - near * (above[x + 2] - below[x + 2])
        v = near * (here[x + 3] - here[x + 1]) - far * (here[x + 4] - here[x])
        twice = here[x + 2] + here[x + 2]
        xx, yy = here[x + 3] + here[x + 1] - twice, above[x + 2] + below[x + 2] - twice
        xy = quarter * ((above[x + 3] - above[x + 1]) - (below[x + 3] - below[x + 1]))
        back_x[x] = -u - half * (u * xy + v * yy)
        back_y[x] = half * (u * xx + v * xy) - v


@kernel(fastmath={"contract"}, inline="always")
def _cubic(t: float, real: Any) -> tuple[float, float, float, float]:
    """Lagrange's weights at `t` for points at −1, 0, 1 and 2."""
    inner = t * (t - real(1))
    outer = real(1 / 2) * inner - real(1)
    inner *= real(1 / 6)
    return inner * (real(2) - t), outer * (t - real(1)), -outer * t, inner * (t + real(1))


@kernel(fastmath={"contract"}, inline="always")
def _wrap(cell: float, count: float, real: Any) -> int:
    """A whole number modulo `count`. Whatever it is given, even NaN, the answer is in range."""
    cell -= count * np.floor((cell + real(1 / 2)) * (real(1) / count))
    cell = cell if cell > real(0) else real(0)
    return int32(cell if cell < count - real(1) else count - real(1))


@kernel(fastmath={"contract"})
def _carry(out: Array, tracer: Array, stream: Array, walls: bool) -> None:
    real = out.dtype.type
    rows, columns = out.shape
    stride = tracer.shape[1]
    back_x, back_y = np.empty(columns, out.dtype), np.empty(columns, out.dtype)
    weights, patches = np.empty((4, columns), out.dtype), np.empty(4 * columns, out.dtype)
    corners = np.empty(columns, np.int32)
    for y in range(rows):
        _departures(stream, y, back_x, back_y)
        if walls:
            for x in range(columns):
                back_y[x] = min(max(back_y[x], real(-y)), real(rows - 1 - y))
        for x in range(columns):
            across, up = np.floor(back_x[x]), np.floor(back_y[x])
            back_x[x] -= across
            back_y[x] -= up
            row = _wrap(real(y) + up, real(rows), real)
            column = _wrap(real(int32(x)) + across, real(columns), real)
            corners[x] = (row + HALO - 1) * stride + column + MARGIN - 1
        for x in range(columns):
            weights[0, x], weights[1, x], weights[2, x], weights[3, x] = _cubic(back_y[x], real)
        for x in range(columns):
            blend = weights[0, x], weights[1, x], weights[2, x], weights[3, x]
            _blend(patches, 4 * x, tracer, corners[x], stride, blend)
        result = out[y]
        for x in range(columns):
            a, b, c, d = _cubic(back_x[x], real)
            at = 4 * x
            result[x] = (
                a * patches[at] + b * patches[at + 1] + c * patches[at + 2] + d * patches[at + 3]
            )
