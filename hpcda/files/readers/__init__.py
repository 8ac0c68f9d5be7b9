"""Observation files. Each format's module gives a `Table`; `reading` turns tables into records.

The readers are imported on first use, because every run imports `options` and few read files.
"""

from collections.abc import Sequence
from pathlib import Path

from hpcda.files.readers.options import FileOptions
from hpcda.numerics.grid import Grid
from hpcda.observations.records import Clock, Records
from hpcda.types import Array


def read_observations(
    paths: Sequence[Path], options: FileOptions, grid: Grid, clock: Clock
) -> Records:
    """All the files' observations, on the model's grid and clock, each with its fate.

    `grid` may be a `Space`, and places are those that a `Network` takes.
    Rows before the start have negative steps. A row that has no place, or lies off the grid of a
    model with a `shape`, has the place 0. Neither the order of the rows nor their split into files
    changes the result.
    """
    from hpcda.files.readers.reading import read_files

    return read_files(list(map(Path, paths)), options, grid, clock).records


def read_toa5(path: Path | str) -> tuple[Array, dict[str, Array]]:
    """A logger's record: its times as datetime64[us], and each column of numbers by name."""
    from hpcda.files.readers.delimited import read_logger

    return read_logger(Path(path))
