"""Puts a state's cells in their places in a file's arrays. Absent cells stay NaN."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from hpcda.space.state import Space
from hpcda.space.tiles import expand
from hpcda.space.variable import Variable
from hpcda.types import Array, IntArray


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
        leading = values.shape[: len(start)]
        values = values.reshape(*leading, -1)
        rows = tuple(
            slice(first, first + count) for first, count in zip(start, leading, strict=True)
        )
        runs = np.array([[0, self._space.state_size]]) if runs is None else runs
        if self._runs is None or not np.array_equal(runs, self._runs):
            self._runs, self._boxes = runs, list(self._plan(runs))
        for number, variable, cells, sides, inside in self._boxes:
            dataset = self._dataset(name, variable, values.dtype)
            field = (number,) if self._space.rectangle and self._space.names else ()
            where = (*rows, *field, *sides)
            if inside is None:
                block = values[..., cells].reshape(*leading, *(s.stop - s.start for s in sides))
            else:
                block = np.array(dataset[where])
                block.reshape(*leading, -1)[..., inside] = values[..., cells]
            dataset[where] = block

    def _plan(self, runs: IntArray) -> Iterator[_Box]:
        whole = runs[:, 1].sum() == self._space.state_size
        cells = np.zeros(0, np.int64) if whole else expand(runs)
        offsets = self._space.offsets if whole else np.searchsorted(cells, self._space.offsets)
        for number, (variable, part) in enumerate(self._space.parts(offsets)):
            if whole:
                inside = None if variable.present is None else np.flatnonzero(variable.present)
                yield _Box(
                    number, variable, part, tuple(slice(0, n) for n in variable.shape), inside
                )
            elif part.stop > part.start:
                elements = variable.elements(cells[part] - self._space.offsets[number])
                sides, inside, size = [], np.zeros(len(elements), np.int64), 1
                for dim in variable.dims:
                    along = variable.along(dim, elements)
                    low, high = int(along.min()), int(along.max()) + 1
                    sides.append(slice(low, high))
                    inside, size = inside * (high - low) + along - low, size * (high - low)
                yield _Box(
                    number, variable, part, tuple(sides), None if size == len(inside) else inside
                )
