"""Sources whose cycles come to be known one window at a time."""

import json
from dataclasses import replace
from itertools import starmap
from urllib.parse import quote, unquote

import numpy as np

from hpcda.experiment.assembly import System
from hpcda.experiment.sources import Batch, Source, batch_of
from hpcda.experiment.starting import Start
from hpcda.experiment.twin import Twin
from hpcda.observations.records import Origins, Records
from hpcda.operations.schedule import MOST_WINDOWS, Schedule
from hpcda.parallel.communicator import Communicator
from hpcda.types import Array

_PENDING = "pending."
_DATES = "@dates"


def _stored(name: str, column: Array) -> tuple[str, Array]:
    """A column as a checkpoint holds it. HDF5 has no dates, and reads "m/s" in a name as a path."""
    key = _PENDING + quote(name, safe=" ")
    if column.dtype.kind == "M":
        return key + _DATES, column.astype("datetime64[us]").view(np.int64)
    return key, column


def _restored(key: str, column: Array) -> tuple[str, Array]:
    name = unquote(key.removeprefix(_PENDING).removesuffix(_DATES))
    return name, column.view("datetime64[us]") if key.endswith(_DATES) else column


class Windows(Source):
    """`cycles` counts up to the end of the window that is open."""

    def __init__(self, system: System, schedule: Schedule) -> None:
        self.system, self.schedule = system, schedule
        self.cycles = self.most_observations = 0
        self.longest_window = schedule.steps

    def fingerprint(self, cycles: int) -> str:
        return ""  # a closed window's files are never needed again, and may be archived

    def save(self) -> dict[str, Array]:
        return {"cycles": np.array(self.cycles)}

    def restore(self, saved: dict[str, Array]) -> None:
        self.cycles = int(saved["cycles"])

    def describe(self) -> str:
        schedule = self.schedule
        leads = ", ".join(map(schedule.label, schedule.leads))
        return (
            f"windows of {schedule.label(schedule.steps)} from {schedule.end_of(0)}; "
            + (f"forecasts to {leads}" if leads else "no forecasts")
            + (f"; on a missing file, {schedule.missing}" if schedule.patterns else "")
        )


class FileWindows(Windows):
    """One cycle at each step that has observations, and one at the window's end.

    A checkpoint inside a window keeps the rest of its observations, so that what arrives
    before the restart cannot change it.
    """

    _last: Batch | None = None

    def hold(self, records: Records, origins: Origins | None = None) -> Array:
        """On the holder: keep a window's observations. Returns the steps of their analyses."""
        self._records, self._origins = records, origins
        return np.unique(self.system.rules.window_end(records.step))

    def open(self, window: int, steps: Array) -> None:
        """On every rank, with what `hold` returned."""
        self._steps = np.union1d(steps, [window * self.schedule.steps])
        self.cycles += len(self._steps)

    def batch(self, cycle: int) -> Batch:
        step = int(self._steps[0])
        count = int(np.searchsorted(self._records.step, step, "right"))
        records, self._records = self._records[:count], self._records[count:]
        origins = self._origins and self._origins[:count]
        self._origins = self._origins and self._origins[count:]
        self._last = batch_of(self.system, step, records, self._last, origins)
        return self._last

    def pass_on(self) -> None:
        self._steps = self._steps[1:]

    def save(self) -> dict[str, Array]:
        return super().save() | {"steps": self._steps}

    def save_held(self) -> dict[str, Array]:
        pending = dict(starmap(_stored, self._records.columns().items()))
        if self._origins and len(self._records):
            labels = np.frombuffer(json.dumps(self._origins.labels).encode(), np.uint8)
            rows = np.stack([self._origins.file, self._origins.number])
            pending |= {"origin_labels": labels, "origins": rows}
        return pending

    def restore(self, saved: dict[str, Array]) -> None:
        super().restore(saved)
        self._steps, self._origins = saved["steps"], None
        pending = dict(_restored(k, v) for k, v in saved.items() if k.startswith(_PENDING))
        if pending:
            self._records = Records.of(pending)
        if "origins" in saved:
            labels = json.loads(saved["origin_labels"].tobytes())
            self._origins = Origins(tuple(labels), *saved["origins"])


class TwinWindows(Windows):
    """A twin experiment with no last cycle."""

    def __init__(self, system: System, schedule: Schedule, start: Start) -> None:
        super().__init__(system, schedule)
        self._per_window = schedule.steps // (
            system.rules.window or system.settings.observations.every
        )
        settings = replace(system.settings, cycles=MOST_WINDOWS * self._per_window)
        endless = replace(system, experiment=replace(system.experiment, settings=settings))
        self._twin = twin = Twin(endless, start)
        self.longest_window, self.most_observations = twin.longest_window, twin.most_observations

    def open(self, window: int) -> None:
        self.cycles = window * self._per_window

    def holder(self, comm: Communicator) -> int:
        return self._twin.holder(comm)

    def holds(self, comm: Communicator) -> bool:
        return self._twin.holds(comm)

    def batch(self, cycle: int) -> Batch:
        return self._twin.batch(cycle)

    def run_ahead(self, cycle: int) -> None:
        self._twin.run_ahead(cycle)

    def save_held(self) -> dict[str, Array]:
        return self._twin.save_held()

    def restore(self, saved: dict[str, Array]) -> None:
        super().restore(saved)
        self._twin.restore(saved)
