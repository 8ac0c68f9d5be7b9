"""Puts a state's cells in their places in a file's arrays. Absent cells stay NaN."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from hpcda.space.state import Space
from hpcda.space.tiles import expand
from hpcda.space.variable import Box, Variable, slabs
from hpcda.types import Array, IntArray

_SLAB = 2**20  # the most numbers that are held of a file's array


class Slab(NamedTuple):
    """A `box` of a variable's field `name` at the first time, with NaN where no cell exists.

    The first slab of a field sets the file's chunks, so that others like it fill whole ones.
    """

    name: str
    variable: Variable
    box: Box
    values: Array


class _Box(NamedTuple):
    """Where some of a variable's cells go: `cells` of the values, into `sides` of its array."""

    number: int
    variable: Variable
    cells: slice
    sides: tuple[slice, ...]
    #: Their flat indices within the sides; None if they fill them.
    inside: IntArray | None


class FieldWriter:
    """Writes whole states, or the tiles of them, one after another."""

    def __init__(self, space: Space, dataset: Callable[[str, Variable, np.dtype], Any]) -> None:
        """`dataset(name, variable, type)` finds or makes the file's array for that variable."""
        self._space, self._dataset = space, dataset
        self._runs: IntArray | None = None
        self._boxes: list[_Box] = []

    def write(
        self, name: str, start: tuple[int, ...], values: Array, runs: IntArray | None
    ) -> None:
        """`values` has an axis for each of the indices `start`, and then the cells in `runs`."""
        values = values.reshape(*values.shape[: len(start)], -1)
        runs = np.array([[0, self._space.state_size]]) if runs is None else runs
        if self._runs is None or not np.array_equal(runs, self._runs):
            self._runs, self._boxes = runs, list(self._plan(runs))
        for number, variable, cells, sides, inside in self._boxes:
            dataset = self._dataset(name, variable, values.dtype)
            field = (number,) if self._space.rectangle and self._space.names else ()
            shape = [side.stop - side.start for side in sides]
            for rows in slabs(values.shape[:-1], max(_SLAB // math.prod(shape), 1)):
                part = values[(*rows, cells)]
                moved = (slice(i + r.start, i + r.stop) for i, r in zip(start, rows, strict=True))
                where = (*moved, *field, *sides)
                if inside is None:
                    block = part.reshape((*part.shape[:-1], *shape))
                else:
                    block = np.array(dataset[where])
                    block.reshape(*part.shape[:-1], -1)[..., inside] = part
                dataset[where] = block

    def _plan(self, runs: IntArray) -> Iterator[_Box]:
        """A box round the cells in each slab of each variable."""
        cells = expand(runs)
        offsets = np.searchsorted(cells, self._space.offsets)
        for number, (variable, part) in enumerate(self._space.parts(offsets)):
            elements = variable.elements(cells[part] - self._space.offsets[number])
            first = low = 0
            for slab in slabs(variable.shape, _SLAB):
                size = math.prod(side.stop - side.start for side in slab)
                first += size
                high = int(np.searchsorted(elements, first))
                mine = slice(part.start + low, part.start + high)
                if high - low == size:
                    yield _Box(number, variable, mine, slab, None)
                elif high > low:
                    yield _Box(number, variable, mine, *_round(variable, elements[low:high]))
                low = high


def _round(variable: Variable, elements: IntArray) -> tuple[tuple[slice, ...], IntArray | None]:
    """The `sides` and the `inside` of the smallest box that holds some elements."""
    sides, inside, size = [], np.zeros(len(elements), np.int64), 1
    for dim in variable.dims:
        along = variable.along(dim, elements)
        low, high = int(along.min()), int(along.max()) + 1
        sides.append(slice(low, high))
        inside, size = inside * (high - low) + along - low, size * (high - low)
    return tuple(sides), None if size == len(inside) else inside.astype(np.int32)
