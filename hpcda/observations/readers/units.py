"""From the units that a file states to the model's."""

from dataclasses import replace

import numpy as np

from hpcda.numerics.grid import Grid
from hpcda.observations.readers.options import FileOptions
from hpcda.observations.readers.table import Table


def in_model_units(table: Table, options: FileOptions, grid: Grid) -> Table:
    """The table with its longitudes and latitudes in degrees."""
    columns, units = dict(table.columns), dict(table.units)
    for role in ("lon", "lat"):
        if role in columns and units.get(role, "").lower().startswith("rad"):
            columns[role], units[role] = np.degrees(columns[role]), "degrees"
    return replace(table, columns=columns, units=units)
