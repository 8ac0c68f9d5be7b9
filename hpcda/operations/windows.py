"""Sources whose cycles come to be known one window at a time."""

import json
from dataclasses import replace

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


class Windows(Source):
    """`cycles` counts up to the end of the window that is open. `last` is the latest batch."""

    def __init__(self, system: System, schedule: Schedule) -> None:
        self.system, self.schedule = system, schedule
        self.cycles = self.most_observations = 0
        self.longest_window = schedule.steps
        self.last: Batch | None = None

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

    def open(self, window: int, records: Records, origins: Origins | None = None) -> None:
        self._records, self._origins = records, origins
        self._steps = np.union1d(records.step, [window * self.schedule.steps])
        self.cycles += len(self._steps)

    def batch(self, cycle: int, comm: Communicator) -> Batch:
        step, self._steps = int(self._steps[0]), self._steps[1:]
        count = int(np.searchsorted(self._records.step, step, "right"))
        records, self._records = self._records[:count], self._records[count:]
        origins = self._origins and self._origins[:count]
        self._origins = self._origins and self._origins[count:]
        self.last = batch_of(self.system, step, records, self.last, origins)
        return self.last

    def save(self) -> dict[str, Array]:
        pending = {_PENDING + name: column for name, column in vars(self._records).items()}
        if self._origins and len(self._records):
            labels = np.frombuffer(json.dumps(self._origins.labels).encode(), np.uint8)
            rows = np.stack([self._origins.file, self._origins.number])
            pending |= {"origin_labels": labels, "origins": rows}
        return super().save() | pending | {"steps": self._steps}

    def restore(self, saved: dict[str, Array]) -> None:
        super().restore(saved)
        pending = {k.removeprefix(_PENDING): v for k, v in saved.items() if k.startswith(_PENDING)}
        self._records, self._steps = Records(**pending), saved["steps"]
        self._origins = None
        if "origins" in saved:
            labels = json.loads(saved["origin_labels"].tobytes())
            self._origins = Origins(tuple(labels), *saved["origins"])


class TwinWindows(Windows):
    """A twin experiment with no last cycle."""

    def __init__(self, system: System, schedule: Schedule, start: Start) -> None:
        super().__init__(system, schedule)
        self._per_window = schedule.steps // system.settings.observations.every
        settings = replace(system.settings, cycles=MOST_WINDOWS * self._per_window)
        endless = replace(system, experiment=replace(system.experiment, settings=settings))
        self._twin = twin = Twin(endless, start)
        self.longest_window, self.most_observations = twin.longest_window, twin.most_observations

    def open(self, window: int) -> None:
        self.cycles = window * self._per_window

    def batch(self, cycle: int, comm: Communicator) -> Batch:
        self.last = self._twin.batch(cycle, comm)
        return self.last

    def save(self) -> dict[str, Array]:
        return super().save() | self._twin.save()

    def restore(self, saved: dict[str, Array]) -> None:
        super().restore(saved)
        self._twin.restore(saved)
