"""A run's folder, opened so that only what is drawn is read."""

import json
import math
from collections.abc import Iterator, Mapping
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.errors import InputError
from hpcda.files.folder import RunFolder
from hpcda.files.results import open_raw
from hpcda.types import Array


class Run:
    """Use it in a `with` statement."""

    def __init__(self, folder: Path | str, name: str | None = None) -> None:
        self.folder = RunFolder(Path(folder))
        if not self.folder.results.is_file():
            cause = "give the folder that `hpcda run` wrote"
            if self.folder.holds_run():
                cause = "the run is still going or was killed. Finish it with --resume"
            raise InputError(f"{folder} has no results.nc: {cause}.")
        self.name = printable(name or self.folder.path.resolve().name)
        self.summary = self._read_summary()
        self.file = open_raw(self.folder.results)
        self.experiment: dict[str, Any] = json.loads(self.file.attrs["experiment"])
        self.cycles = len(self.file["time"]) if "time" in self.file else 0

    def __enter__(self) -> "Run":
        return self

    def __exit__(self, *exception: object) -> None:
        self.file.close()

    def __contains__(self, name: str) -> bool:
        return name in self.file and self.file[name].size > 0

    def series(self, name: str) -> Array:
        return np.asarray(self.file[name][...], float)

    def labels(self, name: str) -> list[str]:
        return [printable(label) for label in self.file[name].asstr()] if name in self else []

    def units(self, name: str) -> str:
        units = printable(self.file[name].attrs.get("units", "1"))
        return "" if units == "1" else units

    @property
    def members(self) -> int:
        return int(self.experiment["ensemble"]["size"])

    @property
    def burn_in(self) -> int:
        """The cycles left out of the scores. A run that ends within them is scored on all."""
        burn_in = int(self.experiment.get("burn_in", 0))
        return burn_in if burn_in < self.cycles else 0

    @cached_property
    def times(self) -> Array:
        """Model times, or datetime64 for a run in calendar time."""
        times, (_, _, start) = self.series("time"), self.units("time").partition(" since ")
        if not start:
            return times
        elapsed = np.rint(times * 1e6).astype("timedelta64[us]")
        return np.datetime64(datetime.fromisoformat(start)) + elapsed

    @property
    def dated(self) -> bool:
        return self.times.dtype.kind == "M"

    def moment(self, cycle: int) -> str:
        time = self.times[cycle]
        if self.dated:
            return f"{time.astype('datetime64[s]').item()} UTC".replace(":00 UTC", " UTC")
        return f"time {time:.8g}"

    @cached_property
    def fields(self) -> list[str]:
        return self.labels("field")

    @cached_property
    def axes(self) -> dict[str, Array]:
        """The spatial axes' names and coordinates."""
        dimensions = list(self.file["analysis_mean"].dims)[2 if self.fields else 1 :]
        return {axis[0].name[1:]: np.asarray(axis[0][...], float) for axis in dimensions}

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def size(self) -> int:
        return math.prod(self.file["analysis_mean"].shape[1:])

    def state(self, name: str, cycles: int | slice, field: int, *points: int | slice) -> Array:
        return np.asarray(self.file[name][cycles, *((field,) if self.fields else ()), *points])

    def _read_summary(self) -> dict[str, Any]:
        try:
            return dict(json.loads(self.folder.summary.read_bytes()))
        except (OSError, ValueError, TypeError):
            return {"status": "unknown", "warnings": ["summary.json is missing or damaged."]}


def printable(text: object) -> str:
    """Text without the control characters and stray bytes that a page cannot hold."""
    return "".join(letter if letter.isprintable() else "\ufffd" for letter in str(text))


def flattened(tables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Nested settings by their dotted keys."""
    for key, value in tables.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{key}.")
        elif value is not None and value != []:
            yield prefix + key, value
