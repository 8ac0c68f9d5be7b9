"""Results that are saved but not yet in `results.nc`: one file for each rank that has any.

A part's name is FIRST-END-RANK-COUNT-CRC.h5: its cycles, its writer, how many ranks wrote a
part of those cycles, and its checksum. So a part that is missing or altered is always noticed.
Format 1 may lack the last two, and holds whole fields where format 2 holds a tile and its runs.
"""

import contextlib
import re
import zlib
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote, unquote

import numpy as np

from hpcda.errors import RunError
from hpcda.files.journal import Journal, Piece
from hpcda.files.sharing import cross_check, refresh
from hpcda.files.variables import is_tiled
from hpcda.files.writing import pack, unpack, write_atomically, writing
from hpcda.parallel.communicator import Communicator

_NAME = re.compile(r"(\d+)-(\d+)-\d+(?:-(\d+)-([0-9a-f]{8}))?\.h5")
_RUNS = "runs"


class _Part(NamedTuple):
    path: Path
    first: int
    end: int
    writers: int
    crc: int | None


class Parts:
    """The saved parts of all ranks' journals. Only `save` is collective."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def save(self, journal: Journal, cycles: int, comm: Communicator) -> None:
        """Write and check what each rank's journal holds, which ends when `cycles` are done."""
        arrays = {
            " ".join(map(str, (quote(p.name, safe=""), *p.start))): p.values for p in journal.held()
        }
        if arrays and journal.runs is not None:
            arrays[_RUNS] = journal.runs
        writers, mine = int(comm.sum(np.array([float(bool(arrays))]))[0]), {}
        if writers:
            comm.on_root(self._make)
            with comm.together():
                if arrays:
                    content = pack(arrays)
                    crc = zlib.crc32(content)
                    name = f"{journal.first:09d}-{cycles:09d}-{comm.rank}-{writers}-{crc:08x}.h5"
                    refresh(self.folder)
                    write_atomically(self.folder / name, content)
                    mine[name] = crc
                    del content
            cross_check(comm, self.folder, mine)
        journal.restart(cycles)

    def reach(self, cycles: int) -> int:
        """How many cycles there are without a gap, if the first `cycles` are stored elsewhere."""
        spans = defaultdict(list)
        for part in self._found():
            spans[part.first, part.end].append(part)
        for (first, end), parts in spans.items():
            if first <= cycles and len(parts) >= parts[0].writers:
                cycles = max(cycles, end)
        return cycles

    def keep_between(self, stored: int, cycles: int) -> None:
        """Remove the parts of the first `stored` cycles, and all that go beyond `cycles`."""
        for part in self._found():
            if not stored < part.end <= cycles or part.first == cycles:
                part.path.unlink()

    def pieces(self) -> Iterator[Piece]:
        """All that the parts hold, oldest first."""
        for part in self._found():
            try:
                content = part.path.read_bytes()
                if part.crc not in (None, zlib.crc32(content)):
                    raise OSError("it is cut short or altered")
                arrays = unpack(content)
            except (OSError, KeyError) as error:
                raise RunError(
                    f"{part.path} is damaged, so the results have a gap ({error})."
                ) from None
            del content
            runs = arrays.pop(_RUNS, None)
            for label, values in arrays.items():
                name, *start = label.split(" ")
                yield Piece(
                    unquote(name), tuple(map(int, start)), values, runs if is_tiled(name) else None
                )

    def remove(self) -> None:
        """Remove every part. The folder stays, since other hosts may remember it."""
        self.keep_between(0, 0)

    def remove_folder(self) -> None:
        """At a job's end, remove the folder if it is empty."""
        with contextlib.suppress(OSError):
            self.folder.rmdir()

    def _make(self) -> None:
        with writing(self.folder):
            self.folder.mkdir(exist_ok=True)

    def _found(self) -> list[_Part]:
        refresh(self.folder)
        names = ((path, _NAME.fullmatch(path.name)) for path in sorted(self.folder.glob("*.h5")))
        return [
            _Part(path, int(n[1]), int(n[2]), int(n[3] or 1), int(n[4], 16) if n[4] else None)
            for path, n in names
            if n
        ]
