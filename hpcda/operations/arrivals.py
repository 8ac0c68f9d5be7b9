"""Finds and reads one window's observations. For one rank to do: files come and go."""

from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

import numpy as np

from hpcda.errors import InputError
from hpcda.experiment.assembly import System
from hpcda.observations.readers import read_observations
from hpcda.observations.records import Records
from hpcda.operations.patterns import Pattern
from hpcda.operations.schedule import Schedule


class WindowRefused(InputError):
    """A window's files are malformed or missing. All ranks learn of it at the same point."""


@dataclass(frozen=True)
class Arrival:
    records: Records
    #: The files that the window should have had.
    missing: list[str]
    #: How many of the files' rows no window will use: they came too late, or in the wrong file.
    strays: int
    #: For each file, the number of its rows up to the window's end.
    seen: dict[str, int]
    #: What the user should know about the files.
    warnings: tuple[str, ...] = ()


class Arrivals:
    """A window reads the files named for any time from its start to its end, both included.

    So a file may be named for the start, the middle or the end of the period that it covers.
    Only the rows' own times decide which window they belong to.
    """

    def __init__(self, system: System, schedule: Schedule) -> None:
        self._system, self._schedule = system, schedule
        self._read: dict[tuple[Path, int, int], Records] = {}

    def missing(self, window: int) -> list[str]:
        """Those names for the window's end that have no file."""
        ends = {pattern: self._names(pattern, window)[-1] for pattern in self._schedule.patterns}
        return [str(pattern.folder / end) for pattern, end in ends.items() if not pattern.find(end)]

    def read(self, window: int, seen_before: dict[str, int]) -> Arrival:
        missing, last = self.missing(window), window * self._schedule.steps
        first = last - self._schedule.steps + 1 if window > 1 else 0
        earlier, self._read = self._read, {}
        useful: dict[Path, Records] = {}
        seen, strays = {}, 0
        for path, (name, read_again) in self._files(window).items():
            status = path.stat()
            key = (path, status.st_mtime_ns, status.st_size)
            paths = [path] if status.st_size else []  # an empty file says "nothing to report"
            records = self._read[key] = earlier[key] if key in earlier else self._records(paths)
            low, high = np.searchsorted(records.step, [first, last + 1]).tolist()
            seen[name] = high
            strays += max(low - seen_before.get(name, 0), 0)
            strays += 0 if read_again else len(records) - high
            if high > low:
                useful[path] = records
        # Several files are read once more, together, so that rows repeated among them are found.
        records = next(iter(useful.values())) if len(useful) == 1 else self._records(list(useful))
        inside = slice(*np.searchsorted(records.step, [first, last + 1]))
        return Arrival(records[inside], missing, strays, seen)

    def _records(self, paths: list[Path]) -> Records:
        options, dynamics = self._system.settings.observations, self._system.dynamics
        try:
            return read_observations(paths, options, dynamics.grid, dynamics.clock)
        except InputError as error:
            raise WindowRefused(str(error)) from None

    def _files(self, window: int) -> dict[Path, tuple[str, bool]]:
        """Each file's name, and whether the next window will read it too."""
        files = {}
        for pattern in self._schedule.patterns:
            names = self._names(pattern, window)
            for name in names:
                for found in pattern.find(name):
                    again = name == names[-1] and not pattern.numbered
                    files[(pattern.folder / found).resolve()] = (found, again)
        return files

    def _names(self, pattern: Pattern, window: int) -> list[str]:
        if not pattern.unit:
            return [pattern.name(window, None)]
        schedule, unit = self._schedule, timedelta(seconds=pattern.unit)
        start, end = (schedule.moment(k * schedule.steps) for k in (window - 1, window))
        moments = [*(start + i * unit for i in range((end - start) // unit + 1)), end]
        return list(dict.fromkeys(pattern.name(window, moment) for moment in moments))
