"""A run from its start or its checkpoint to its end or its stop, with all that it saves."""

import logging
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.errors import InputError, RunError
from hpcda.experiment import memory
from hpcda.experiment.assembly import System
from hpcda.experiment.loop import Loop
from hpcda.experiment.recorder import Recorder
from hpcda.experiment.result import Result
from hpcda.experiment.resuming import refuse_changes
from hpcda.experiment.sources import Source
from hpcda.experiment.starting import Start
from hpcda.parallel.communicator import Communicator
from hpcda.process import stop_signal
from hpcda.storage.checkpoints import Checkpoints, DamagedCheckpoint, Snapshot
from hpcda.storage.folder import RunFolder
from hpcda.storage.journal import Journal
from hpcda.storage.results import Header, write_results
from hpcda.timing import PHASES

#: Called on the root after each cycle, with the cycles done, their total, and the latest scores.
Progress = Callable[[int, int, dict[str, float]], None]

log = logging.getLogger("hpcda")

_COSTS = (*(f"seconds_{phase}" for phase in PHASES), "bytes_sent", "messages_sent")
_MEMORY = "memory."


class Session:
    """Every method is collective. Without a `folder`, nothing is saved."""

    loop: Loop

    def __init__(
        self, system: System, source: Source, comm: Communicator, folder: RunFolder | None
    ) -> None:
        self.system, self.source, self.comm, self.folder = system, source, comm, folder
        self.began = self._saved_at = time.monotonic()
        self._earlier_seconds = self._saving_seconds = self._longest_cycle = 0.0
        self._saved_cycles = 0
        self._told: list[str] = []
        for warning in source.warnings:
            self.warn(warning)

    def warn(self, message: str) -> None:
        if message not in self._told:
            self._told.append(message)
            if self.comm.is_root:
                log.warning(message)

    def begin(self, start: Start) -> None:
        self.loop = Loop(self.system, start.ensemble(self.comm), self._recorder(0))
        self.loop.parameters.start(self.loop.ensemble)

    def resume(self) -> bool:
        """Go on from the newest sound checkpoint. False if there is none at all."""
        assert self.folder is not None
        checkpoints = Checkpoints(self.folder.checkpoints, self.comm)
        found, damage = self.comm.on_root(checkpoints.found), []
        for path in reversed(found):
            try:
                snapshot = checkpoints.load(path, self.system.dynamics.grid, self._vet)
            except DamagedCheckpoint as error:
                damage.append(str(error))
                continue
            if damage:
                self.warn(f"{damage[0]}, so the run goes on from the checkpoint {path.name}.")
            self.comm.on_root(partial(self.folder.rewind, snapshot.cycles))
            self._restore(snapshot)
            return True
        if damage:
            raise InputError(f"no checkpoint is sound: {damage[0]}. Start again with --overwrite.")
        return False

    def advance(self, progress: Progress | None = None) -> str | None:
        """Run the cycles that are left. Returns the reason, if it had to stop before the end."""
        loop, source, comm = self.loop, self.source, self.comm
        comm.timer.take()
        while loop.cycles < source.cycles:
            began = time.monotonic()
            with np.errstate(all="ignore"):  # the loop looks for non-finite numbers itself
                loop.cycle(source.batch(loop.cycles, comm))
            self._longest_cycle = max(time.monotonic() - began, 0.9 * self._longest_cycle)
            signalled, late, due = self._confer()
            for warning in loop.recorder.health.warnings.values():
                self.warn(warning)
            if progress and comm.is_root:
                progress(loop.cycles, source.cycles, loop.recorder.latest)
            if (signalled or late) and loop.cycles < source.cycles:
                return "a signal" if signalled else "the end of checkpoint.budget"
            if due:
                self.checkpoint()
        return None

    def checkpoint(self) -> None:
        loop, comm = self.loop, self.comm
        if self.folder is None or loop.cycles == self._saved_cycles:
            return
        began = time.monotonic()
        arrays = self.source.save() | {_MEMORY + name: kept for name, kept in loop.memory.items()}
        if loop.recorder.parents is not None and self.system.settings.output.ensemble:
            arrays["parents"] = loop.recorder.parents
        facts = {
            "experiment": self.system.resolved,
            "data": self.source.fingerprint(loop.cycles),
            "step": loop.step,
            "seconds": self._seconds(),
            **loop.recorder.save(),
        }
        with comm.timer("io"):
            with comm.together():  # results first: a checkpoint vouches for all before it
                loop.recorder.journal.save(loop.cycles)
            snapshot = Snapshot(loop.cycles, loop.ensemble, arrays, facts)
            Checkpoints(self.folder.checkpoints, comm).save(
                snapshot, self.system.settings.checkpoint.keep
            )
        self._saved_cycles, self._saved_at = loop.cycles, time.monotonic()
        self._saving_seconds = self._saved_at - began

    def finish(self, stopped_by: str | None = None) -> Result:
        self.checkpoint()
        loop, smoother = self.loop, self.loop.recorder.smoother
        tail = smoother.tail(loop.ensemble, loop.cycles) if smoother else []
        details = {"ensemble_digest": loop.ensemble.digest()}
        if stopped_by:
            details["stopped_by"] = stopped_by
        if self.folder is None:
            pieces = [*loop.recorder.journal.held(), *tail]
            write = partial(
                write_results, header=self._header(), lengths=self._lengths(), pieces=pieces
            )
            return Result(self._summary("stopped" if stopped_by else "done", details), write)
        return self._publish("stopped" if stopped_by else "done", details, tail)

    def salvage(self, error: RunError) -> None:
        """After a failure on all ranks, publish the cycles that were finished before it."""
        if self.folder is not None and self.loop.cycles:
            with self.comm.together():
                self.loop.recorder.journal.save(self.loop.cycles)
            self._publish("failed", {"error": str(error)}, [])

    def _publish(self, status: str, details: dict[str, Any], tail: list) -> Result:
        folder = self.folder
        assert folder is not None
        self.comm.on_root(partial(folder.publish, self._header(), self._lengths(), tail))
        summary = self._summary(status, details)
        self.comm.on_root(partial(folder.write_summary, summary))
        return Result(summary, folder.results.resolve())

    def _confer(self) -> tuple[bool, bool, bool]:
        """One allreduce a cycle: the ranks' costs, and whether any wants to stop or to save."""
        comm, loop, options = self.comm, self.loop, self.system.settings.checkpoint
        now = time.monotonic()
        reserve = 1.5 * self._longest_cycle + 3 * self._saving_seconds
        late = options.budget is not None and now - self.began + reserve > options.budget
        if options.every:
            due = loop.cycles % options.every == 0
        else:  # never more than a twentieth of the run's time
            due = now - self._saved_at > max(options.seconds, 20 * self._saving_seconds)
        costs = [*comm.timer.take(), comm.bytes_sent, comm.messages_sent]
        comm.bytes_sent = comm.messages_sent = 0
        flags = [stop_signal() is not None, late, due]
        with comm.timer("waiting"):
            *means, signalled, late, due = (comm.sum(np.array(costs + flags)) / comm.size).tolist()
        loop.recorder.account(loop.cycles - 1, dict(zip(_COSTS, means, strict=True)))
        if loop.recorder.journal.full:
            with comm.timer("io"):
                loop.recorder.journal.save(loop.cycles)
        return bool(signalled), bool(late), bool(due)

    def _recorder(self, cycles: int) -> Recorder:
        journal = Journal(self.folder.parts.folder if self.folder else None, self.comm.rank, cycles)
        return Recorder(self.system, journal, self.comm.is_root or self.folder is None)

    def _vet(self, cycles: int, facts: dict[str, Any]) -> None:
        assert self.folder is not None
        path = self.folder.path
        refuse_changes(facts["experiment"], self.system.resolved, path)
        if cycles > self.source.cycles:
            raise InputError(
                f"cannot resume {path}: it has {cycles} cycles, more than the {self.source.cycles} "
                "asked for."
            )
        if facts["data"] != self.source.fingerprint(cycles):
            raise InputError(
                f"cannot resume {path}: the observations of its {cycles} finished cycles have "
                "changed (observations.file). Put them back, or use another --out."
            )

    def _restore(self, snapshot: Snapshot) -> None:
        arrays, facts = snapshot.arrays, snapshot.facts
        self.loop = loop = Loop(self.system, snapshot.ensemble, self._recorder(snapshot.cycles))
        loop.cycles, loop.step = snapshot.cycles, facts["step"]
        loop.memory = {
            k.removeprefix(_MEMORY): v for k, v in arrays.items() if k.startswith(_MEMORY)
        }
        loop.recorder.restore(facts)
        loop.recorder.parents = arrays.get("parents")
        self.source.restore(arrays)
        self._saved_cycles, self._earlier_seconds = snapshot.cycles, facts["seconds"]

    def _seconds(self) -> float:
        return self._earlier_seconds + time.monotonic() - self.began

    def _header(self) -> Header:
        dynamics, resolved = self.system.dynamics, self.system.resolved
        size, units = self.loop.ensemble.size, dynamics.model.units
        return Header(dynamics.grid, dynamics.clock, units, size, dynamics.estimated, resolved)

    def _lengths(self) -> dict[str, int]:
        return {"time": self.loop.cycles, "observation": self.loop.recorder.rows}

    def _summary(self, status: str, details: dict[str, Any]) -> dict[str, Any]:
        recorder, settings = self.loop.recorder, self.system.settings
        if status == "done" and not recorder.totals.scored:
            self.warn(
                f"the run ended within burn_in = {settings.burn_in}, so all its cycles are scored."
            )
        seconds, peaks = zip(*self.comm.gather((self._seconds(), memory.peak())), strict=True)
        return {
            "status": status,
            "experiment": Path(self.system.experiment.name).name,
            "filter": self.system.resolved["filter"]["name"],
            "cycles": self.loop.cycles,
            "ranks": self.comm.size,
            "seconds": max(seconds),
            **details,
            **recorder.totals.summary(),
            "diverged": "diverged" in recorder.health.warnings,
            "warnings": list(self._told),
            "peak_memory_mb": [round(peak / 1e6, 1) for peak in peaks],
        }
