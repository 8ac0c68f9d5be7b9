"""The quality control that needs no ensemble."""

from dataclasses import replace
from functools import reduce

import numpy as np

from hpcda.errors import InputError
from hpcda.files.readers.acceptance import UNFLAGGED, flagged
from hpcda.files.readers.fills import warn_of_doubtful_fills, without_fills
from hpcda.files.readers.geography import locate_on_template
from hpcda.files.readers.names import equals, named
from hpcda.files.readers.numbers import MISSING
from hpcda.files.readers.options import FileOptions
from hpcda.files.readers.outline import Outline, outline
from hpcda.files.readers.places import locate
from hpcda.files.readers.steps import fractional_steps
from hpcda.files.readers.table import (
    FLAG_OF,
    LABELS,
    WIDE,
    Table,
    check_size,
    convert_labels,
)
from hpcda.files.readers.units import in_model_units
from hpcda.numerics.grid import Grid
from hpcda.observations.records import Clock, Fate, Records
from hpcda.space.interpolation import reached
from hpcda.space.state import Space
from hpcda.types import Array

__all__ = ["equals", "lengthened", "screen"]

_ANSWERS = dict.fromkeys(("1", "1.0", "true", "t", "yes", "y"), 1) | dict.fromkeys(
    ("0", "0.0", "false", "f", "no", "n", *MISSING), 0
)


def screen(table: Table, options: FileOptions, space: Grid, clock: Clock) -> Records:
    """A long table's rows, in their order, with their fates. Steps are left fractional."""
    table, grid = _masked(table, options), outline(space)
    rejected = flagged(table, options)
    warn_of_doubtful_fills(table, ~rejected, options)
    table = in_model_units(table, options, grid)
    columns = table.columns
    step = fractional_steps(table, options, clock)
    if isinstance(grid, Outline):
        place, field = locate_on_template(table, options, grid)
    else:
        place, field = locate(table, options, grid)
    reach = reduce(np.maximum, place.T)  # NaN if a place is missing, and inf if off the grid
    placed, unplaced = np.isfinite(reach), np.isnan(reach)
    if isinstance(space, Space) and space.packed:
        placed[placed] = reached(space, place[placed], field[placed])
    with np.errstate(over="ignore"):
        value = columns["value"] * options.scale
        truth = columns.get("truth", np.full(len(table), np.nan)) * options.scale
        complete = np.isfinite(value) & np.isfinite(step) & ~unplaced
        error_std, absent = _errors(table, options, complete & placed & ~rejected)

    fate = np.full(len(table), Fate.USED, np.int8)
    fate[_evaluated(table, options)] = Fate.EVALUATED
    fate[~placed] = Fate.OFF_GRID
    fate[rejected] = Fate.FLAGGED
    fate[~complete | absent] = Fate.MISSING
    if isinstance(grid, Outline):
        place[np.array([one.vertical is None for one in grid.space.variables])[field], 2] = np.nan
    place[~placed] = 0
    return Records(step, _tidy(value), _tidy(error_std), _tidy(truth), place + 0.0, field, fate)


def lengthened(table: Table) -> Table:
    """A wide table, which has a column for each field, as one row for each value."""
    fields = [role.removeprefix(WIDE) for role in table.columns if role.startswith(WIDE)]
    if not fields:
        return table
    check_size(table.path, len(table) * len(fields))
    columns = table.columns
    shared = {role: columns[role] for role in columns if not role.startswith((WIDE, FLAG_OF))}
    long = replace(table, columns=shared).take(np.tile(np.arange(len(table)), len(fields)))
    long.columns["field"] = np.repeat(np.array(fields, dtype=object), len(table))
    long.columns["value"] = np.concatenate([columns[WIDE + name] for name in fields])
    if own := [name for name in fields if FLAG_OF + name in columns]:
        none = np.full(len(table), "", object)
        long.columns["flag"] = np.concatenate([columns.get(FLAG_OF + f, none) for f in fields])
        long.columns[UNFLAGGED] = np.repeat([name not in own for name in fields], len(table))
    return long


def _tidy(values: Array) -> Array:
    """One bit pattern for zero and one for "none", so that equal rows are identical."""
    return np.where(np.isfinite(values), values + 0.0, np.nan)


def _masked(table: Table, options: FileOptions) -> Table:
    columns = dict(table.columns)
    for role, column in columns.items():
        if role not in (*LABELS, "flag") and column.dtype.kind == "f":
            columns[role] = without_fills(column, role, options)
    return replace(table, columns=columns)


def _errors(table: Table, options: FileOptions, usable: Array) -> tuple[Array, Array]:
    """Each row's standard deviation, and where it has none. Only a `usable` row's must be sound."""
    role = next((role for role in ("error_std", "error_variance") if role in table.columns), None)
    if role is None:
        if options.error_std is None:
            raise InputError(
                f"{table.path}: the observations have no error. Add a column named error_std, "
                "or set error_std under [observations]."
            )
        return np.full(len(table), float(options.error_std)), np.zeros(len(table), bool)
    given = table.columns[role]
    table.refuse(
        (given <= 0) & usable, lambda row: f"{role} is {given[row]:g}, and must be above zero."
    )
    error_std = np.where(given > 0, given, np.nan)
    error_std = (np.sqrt(error_std) if role == "error_variance" else error_std) * options.scale
    table.refuse(
        usable & np.isfinite(error_std) & ((error_std < 1e-150) | (error_std > 1e150)),
        lambda row: f"{role} is {given[row]:g}: errors must lie between 1e-150 and 1e150.",
    )
    error_std = np.where(np.isnan(error_std), options.error_std or np.nan, error_std)
    return error_std, ~np.isfinite(error_std) & ~(given <= 0)


def _evaluated(table: Table, options: FileOptions) -> Array:
    evaluated = np.zeros(len(table), bool)
    if options.evaluate_only:
        evaluated |= named(table, options.evaluate_only, options)
    if "evaluate" in table.columns:
        labels = table.columns["evaluate"]
        answers = convert_labels(labels, lambda label: _ANSWERS.get(label.lower(), -1), int)
        table.refuse(
            answers < 0, lambda row: f"evaluate is {labels[row][:40]!r}, not true or false."
        )
        evaluated |= answers > 0
    return evaluated
