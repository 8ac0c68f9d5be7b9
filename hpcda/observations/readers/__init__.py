"""Observation files. Each format's module gives a `Table`; `quality` turns tables into records.

The readers are imported on first use, because every run imports `options` and few read files.
"""

from collections.abc import Sequence
from pathlib import Path

from hpcda.numerics.grid import Grid
from hpcda.observations.readers.options import FileOptions
from hpcda.observations.records import Clock, Records
from hpcda.types import Array


def read_observations(
    paths: Sequence[Path], options: FileOptions, grid: Grid, clock: Clock
) -> Records:
    """All the files' observations, on the model's grid and clock, each with its fate.

    Rows before the start have negative steps. A row that is missing or off the grid has the
    place 0. Neither the order of the rows nor their split into files changes the result.
    """
    from hpcda.observations.readers.formats import read_table
    from hpcda.observations.readers.quality import merge, screen
    from hpcda.observations.readers.table import check_size

    parts: list[Records] = []
    rows = 0
    for path in map(Path, paths):
        table = read_table(path, options, grid, clock)
        if len(table):
            parts.append(screen(table, options, grid, clock))
            rows += len(parts[-1])
            check_size(path, rows)
    return merge(parts, options, grid)


def read_toa5(path: Path | str) -> tuple[Array, dict[str, Array]]:
    """A logger's record: its times as datetime64[us], and each column of numbers by name."""
    from hpcda.observations.readers.delimited import read_logger

    return read_logger(Path(path))
