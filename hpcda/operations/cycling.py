"""`hpcda.cycle`: carry the run in a folder on to a given time, one window after another."""

import os
import time
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from hpcda.errors import CycleError, InputError
from hpcda.experiment.assembly import System
from hpcda.experiment.driver import assemble_on, holding, prepare_with, salvaging
from hpcda.experiment.result import Result
from hpcda.experiment.session import Progress, Session
from hpcda.experiment.starting import Start
from hpcda.files.folder import RunFolder
from hpcda.operations.arrivals import Arrival, Arrivals, WindowRefused
from hpcda.operations.patterns import patterns_of
from hpcda.operations.products import Products
from hpcda.operations.schedule import Schedule, Time
from hpcda.operations.windows import FileWindows, TwinWindows, Windows
from hpcda.parallel.communicator import connect
from hpcda.parallel.failure import guard
from hpcda.process import catching_signals, one_thread
from hpcda.settings.loading import Description, blaming, load
from hpcda.types import Array

_POLL = 0.5  # seconds
_MOST_WARNINGS = 10  # about files, in one call


def cycle(
    experiment: Description,
    out: str | os.PathLike[str],
    until: Time,
    comm: Any = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
) -> Result:
    """Run every window that ends by `until` and that the run in `out` still lacks.

    `until` is a date, or a model time if `start_time` is one. The other arguments are those of
    `hpcda.run`. `summary["cycling"]` says how far the run has come.
    """
    world = connect(comm)
    with guard(world) as watch, one_thread(), catching_signals():
        on_node = world.ranks_on_node()
        with world.together():
            loaded = load(experiment, overrides)
        system = assemble_on(world, loaded)
        with world.together():
            start, source = prepare_cycling(system, world.size, on_node)
        watch.configure(system.settings.checkpoint.peer_timeout, Path(out))
        last = world.on_root(lambda: source.schedule.last_window(until))  # "now" is read once
        folder = RunFolder(Path(out))
        session = Session(source.system, source, world, folder, "cycle")
        with holding(session):
            if not session.resume():
                world.on_root(lambda: _clear(folder))
                session.begin(start)
            with salvaging(session, CycleError, WindowRefused):
                stopped_by = _Cycler(session, source, folder).advance(last, progress)
            return session.finish(stopped_by)


def is_cycling(system: System) -> bool:
    """Whether the experiment is written for `hpcda cycle`."""
    with blaming(system.experiment.name):
        dated = any(pattern.unit or pattern.numbered for pattern in patterns_of(system))
    return dated or bool(system.settings.cycling)


def prepare_cycling(system: System, ranks: int, ranks_on_node: int) -> tuple[Start, Windows]:
    """Check all that can be checked before the observations arrive."""
    with blaming(system.experiment.name):
        if system.settings.observations.start_at_first:
            raise InputError("cycling needs a start_time, in place of observations.start_at_first.")
        schedule = Schedule(system)
        for pattern in schedule.patterns if schedule.missing == "continue" else ():
            if not pattern.root.is_dir():  # or a slip would pass for years without observations
                raise InputError(f"observations.file: there is no folder {pattern.root}.")
    cycling = {
        "window": schedule.label(schedule.steps),
        "leads": [schedule.label(lead) for lead in schedule.leads],
        "missing": schedule.missing,
        "wait": schedule.patience,
        "keep": schedule.keep,
    }
    system = replace(system, resolved=system.resolved | {"cycles": None, "cycling": cycling})

    def source_of(start: Start) -> Windows:
        if schedule.patterns:
            return FileWindows(system, schedule)
        return TwinWindows(system, schedule, start)

    return prepare_with(source_of, system, ranks, ranks_on_node)


