"""Results as they are made, held in memory until they are saved as a part."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hpcda.files.variables import is_tiled
from hpcda.types import Array, IntArray

_HELD_LIMIT = 2**24  # bytes


class Piece(NamedTuple):
    """Values of one variable, from the indices `start` on along its leading axes.

    For a field, the last axis holds a state's cells: those in `runs`, or else all of them.
    """

    name: str
    start: tuple[int, ...]
    values: Array
    runs: IntArray | None = None


@dataclass
class _Stretch:
    start: int
    end: int
    chunks: list[Any] = field(default_factory=list)
    row_size: int = 0  # bytes


class Journal:
    """One rank's pieces from cycle `first` on. Its fields cover the cells in `runs`."""

    def __init__(self, first: int = 0, runs: IntArray | None = None) -> None:
        self.first, self.runs = first, runs
        self._stretches: dict[str, list[_Stretch]] = {}
        self._tables: dict[tuple[str, ...], list[_Stretch]] = {}
        self._pieces: list[Piece] = []
        self._held = 0

    @property
    def full(self) -> bool:
        return self._held > _HELD_LIMIT

    def extend(self, name: str, start: int, rows: Array | list[float]) -> None:
        """Rows of a variable along its first axis. Later ones replace earlier ones."""
        stretches = self._stretches.setdefault(name, [])
        if not stretches or stretches[-1].end != start:
            stretches.append(_Stretch(start, start))
        stretches[-1].chunks.append(rows)
        stretches[-1].end += len(rows)
        self._held += 100 + getattr(rows, "nbytes", 0)

    def append(self, index: int, row: dict[str, Any]) -> None:
        """One row of several variables. Rows with the same names are kept together: it is quick."""
        stretches = self._tables.setdefault(tuple(row), [])
        if not stretches or stretches[-1].end != index:
            size = sum(40 + getattr(value, "nbytes", 0) for value in row.values())
            stretches.append(_Stretch(index, index, row_size=size))
        stretch = stretches[-1]
        stretch.chunks.append(tuple(row.values()))
        stretch.end += 1
        self._held += stretch.row_size

    def add(self, piece: Piece) -> None:
        self._pieces.append(piece)
        self._held += piece.values.nbytes

    def held(self) -> Iterator[Piece]:
        # A variable can be in several tables, and in a run of cycles; one piece holds that run.
        runs: dict[str, list[tuple[int, tuple[Any, ...]]]] = {}
        for names, stretches in self._tables.items():
            for stretch in stretches:
                for name, column in zip(names, zip(*stretch.chunks, strict=True), strict=True):
                    runs.setdefault(name, []).append((stretch.start, column))
        for name, columns in runs.items():
            start, values = 0, list[Any]()
            for first, column in sorted(columns, key=lambda run: run[0]):
                if values and first != start + len(values):
                    yield self._piece(name, start, values)
                    values = []
                start = start if values else first
                values += column
            yield self._piece(name, start, values)
        for name, stretches in self._stretches.items():
            for stretch in stretches:
                yield Piece(name, (stretch.start,), np.concatenate(stretch.chunks))
        yield from self._pieces

    def _piece(self, name: str, start: int, rows: list[Any]) -> Piece:
        values = np.asarray(rows[0])[None] if len(rows) == 1 else np.array(rows)
        return Piece(name, (start,), values, self.runs if is_tiled(name) else None)

    def restart(self, cycles: int) -> None:
        """Forget what is held, which has been saved, and go on after so many `cycles`."""
        self._stretches, self._tables, self._pieces = {}, {}, []
        self._held, self.first = 0, cycles
