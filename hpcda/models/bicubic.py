"""Bicubic interpolation at a run of points, in explicit vector instructions.

In a smooth flow, neighbouring points depart from neighbouring cells. Each of the sixteen values
that a point needs then lies beside its neighbour's, and one load serves the whole run. No
compiler can know this, and gathering the values one by one takes twice as long.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LANES = 8


class Vector:
    """`LANES` numbers in LLVM's assembly, whose arithmetic writes more assembly."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def _apply(self, operation: Any, other: "Vector | float") -> "Vector":
        kind = self.value.type
        second = other.value if isinstance(other, Vector) else kind([float(other)] * LANES)
        return Vector(self.builder, operation(self.value, second, flags=["contract"]))

    def __add__(self, other: "Vector | float") -> "Vector":
        return self._apply(self.builder.fadd, other)

    def __sub__(self, other: "Vector | float") -> "Vector":
        return self._apply(self.builder.fsub, other)

    def __mul__(self, other: "Vector | float") -> "Vector":
        return self._apply(self.builder.fmul, other)

    def in_cell(self) -> Any:
        """Which lanes lie in [0, 1)."""
        kind, compare = self.value.type, self.builder.fcmp_ordered
        above = compare(">=", self.value, kind([0.0] * LANES))
        return self.builder.and_(above, compare("<", self.value, kind([1.0] * LANES)))


def _lagrange(t: Vector) -> list[Vector]:
    """The cubic's weights at `t`, for points at −1, 0, 1 and 2."""
    before = t - 1
    product = t * before
    inner, outer = product * 0.5 - 1, product * (1 / 6)
    return [outer * (t * -1 + 2), inner * before, inner * t * -1, outer * t + outer]


def _dot(weights: list[Vector], values: list[Vector]) -> Vector:
    products = [weight * value for weight, value in zip(weights, values, strict=True)]
    return sum(products[1:], products[0])


@intrinsic
def interpolate_run(
    _: Any, rows: Any, start: Any, cell: Any, field: Any, corner: Any, stride: Any
) -> Any:
    """Interpolate `field` for the `LANES` points from `start`; return how many came out right.

    `rows` holds the results, and the points' displacements in x and y. The run lasts while these
    round down to `cell`, as the first point's do. That point's 4 × 4 patch begins at the flat
    index `corner`. Nothing here checks bounds.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.VectorType(context.get_value_type(field.dtype), LANES)
        align, whole = field.dtype.bitwidth // 8, values[1].type

        def address(array: Any, array_type: Any, index: Any) -> Any:
            data = context.make_array(array_type)(context, builder, array).data
            return builder.bitcast(builder.gep(data, [index]), kind.as_pointer())

        def in_row(number: int) -> Any:
            return address(builder.extract_value(values[0], number), rows[number], values[1])

        def fraction(axis: int) -> Vector:
            floor, spread = builder.extract_value(values[2], axis), kind(None)
            for lane in range(LANES):
                spread = builder.insert_element(spread, floor, ir.IntType(32)(lane))
            displacement = Vector(builder, builder.load(in_row(1 + axis), align=align))
            return displacement - Vector(builder, spread)

        def patch(row: int, column: int) -> Vector:
            offset = builder.add(builder.mul(values[5], whole(row)), whole(column))
            place = address(values[3], field, builder.add(values[4], offset))
            return Vector(builder, builder.load(place, align=align))

        x, y = fraction(0), fraction(1)
        across = _lagrange(x)
        lines = [_dot(across, [patch(row, column) for column in range(4)]) for row in range(4)]
        builder.store(_dot(_lagrange(y), lines).value, in_row(0), align=align)

        right = builder.bitcast(builder.and_(x.in_cell(), y.in_cell()), ir.IntType(LANES))
        right = builder.or_(builder.zext(right, whole), whole(1))  # even a NaN must move us on
        return builder.cttz(builder.not_(right), ir.IntType(1)(0))

    return types.intp(rows, types.intp, cell, field, types.intp, types.intp), emit
