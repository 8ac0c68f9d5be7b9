"""Which places lie within reach of which, by a list of cells: no all-pairs search."""

import itertools
from dataclasses import dataclass

import numpy as np

from hpcda.numerics.grid import Grid
from hpcda.numerics.jit import kernel
from hpcda.types import Array, IntArray


@dataclass(frozen=True)
class Neighbours:
    """Centre i has the neighbours `index[start[i]:start[i + 1]]`, at those `distance`s."""

    start: IntArray
    index: Array
    distance: Array


class CellList:
    """`places`, `(m, axes)`, sorted into cells that are at least `reach` wide.

    The cells depend on the grid and the reach alone. So a centre meets its neighbours in the
    same order whichever other places and centres are present, and sums over them keep their bits.
    """

    def __init__(self, grid: Grid, places: Array, reach: float) -> None:
        self._reach = reach
        self._extent = np.array(grid.shape, dtype=float)
        self._periodic = np.array(grid.periodic)
        self._counts = np.maximum(self._extent // max(reach, 1), 1).astype(np.int64)
        # With fewer than three cells round an axis, left and right would be the same cell.
        self._counts[self._counts < 3] = 1
        moves = [(-1, 0, 1) if count > 1 else (0,) for count in self._counts]
        self._moves = np.array(list(itertools.product(*moves)))
        places = self._wrapped(places)
        cells = np.ravel_multi_index(tuple(self._cells(places).T), tuple(self._counts))
        self._order = np.argsort(cells, kind="stable").astype(np.int32)
        self._places = places[self._order]
        self._first = np.searchsorted(cells[self._order], np.arange(self._counts.prod() + 1))

    def _wrapped(self, places: Array) -> Array:
        return np.where(self._periodic, places % self._extent, places)

    def _cells(self, places: Array) -> IntArray:
        cells = (places * (self._counts / self._extent)).astype(np.int64)
        return np.clip(cells, 0, self._counts - 1)

    def around(self, centres: Array) -> Neighbours:
        """The places nearer than the reach to each of `centres`, `(k, axes)`."""
        centres = self._wrapped(centres)
        cells = self._cells(centres)[:, None] + self._moves
        inside = (self._periodic | ((cells >= 0) & (cells < self._counts))).all(axis=-1)
        flat = np.ravel_multi_index(tuple(np.moveaxis(cells, -1, 0)), tuple(self._counts), "wrap")
        begin = self._first[flat]
        end = np.where(inside, self._first[flat + 1], begin)
        period = np.where(self._periodic, self._extent, np.inf)
        start = np.zeros(len(centres) + 1, dtype=np.int64)
        candidates = (end - begin).sum()
        index, squares = np.empty(candidates, dtype=np.int32), np.empty(candidates)
        _scan(centres, self._places, period, self._reach**2, begin, end, start, index, squares)
        return Neighbours(start, self._order[index[: start[-1]]], np.sqrt(squares[: start[-1]]))


@kernel()
def _scan(
    centres: Array,
    places: Array,
    period: Array,
    limit: float,
    begin: IntArray,
    end: IntArray,
    start: IntArray,
    index: Array,
    squares: Array,
) -> None:
    found = 0
    for centre in range(len(centres)):
        for cell in range(begin.shape[1]):
            for place in range(begin[centre, cell], end[centre, cell]):
                square = 0.0
                for axis in range(len(period)):
                    gap = abs(places[place, axis] - centres[centre, axis])
                    square += min(gap, period[axis] - gap) ** 2
                # Writing first and keeping afterwards avoids a branch that can't be predicted.
                index[found], squares[found] = place, square
                found += square < limit
        start[centre + 1] = found


def near_slab(grid: Grid, places: Array, low: float, high: float, reach: float) -> IntArray:
    """The indices of the `places` within `reach` of `low` to `high` along the first axis."""
    gap = np.abs(places[:, 0] - (low + high) / 2)
    if grid.periodic[0]:
        gap %= grid.shape[0]
        gap = np.minimum(gap, grid.shape[0] - gap)
    # The extra point keeps rounding from losing a place at the very edge.
    return np.flatnonzero(gap < (high - low) / 2 + reach + 1)
