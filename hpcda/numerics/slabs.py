"""The Fourier transform of a torus whose rows ranks share, with equal bits on any number of them.

As in `fft.PairedBasis`, neighbouring columns are one complex column. A *line* is the coefficients
of one kx. Rows and lines are transformed a block at a time, by plans that depend on the grid alone,
and each has the same place in its block whichever rank holds it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from hpcda.numerics.fft import PADDING, buffer, plan
from hpcda.numerics.jit import kernel
from hpcda.numerics.vectors import even_share
from hpcda.types import Array, IntArray

BLOCK = 16  # rows or lines in one transform; even, so that kx and −kx are in the same block


@dataclass(frozen=True)
class Block:
    """Some of this rank's rows or lines: where they are among its own, and in the work arrays."""

    mine: slice
    work: slice


def blocks_of(held: range) -> list[Block]:
    """Cut `held` at the multiples of `BLOCK`."""
    blocks = []
    for base in range(held.start // BLOCK * BLOCK, held.stop if held else 0, BLOCK):
        first, end = max(base, held.start), min(base + BLOCK, held.stop)
        mine = slice(first - held.start, end - held.start)
        blocks.append(Block(mine, slice(first - base, end - base)))
    return blocks


def share_starts(count: int, ranks: int) -> IntArray:
    """Where each rank's `even_share` of `count` things starts, and where the last one ends."""
    rank = np.arange(ranks + 1)
    return rank * (count // ranks) + np.minimum(rank, count % ranks)


class _Transforms:
    """A block's work arrays, `(BLOCK, 2 × length)` reals and padding, and the plans between them.

    `forward` turns `points` into `waves`, and `backward` turns `filtered` into `points`.
    """

    def __init__(self, length: int, dtype: np.dtype) -> None:
        arrays = [buffer((BLOCK, 2 * (length + PADDING)), dtype) for _ in range(3)]
        self.points, self.waves, self.filtered = arrays
        kind = np.result_type(dtype, np.complex64)
        points, waves, filtered = (x.view(kind)[:, :length] for x in arrays)
        self.forward = plan(points, waves, (1,), "FFTW_FORWARD").execute
        self.backward = plan(filtered, points, (1,), "FFTW_BACKWARD").execute


class SlabBasis:
    """Filters fields of `shape`, of even width, in one precision. `comm` is from mpi4py, or None.

    A filter is `load`; then `analyse`, `multiply` and `synthesise` for each of the `blocks`; then
    `store`. With gains of 1 it gives `period` × the field. Loading and storing are collective.
    """

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike, comm: Any = None) -> None:
        self.shape, self.dtype = shape, np.dtype(dtype)
        self.comm = comm if comm is not None and comm.Get_size() > 1 else None
        rank, ranks = (comm.Get_rank(), comm.Get_size()) if self.comm else (0, 1)
        height, half = shape[0], shape[1] // 2
        self.period = height * half
        #: The rows that this rank holds, perhaps none.
        self.rows = even_share(height, comm)
        self.row_blocks = blocks_of(self.rows)

        # Lines go in pairs: first the one or two that are their own opposites, then kx with −kx.
        odd, low = half % 2, np.arange(1, (half + 1) // 2)
        self._order = np.r_[[0, half // 2][: 2 - odd], np.c_[low, half - low].ravel()]
        starts = np.maximum(2 * share_starts((half + 1) // 2, ranks) - odd, 0)
        first, end = starts[rank : rank + 2]
        #: The kx of this rank's lines, and for each the index among them of −kx.
        self.kx, turns = self._order[first:end], np.arange(first, end)
        self.opposite = np.where(turns < 2 - odd, turns, ((turns + odd) ^ 1) - odd) - first
        self.blocks = blocks_of(range(first + odd, end + odd))

        self._across = _Transforms(half, self.dtype)
        self._down = _Transforms(height, self.dtype)
        # Between the two transforms: my rows of every line, and each rank's rows of my lines.
        self._sent = np.zeros((half, 2 * len(self.rows)), dtype)
        received = np.zeros(len(self.kx) * 2 * height, dtype) if self.comm else self._sent.ravel()
        by_rows, by_lines = (
            starts * 2 * len(self.rows),
            share_starts(height, ranks) * 2 * len(self.kx),
        )
        self._messages = (
            [self._sent, (np.diff(by_rows).tolist(), by_rows[:-1].tolist())],
            [received, (np.diff(by_lines).tolist(), by_lines[:-1].tolist())],
        )
        self._pieces = list(self._views(received, ranks))

    def _views(self, received: Array, ranks: int) -> Iterator[tuple[Array, Array]]:
        """What was received and its place in a block, each as (lines, ranks, their rows).

        There are two such pairs at most, since ranks hold one of two numbers of rows.
        """
        share, extra = divmod(self.shape[0], ranks)
        start, lines = 0, len(self.kx)
        for count, width in ((extra, 2 * share + 2), (ranks - extra, 2 * share)):
            end = start + count * width
            if end > start:
                piece = received[start * lines : end * lines].reshape(count, lines, width)
                place = self._down.points[:, start:end].reshape(BLOCK, count, width)
                yield piece.transpose(1, 0, 2), place
            start = end

    def load(self, field: Array, factor: float = 1.0) -> None:
        """Transform `factor` × my rows of a field, `(len(rows), columns)`, along x."""
        across = self._across
        for block in self.row_blocks:
            _scale(across.points[block.work], field[block.mine], factor)
            across.forward()
            _turn(self._sent, across.waves[block.work], self._order, block.mine.start, True)
        if self.comm:
            self.comm.Alltoallv(*self._messages)

    def analyse(self, block: Block) -> Array:
        """The loaded field's coefficients, a row for each line, with real and imaginary parts
        interleaved and then padding. The array serves until the next block's turn."""
        for piece, place in self._pieces:
            place[block.work] = piece[block.mine]
        self._down.forward()
        return self._down.waves[block.work]

    def multiply(self, block: Block, source: Array, gains: Array) -> Array:
        """The coefficients `source`, with each wave multiplied by its gain, in a work array."""
        product = self._down.filtered[block.work]
        _multiply_pairs(product, source, gains, self.opposite, block.mine.start)
        return product

    def synthesise(self, block: Block) -> None:
        """Take the result of the last `multiply` as the block's part of the field to `store`."""
        self._down.backward()
        for piece, place in self._pieces:
            piece[block.mine] = place[block.work]

    def store(self, field: Array, factor: float | None = None) -> None:
        """Write my rows of the synthesised field; or, given a `factor`, add so many times them."""
        if self.comm:
            self.comm.Alltoallv(*reversed(self._messages))
        across = self._across
        for block in self.row_blocks:
            _turn(self._sent, across.filtered[block.work], self._order, block.mine.start, False)
            across.backward()
            if factor is None:
                field[block.mine] = across.points[block.work, : self.shape[1]]
            else:
                _accumulate(field[block.mine], across.points[block.work], factor)

    def filter(self, field: Array, gains: Array, out: Array) -> None:
        """Write to `out` my rows of the field with each wave multiplied by its gain."""
        self.load(field)
        for block in self.blocks:
            self.multiply(block, self.analyse(block), gains)
            self.synthesise(block)
        self.store(out)

    def gains(self, long: Array, short: Array, factor: float) -> Array:
        """What `multiply` needs to apply `factor` × a spectrum that is even along each axis.

        A line holds the waves kx and kx + columns/2. `long` and `short`, `(lines, height)`, are
        the spectrum at kx and at columns/2 − kx.
        """
        half = self.shape[1] // 2
        angles = np.pi * np.arange(half) / half
        sines, cosines = np.sin(angles)[self.kx, None], np.cos(angles)[self.kx, None]
        gains = np.empty((2, len(self.kx), self.shape[0]), self.dtype)
        for block in self.blocks:
            mine = block.mine
            mean, gap = (long[mine] + short[mine]) / 2, (long[mine] - short[mine]) / 2
            gains[0, mine] = factor * (mean - gap * sines[mine])
            gains[1, mine] = factor * (gap * cosines[mine])
        return gains

    def all_lines(self, values: Array) -> Array:
        """Numbers for my lines, `(..., lines)`, as those for all in order of kx. Collective."""
        mine = np.zeros((*values.shape[:-1], len(self._order)))
        mine[..., self.kx] = values
        return summed(mine, self.comm)


def summed(mine: Array, comm: Any) -> Array:
    """The sum over the ranks, which is exact where all of them but one hold a zero."""
    if comm is None:
        return mine
    total = np.empty_like(mine)
    comm.Allreduce(mine, total)
    return total


@kernel()
def _scale(out: Array, field: Array, factor: float) -> None:
    for row in range(len(field)):
        for n in range(field.shape[1]):
            out[row, n] = factor * field[row, n]


@kernel()
def _accumulate(field: Array, source: Array, factor: float) -> None:
    for row in range(len(field)):
        for n in range(field.shape[1]):
            field[row, n] += factor * source[row, n]


@kernel()
def _turn(lines: Array, rows: Array, order: IntArray, first: int, to_lines: bool) -> None:
    """Transpose complex numbers between a block of `rows`, from row `first`, and `lines`."""
    one = np.uint64(1)
    for line in range(len(order)):
        column = np.uint64(2 * order[line])
        for row in range(len(rows)):
            at = np.uint64(2 * (first + row))
            if to_lines:
                lines[line, at], lines[line, at + one] = rows[row, column], rows[row, column + one]
            else:
                rows[row, column], rows[row, column + one] = lines[line, at], lines[line, at + one]


@kernel()
def _multiply_pairs(
    out: Array, source: Array, gains: Array, opposite: IntArray, first: int
) -> None:
    """Z′(k) = α Z(k) + iβ Z̄(−k), for the lines from `first`."""
    height = gains.shape[2]
    for line in range(len(out)):
        alpha, beta, row = gains[0, first + line], gains[1, first + line], out[line]
        here, there = source[line], source[opposite[first + line] - first]
        row[0] = alpha[0] * here[0] + beta[0] * there[1]
        row[1] = alpha[0] * here[1] + beta[0] * there[0]
        for n in range(height - 1):
            ky, back = n + 1, np.uint64(2 * (height - 1 - n))
            row[2 * ky] = alpha[ky] * here[2 * ky] + beta[ky] * there[back + np.uint64(1)]
            row[2 * ky + 1] = alpha[ky] * here[2 * ky + 1] + beta[ky] * there[back]
