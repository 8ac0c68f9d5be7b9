"""When a set of observation files begins."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from hpcda.errors import InputError
from hpcda.numerics.grid import Grid
from hpcda.observations.readers.formats import read_table
from hpcda.observations.readers.options import FileOptions
from hpcda.observations.readers.steps import fractional_steps
from hpcda.observations.records import Clock

_EPOCH = datetime(2000, 1, 1)


def earliest_time(
    paths: Sequence[Path], options: FileOptions, grid: Grid, clock: Clock
) -> float | datetime:
    """The first date or model time in the files; the `clock`'s own start if they have none."""
    dates, numbers = [], []
    for path in paths:
        table = read_table(path, options, grid, clock)
        if not len(table):
            continue
        units = options.time_units or table.units.get("time", "")
        dated = table.columns["time"].dtype.kind == "M" or " since " in units.lower()
        # Steps of a day keep any date within the limit on steps.
        scale = Clock(_EPOCH, 1.0, 86400.0) if dated else replace(clock, start=0.0)
        steps = fractional_steps(table, options, scale)
        steps = steps[np.isfinite(steps)]
        if steps.size and dated:
            dates.append(_EPOCH + timedelta(days=float(steps.min())))
        elif steps.size:
            numbers.append(float(steps.min()) * clock.dt)
    if dates and numbers:
        raise InputError(
            f"{paths[0]}: observations.start_at_first needs dates in all the files, or in none."
        )
    return min(dates) if dates else min(numbers, default=clock.start)
