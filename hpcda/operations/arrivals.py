"""Finds and reads one window's observations. For one rank to do: files come and go."""

from dataclasses import dataclass, replace
from datetime import timedelta
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hpcda.errors import InputError
from hpcda.experiment.assembly import System
from hpcda.files.in_memory import InMemory, Source
from hpcda.files.readers.ordering import rounded
from hpcda.observations.records import Fate, Origins, Records
from hpcda.operations.patterns import Pattern
from hpcda.operations.schedule import Schedule
from hpcda.types import Array

if TYPE_CHECKING:
    from hpcda.files.readers.reading import Part, Reading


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
    origins: Origins | None = None


class _Sorted(NamedTuple):
    """A file's rows in the order of their times, with their fractional and their whole steps."""

    part: "Part"
    moments: Array
    steps: Array


_Version = tuple[Source, int, int]  # a file, its time of change and its size


def _version(source: Source) -> _Version:
    if isinstance(source, InMemory):
        return source, 0, 1
    status = source.stat()
    return source, status.st_mtime_ns, status.st_size


class Arrivals:
    """A window reads the files named for any time from its start to its end, both included.

    So a file may be named for the start, the middle or the end of the period that it covers.
    Only the rows' own steps decide which window they belong to. Times are rounded to steps, so
    some of a window's rows may lie in its neighbours' files, and it looks there too.
    """

    def __init__(self, system: System, schedule: Schedule) -> None:
        self._system, self._schedule = system, schedule
        self._parts: dict[_Version, _Sorted] = {}

    def missing(self, window: int) -> list[str]:
        """Those names for the window's end that have no file."""
        ends = {pattern: self._names(pattern, window)[-1] for pattern in self._schedule.patterns}
        return [str(pattern.folder / end) for pattern, end in ends.items() if not pattern.find(end)]

    def read(self, window: int, seen_before: dict[str, int]) -> Arrival:
        try:
            return self._read(window, seen_before)
        except InputError as error:
            raise WindowRefused(str(error)) from None

    def preview(self, most: int) -> "tuple[Reading, int]":
        """The first and last of the files that are there now, `most` in all; and how many are not
        read. A bad file draws a warning, since its window may be closed, unless all are bad."""
        from hpcda.files.readers.reading import merge, name_warnings

        options, dynamics = self._system.settings.observations, self._system.dynamics
        found = {path: None for pattern in self._schedule.patterns for path in pattern.existing()}
        paths = [path for path in found if _version(path)[2]]
        unread = max(len(paths) - most, 0)
        del paths[most // 2 : most // 2 + unread]
        parts, refusals = [], []
        for path in paths:
            try:
                parts.append(self._part(path))
            except InputError as error:
                refusals.append(str(error))
        if refusals and not parts:
            raise InputError(refusals[0])
        reading = merge(parts, options, dynamics.grid, dynamics.clock)
        names = name_warnings([part.offers for part in parts], options, complete=False)
        warnings = (*refusals, *names, *reading.warnings, *reading.rounding())
        return replace(reading, warnings=warnings), unread

    def _read(self, window: int, seen_before: dict[str, int]) -> Arrival:
        from hpcda.files.readers.reading import name_warnings

        missing, last = self.missing(window), window * self._schedule.steps
        first = last - self._schedule.steps + 1 if window > 1 else 0
        own = self._files(window)
        neighbours = self._files(window + 1) | (self._files(0) if window == 1 else {})
        earlier, self._parts = self._parts, {}
        seen, strays, parts, tardy = {}, 0, [], []
        # Files that were read before come first: a row that a new one repeats is the duplicate.
        files = sorted((own | neighbours | own).items(), key=lambda f: f[1][0] not in seen_before)
        for path, (name, read_again) in files:
            found = self._sorted(path, earlier, required=path in own)
            if found is None:
                continue
            part, moments, steps = found
            edge, low, high = np.searchsorted(steps, [first - 1, first, last + 1]).tolist()
            if path not in own and high == low:
                continue
            seen[name] = high
            new = max(low - seen_before.get(name, 0), 0) if path in own else 0
            # These lie after the window's start, but their step was the last window's end.
            just_after = int(np.count_nonzero(moments[edge:low] > first - 1))
            tardy.append(min(new, just_after) if window > 1 else 0)
            parts.append(part[edge:high])
            strays += new - tardy[-1]
            strays += len(steps) - high if path in own and not read_again else 0
        reading, moved = self._inside(parts, tardy, first, last)
        options = self._system.settings.observations
        warnings = name_warnings([part.offers for part in parts], options, complete=False)
        if moved:
            warnings.append(
                "observations that lie within half a step after a window's end arrived after it "
                "was closed, and are used one step late."
            )
        warnings += [*reading.warnings, *reading.rounding()]
        return Arrival(reading.records, missing, strays, seen, tuple(warnings), reading.origins)

    def _inside(
        self, parts: "list[Part]", tardy: list[int], first: int, last: int
    ) -> "tuple[Reading, bool]":
        """The rows from step `first` to `last`, and whether some had to be moved there.

        Of each part's rows at the step before, the latest `tardy` ones go to the `first`.
        """
        from hpcda.files.readers.reading import merge

        options, dynamics = self._system.settings.observations, self._system.dynamics
        reading = merge(parts, options, dynamics.grid, dynamics.clock)
        low, high = np.searchsorted(reading.records.step, [first, last + 1])
        rows: list[Array] = []
        for file in np.flatnonzero(tardy):
            before = (reading.records.step == first - 1) & (reading.origins.file == file)
            found = np.flatnonzero(before & (reading.offsets > 0))
            rows.append(found[np.argsort(reading.offsets[found], kind="stable")[-tardy[file] :]])
        if not rows:
            return reading[low:high], False
        late = np.sort(np.concatenate(rows))
        reading = reading[np.append(late, np.arange(low, high))]
        steps = np.maximum(reading.records.step, first)
        offsets = reading.offsets - (steps - reading.records.step)
        used = bool((reading.records.fate[: len(late)] <= Fate.EVALUATED).any())
        return replace(reading, records=replace(reading.records, step=steps), offsets=offsets), used

    def _sorted(
        self, path: Source, earlier: dict[_Version, _Sorted], required: bool
    ) -> _Sorted | None:
        """A file's rows; None if it is empty, which says "nothing to report".

        A file that is not `required` is passed over if it is bad: its own window will say so.
        """
        try:
            key = _version(path)
            if key in earlier:
                return self._parts.setdefault(key, earlier[key])
            if key[2]:
                part = self._part(path)
                moments, steps = rounded(part.rows.step)
                moments = np.where(np.isnan(moments), steps, moments)
                order = np.argsort(moments, kind="stable")
                part = replace(part, rows=replace(part.rows, step=moments))[order]
                return self._parts.setdefault(key, _Sorted(part, moments[order], steps[order]))
        except (InputError, OSError) as error:
            if required:
                raise InputError(str(error)) from None
        return None

    def _part(self, path: Source) -> "Part":
        from hpcda.files.readers.reading import read_part

        options, dynamics = self._system.settings.observations, self._system.dynamics
        members = self._system.ready_made_members
        return read_part(path, options, dynamics.grid, dynamics.clock, members=members)

    def _files(self, window: int) -> dict[Source, tuple[str, bool]]:
        """Each file's name, and whether the next window will read it too."""
        files = {}
        for pattern in self._schedule.patterns:
            names = self._names(pattern, window)
            for name in names:
                for found in pattern.find(name):
                    again = name == names[-1] and not pattern.numbered
                    files[pattern.data or (pattern.folder / found).resolve()] = (found, again)
        return files

    def _names(self, pattern: Pattern, window: int) -> list[str]:
        if not pattern.unit:
            return [pattern.name(window, None)]
        schedule, unit = self._schedule, timedelta(seconds=pattern.unit)
        start, end = (schedule.moment(k * schedule.steps) for k in (window - 1, window))
        moments = [*(start + i * unit for i in range((end - start) // unit + 1)), end]
        return list(dict.fromkeys(pattern.name(window, moment) for moment in moments))
