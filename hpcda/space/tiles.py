"""Cuts a state into tiles: compact patches of whole columns, with about equal work in each."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from hpcda.space.state import Space
from hpcda.space.surface import Surface
from hpcda.types import Array, IntArray

_TRANSFORM = 10  # a column's transform costs about as much as applying it to so many cells

#: A tile's share of a surface: a slice along each dimension of a grid, or a mesh's columns.
Patch = tuple[slice, ...] | IntArray


class Tiling:
    """Which of `count` tiles holds each cell. It depends on the space and the count alone.

    A tile keeps its cells in a member's order. They are listed as runs of consecutive cells, so
    that the plan stays far smaller than a member.
    """

    def __init__(self, space: Space, count: int) -> None:
        self.space, self.count = space, count
        #: For each tile, the first cell and the length of each run, `(runs, 2)`.
        self.runs = [np.array([[0, space.state_size]])]
        if count > 1:
            patches = {surface: _cut(space, surface, count) for surface in space.surfaces}
            self.runs = [
                self._runs({surface: cut[tile] for surface, cut in patches.items()})
                for tile in range(count)
            ]
        self.sizes = [int(runs[:, 1].sum()) for runs in self.runs]

    def cells(self, tile: int) -> IntArray:
        """A tile's cells, by their numbers in a member."""
        return expand(self.runs[tile])

    def offsets(self, tile: int) -> IntArray:
        """As `Space.offsets`, within a tile."""
        first, length = self.runs[tile].T
        return np.clip(self.space.offsets[:, None] - first, 0, length).sum(axis=1)

    def locate(self, cells: IntArray) -> tuple[IntArray, IntArray]:
        """The tile that holds each of a member's `cells`, and its position there."""
        first, tile, position = self._index
        run = np.searchsorted(first, cells, "right") - 1
        return tile[run], position[run] + (cells - first[run])

    @cached_property
    def _index(self) -> tuple[IntArray, IntArray, IntArray]:
        """Of all runs, ascending: the first cell, the tile, and that cell's position there."""
        first = np.concatenate([runs[:, 0] for runs in self.runs])
        tile = np.arange(self.count).repeat([len(runs) for runs in self.runs])
        position = np.concatenate([np.cumsum(runs[:, 1]) - runs[:, 1] for runs in self.runs])
        order = np.argsort(first)
        return first[order], tile[order], position[order]

    def _runs(self, patches: dict[Surface, Patch]) -> IntArray:
        columns = {surface: _columns(surface, patch) for surface, patch in patches.items()}
        runs = []
        for variable, part in self.space.parts():
            cells = variable.cells(variable.in_columns(columns[variable.surface]))
            runs.append(runs_of(cells[cells >= 0] + part.start))
        return np.concatenate(runs)


def runs_of(cells: IntArray) -> IntArray:
    """Ascending numbers as runs of consecutive ones: each one's first and its length."""
    starts = np.flatnonzero(np.diff(cells, prepend=-2) != 1)
    return np.stack([cells[starts], np.diff(starts, append=len(cells))], axis=1)


def expand(runs: IntArray) -> IntArray:
    """The numbers in some runs: the inverse of `runs_of`."""
    first, length = runs.T
    return np.arange(length.sum()) + np.repeat(first - (np.cumsum(length) - length), length)


def _cut(space: Space, surface: Surface, count: int) -> list[Patch]:
    """Bisect again and again, across the longest side, where the work divides as the tiles do."""
    cells = sum((one.depths() for one in space.variables if one.surface is surface), np.array(0))
    work = np.broadcast_to(cells + _TRANSFORM * (cells > 0), surface.shape)
    if surface.is_mesh:
        columns = np.flatnonzero(work)
        return list(_cut_mesh(surface.positions(columns), work[columns], columns, count))
    if not surface.shape:
        return [np.zeros(int(tile == 0), np.int64) for tile in range(count)]
    return list(_cut_grid(work, tuple(slice(0, size) for size in surface.shape), count))


def _cut_grid(work: Array, box: tuple[slice, ...], count: int) -> Iterator[Patch]:
    if count == 1:
        yield box
        return
    inside = work[box]
    axis = int(np.argmax(inside.shape))
    totals = inside.sum(axis=tuple(other for other in range(work.ndim) if other != axis))
    edge = box[axis].start + _divide(totals, count)
    sides = slice(box[axis].start, edge), slice(edge, box[axis].stop)
    for side, share in zip(sides, _shares(count), strict=True):
        yield from _cut_grid(work, (*box[:axis], side, *box[axis + 1 :]), share)


def _cut_mesh(positions: Array, work: Array, columns: IntArray, count: int) -> Iterator[Patch]:
    if count == 1 or not len(columns):
        yield from [np.sort(columns)] * count
        return
    order = np.argsort(positions[:, np.argmax(np.ptp(positions, axis=0))], kind="stable")
    sides = np.split(order, [_divide(work[order], count)])
    for side, share in zip(sides, _shares(count), strict=True):
        yield from _cut_mesh(positions[side], work[side], columns[side], share)


def _shares(count: int) -> tuple[int, int]:
    return count - count // 2, count // 2


def _divide(work: Array, count: int) -> int:
    """How many of these slices go to the first of `count` tiles' two shares."""
    before = np.concatenate([[0], np.cumsum(work)])
    misses = np.abs(before * count - before[-1] * _shares(count)[0])
    return len(work) - int(np.argmin(misses[::-1]))


def _columns(surface: Surface, patch: Patch) -> IntArray:
    if not isinstance(patch, tuple):
        return patch
    columns = np.zeros(1, np.int64)
    for side, size in zip(patch, surface.shape, strict=True):
        columns = (columns[:, None] * size + np.arange(side.start, side.stop)).ravel()
    return columns