class _Cycler:
    """A window is closed by the checkpoint after its products. Until then it can be redone."""

    def __init__(self, session: Session, source: Windows, folder: RunFolder) -> None:
        self.session, self.source, self.schedule = session, source, source.schedule
        self.products = Products(session, self.schedule, folder.path)
        self.arrivals = Arrivals(session.system, self.schedule)
        self.patience, self.warnings = self.schedule.patience, 0
        self.ledger: dict[str, Any] = session.extra.setdefault(
            "cycling",
            {
                "windows": 0,
                "time": self.schedule.end_of(0),
                "files_missing": 0,
                "observations_stray": 0,
                "files": {},
                "verification": {},
            },
        )

    def advance(self, last: int, progress: Progress | None) -> str | None:
        """Returns the reason, if it had to stop before the end of window `last`."""
        session, seconds = self.session, None
        for window in range(self.ledger["windows"] + 1, last + 1):
            stop = None if seconds is None else session.must_stop(seconds)
            if not stop and session.loop.cycles == self.source.cycles:
                session.checkpoint()
                stop = self._open(window)
            began = time.monotonic()
            if stop := stop or session.advance():
                return stop
            self._close(window)
            seconds = time.monotonic() - began
            if progress and session.comm.is_root:
                progress(window, last, session.loop.recorder.latest)
        return None

    def _open(self, window: int) -> str | None:
        session, comm, policy = self.session, self.session.comm, self.schedule.missing
        if isinstance(self.source, TwinWindows):
            self.source.open(window)
            return None
        assert isinstance(self.source, FileWindows)
        while (missing := comm.on_root(partial(self.arrivals.missing, window))) and self.patience:
            if stop := session.must_stop(_POLL):
                return stop
            time.sleep(min(_POLL, self.patience))
            self.patience = max(self.patience - _POLL, 0)
        end = self.schedule.end_of(window)
        if missing and policy == "wait":
            return f"the lack of {missing[0]}"
        if missing and policy == "fail":
            raise WindowRefused(
                f"the window that ends at {end} has no file {missing[0]}, and cycling.missing = "
                '"fail". Supply it, or an empty file, and run again.'
            )

        arrival, steps = comm.on_root(partial(self._read, self.source, window))
        if arrival.missing:
            self._warn(f"the window that ends at {end} goes on without {arrival.missing[0]}.")
        elif not len(steps):
            self._warn(f"the window that ends at {end} has no observations: it is a forecast.")
        for warning in arrival.warnings:
            self._warn(warning)
        if arrival.strays:
            self._warn(
                f"{arrival.strays} observations in the files of the window that ends at {end} are "
                "left out: their own windows are closed, or will not read those files."
            )
        counts = {"files_missing": len(arrival.missing), "observations_stray": arrival.strays}
        self.ledger |= {name: self.ledger[name] + count for name, count in counts.items()}
        self.ledger["files"] = arrival.seen
        session.loop.recorder.store(session.loop.cycles, counts)
        self.source.open(window, steps)
        return None

    def _read(self, source: FileWindows, window: int) -> tuple[Arrival, Array]:
        """Leave a window's observations with the source, and return what all ranks must know."""
        arrival = self.arrivals.read(window, self.ledger["files"])
        steps = source.hold(arrival.records, arrival.origins)
        return replace(arrival, records=arrival.records[:0], origins=None), steps

    def _close(self, window: int) -> None:
        loop = self.session.loop
        assert loop.delivery is not None
        row = {"window": float(window)}
        for lead, found in self.products.make(loop.delivery).items():
            row |= {f"lead_{lead}_{name}": score for name, score in found.items()}
            if loop.cycles > self.session.system.settings.burn_in:
                _average(self.ledger["verification"].setdefault(lead, {}), found)
        loop.recorder.store(loop.cycles - 1, row)
        self.ledger |= {"windows": window, "time": self.schedule.end_of(window)}

    def _warn(self, message: str) -> None:
        self.warnings += 1
        more = "more windows draw warnings. results.nc counts missing files and stray observations."
        self.session.warn(message if self.warnings <= _MOST_WARNINGS else more)


def _average(means: dict[str, dict[str, float]], found: Mapping[str, float]) -> None:
    for name, score in found.items():
        entry = means.setdefault(name, {"mean": 0.0, "windows": 0})
        entry["windows"] += 1
        entry["mean"] += (score - entry["mean"]) / entry["windows"]


def _clear(folder: RunFolder) -> None:
    """Without a checkpoint, only the remains of a first window that failed may be replaced."""
    if folder.holds_run() and folder.stored_summary().get("cycling", {}).get("windows") != 0:
        raise InputError(
            f"{folder.path} holds results, but no checkpoint to go on from. Put its checkpoints "
            "back, or use another --out."
        )
    folder.clear()
