"""Philox4x32-10 and the Box–Muller transform, written so that the compiler vectorises them.

The library's log, sine and cosine would keep the loops scalar, so they are polynomials here.
Nothing uses `fastmath`: a number's bits must not depend on its place in a loop.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import float64, uint64
from numba.extending import intrinsic

from hpcda.numerics.jit import kernel
from hpcda.types import Array, IntArray

CHUNK = 256  # counters in one pass: the work arrays stay in the first-level cache

LOW = np.uint64(0xFFFFFFFF)
HALF = np.uint64(32)
ONE = np.float64(1).view(np.uint64)
ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.uint64)
EXPONENT = np.uint64(0xFFF << 52)
TWO_TO_52 = np.float64(2**52).view(np.uint64)

# Taylor coefficients, highest first, each series cut where its terms fall below rounding.
ATANH = tuple(1 / (2 * n + 1) for n in reversed(range(10)))
SINE = tuple((-1) ** n / math.factorial(2 * n + 1) for n in reversed(range(8)))
COSINE = tuple((-1) ** n / math.factorial(2 * n) for n in reversed(range(9)))


@intrinsic
def _as_float(_: Any, bits: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(float64))

    return float64(uint64), emit


@intrinsic
def _as_bits(_: Any, number: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(uint64))

    return uint64(float64), emit


@intrinsic
def _polynomial(_: Any, coefficients: Any, x: Any) -> Any:
    """Horner's rule, unrolled, with fused multiply-adds where the processor has them."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = context.get_value_type(float64)
        shape = ir.FunctionType(kind, [kind] * 3)
        fused = builder.module.declare_intrinsic("llvm.fmuladd", [kind], shape)
        total = builder.extract_value(values[0], 0)
        for n in range(1, len(coefficients)):
            total = builder.call(fused, [total, values[1], builder.extract_value(values[0], n)])
        return total

    return float64(coefficients, float64), emit


@kernel()
def philox(first: Array, second: Array, count: int, key: int) -> None:
    """Replace 128-bit counters, held as two uint64 halves, by their random bits.

    Philox4x32-10 of Salmon, Moraes, Dror and Shaw (2011). Words are in little-endian order.
    """
    for n in range(count):
        a, b, c, d = first[n], first[n] >> HALF, second[n], second[n] >> HALF
        low_key, high_key = uint64(key), uint64(key) >> HALF
        for _ in range(10):
            # Rubbish above bit 31 is harmless: it is masked off wherever it could matter.
            p, q = (a & LOW) * uint64(0xD2511F53), (c & LOW) * uint64(0xCD9E8D57)
            a, b, c, d = (q >> HALF) ^ b ^ low_key, q, (p >> HALF) ^ d ^ high_key, p
            low_key += uint64(0x9E3779B9)
            high_key += uint64(0xBB67AE85)
        first[n], second[n] = (a & LOW) | (b << HALF), (c & LOW) | (d << HALF)


@kernel(inline="always")
def _unit(bits: int) -> float:
    """The top 52 bits as a number in [2⁻⁵³, 1 − 2⁻⁵³]."""
    return _as_float((bits >> uint64(12)) | ONE) - (1 - 2.0**-53)


@kernel()
def box_muller(first: Array, second: Array, count: int, out: Array) -> None:
    """Two normals from each pair of words. The tails reach 8.57 standard deviations."""
    radii = first.view(np.float64)
    for n in range(count):
        # u = 2ᵉ m with m in [√½, √2), and log m = 2 atanh((m − 1) / (m + 1)).
        bits = _as_bits(_unit(_as_bits(radii[n])))
        biased = (bits + (ONE - ROOT_HALF)) & EXPONENT
        exponent = _as_float((biased >> uint64(52)) | TWO_TO_52) - (2.0**52 + 1023)
        mantissa = _as_float(bits - biased + ONE)
        s = (mantissa - 1) / (mantissa + 1)
        radii[n] = -4 * s * _polynomial(ATANH, s * s) - math.log(4) * exponent
    for n in range(count):
        # An angle within ±45°, which the two lowest bits carry into one of the four quadrants.
        bits = second[n]
        angle = (_unit(bits) - 0.5) * (math.pi / 2)
        sine = angle * _polynomial(SINE, angle * angle)
        cosine = _polynomial(COSINE, angle * angle)
        radius = _as_float(_as_bits(math.sqrt(radii[n])) | (bits << uint64(63)))
        swap = (bits & uint64(2)) != 0
        out[2 * n] = radius * (sine if swap else cosine)
        out[2 * n + 1] = radius * (cosine if swap else sine)


@kernel()
def fill(out: Array, ids: IntArray, size: int, key: int, salt: int, normal: bool) -> None:
    """Fill the flat `out` with `size` numbers for each id; counter (pair, salt, id) gives two."""
    first, second = np.empty(CHUNK, np.uint64), np.empty(CHUNK, np.uint64)
    padded = np.empty(2 * CHUNK)
    pairs = (size + 1) // 2
    high = uint64(salt) << HALF
    row = pair = written = 0
    for start in range(0, len(ids) * pairs, CHUNK):
        count = min(CHUNK, len(ids) * pairs - start)
        column = 2 * pair
        if pair + count < pairs:
            for n in range(count):
                first[n], second[n] = high | uint64(pair + n), ids[row]
            pair += count
        else:
            for n in range(count):
                first[n], second[n] = high | uint64(pair), ids[uint64(row)]
                pair += 1
                if pair == pairs:
                    row, pair = row + 1, 0
        philox(first, second, count, key)
        numbers = padded if size % 2 else out[2 * start :]
        if normal:
            box_muller(first, second, count, numbers)
        else:
            for n in range(count):
                numbers[2 * n], numbers[2 * n + 1] = _unit(first[n]), _unit(second[n])
        if size % 2:  # each row's last number is spare
            for n in range(count):
                out[uint64(written)] = padded[2 * n]
                if column + 1 == size:
                    column, written = 0, written + 1
                else:
                    out[uint64(written + 1)] = padded[2 * n + 1]
                    column, written = column + 2, written + 2
