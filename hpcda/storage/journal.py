"""Results as they are made: held in memory, then saved in parts that are never rewritten."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcda.errors import RunError
from hpcda.storage.files import pack, unpack, write_atomically
from hpcda.types import Array

_HELD_LIMIT = 2**24  # bytes


class Piece(NamedTuple):
    """Values of one variable, from the indices `start` on along its leading axes."""

    name: str
    start: tuple[int, ...]
    values: Array


@dataclass
class _Stretch:
    start: int
    end: int
    chunks: list[Any] = field(default_factory=list)
    row_size: int = 0  # bytes


class Journal:
    """One rank's pieces from cycle `first` on. With no `folder`, they all stay in memory."""

    def __init__(self, folder: Path | None, rank: int, first: int = 0) -> None:
        self.folder, self._rank, self._first = folder, rank, first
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
                    yield Piece(name, (start,), np.array(values))
                    values = []
                start = start if values else first
                values += column
            yield Piece(name, (start,), np.array(values))
        for name, stretches in self._stretches.items():
            for stretch in stretches:
                yield Piece(name, (stretch.start,), np.concatenate(stretch.chunks))
        yield from self._pieces

    def save(self, cycles: int) -> None:
        """Write what is held, which ends when `cycles` are done, as one part."""
        if self.folder is None:
            return
        if self._held:
            arrays = {" ".join(map(str, (p.name, *p.start))): p.values for p in self.held()}
            name = f"{self._first:09d}-{cycles:09d}-{self._rank}.h5"
            write_atomically(self.folder / name, pack(arrays))
        self._stretches, self._tables, self._pieces = {}, {}, []
        self._held, self._first = 0, cycles


class Parts:
    """The saved parts of all ranks' journals."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def _spans(self) -> Iterator[tuple[int, int, Path]]:
        for path in sorted(self.folder.glob("[0-9]*-[0-9]*-[0-9]*.h5")):
            first, end, _ = path.stem.split("-")
            yield int(first), int(end), path

    def reach(self, cycles: int) -> int:
        """How many cycles there are without a gap, if the first `cycles` are stored elsewhere."""
        for first, end, _ in self._spans():
            if first <= cycles:
                cycles = max(cycles, end)
        return cycles

    def drop_after(self, cycles: int) -> None:
        for path in self.folder.glob(".*.h5.partial"):  # of a job that was killed
            path.unlink()
        for first, end, path in self._spans():
            if end > cycles or first == cycles:
                path.unlink()

    def pieces(self) -> Iterator[Piece]:
        for _, _, path in self._spans():
            try:
                arrays = unpack(path.read_bytes())
            except (OSError, KeyError) as error:
                raise RunError(f"{path} is damaged, so the results have a gap ({error}).") from None
            for label, values in arrays.items():
                name, *start = label.split(" ")
                yield Piece(name, tuple(map(int, start)), values)

    def remove(self) -> None:
        self.drop_after(0)
        with contextlib.suppress(OSError):  # it holds something else, or was never made
            self.folder.rmdir()
