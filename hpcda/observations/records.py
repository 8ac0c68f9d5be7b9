"""Observations as a table, placed on the model's grid and clock."""

from dataclasses import dataclass, fields
from datetime import datetime
from enum import IntEnum

from hpcda.types import Array, IntArray


class Fate(IntEnum):
    """What became of an observation. The numbers are stored in results."""

    USED = 0
    EVALUATED = 1  # compared with the ensemble, but not assimilated
    MISSING = 2
    FLAGGED = 3
    DUPLICATE = 4
    OFF_GRID = 5
    OUTLIER = 6


@dataclass(frozen=True)
class Clock:
    """Counts model steps from `start`, which is a model time or a date in UTC."""

    start: float | datetime
    dt: float
    seconds_per_step: float | None = None
    #: CF's name of the calendar in which dates are counted.
    calendar: str = "proleptic_gregorian"

    def model_time(self, step: int) -> float:
        return (0.0 if isinstance(self.start, datetime) else self.start) + step * self.dt


@dataclass(frozen=True)
class Records:
    """One row per observation, sorted by step and then by content, never by file order."""

    step: IntArray
    value: Array
    error_std: Array
    truth: Array  # NaN where the file gives none
    place: Array  # (rows, axes) in grid points, in the order of the grid's axes
    field: IntArray
    fate: Array

    def __len__(self) -> int:
        return len(self.step)

    def __getitem__(self, rows: slice | Array) -> "Records":
        return Records(*(getattr(self, column.name)[rows] for column in fields(self)))
