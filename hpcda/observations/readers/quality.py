"""The quality control that needs no ensemble, and the one order that observations are kept in."""

from dataclasses import replace

import numpy as np

from hpcda.errors import InputError
from hpcda.numerics.grid import Grid
from hpcda.observations.readers.numbers import MISSING, number
from hpcda.observations.readers.options import FileOptions
from hpcda.observations.readers.places import locate
from hpcda.observations.readers.steps import fractional_steps
from hpcda.observations.readers.table import (
    LABELS,
    REJECTED,
    SELECT,
    WIDE,
    Table,
    check_size,
    convert_labels,
    plain,
)
from hpcda.observations.readers.units import in_model_units
from hpcda.observations.records import Clock, Fate, Records
from hpcda.types import Array

_ANSWERS = dict.fromkeys(("1", "1.0", "true", "t", "yes", "y"), 1) | dict.fromkeys(
    ("0", "0.0", "false", "f", "no", "n", *MISSING), 0
)
#: netCDF's default fill value, which survives export to text with any number of digits.
_FILL = (9.9e36, 1e37)


def screen(table: Table, options: FileOptions, grid: Grid, clock: Clock) -> Records:
    """One file's rows with their fates. Steps are left fractional, for `merge` to round."""
    table = _masked(_selected(_lengthened(table), options), options)
    table = in_model_units(table, options, grid)
    columns = table.columns
    step = fractional_steps(table, options, clock)
    place, field = locate(table, options, grid)
    with np.errstate(over="ignore"):
        value = columns["value"] * options.scale
        truth = columns.get("truth", np.full(len(table), np.nan)) * options.scale
        error_std = _errors(table, options)

    fate = np.full(len(table), Fate.USED, np.int8)
    fate[_evaluated(table, options)] = Fate.EVALUATED
    fate[np.isinf(place).any(axis=1)] = Fate.OFF_GRID
    good = options.good_flags or (table.good_flags if options.max_flag is None else None)
    if REJECTED in columns:
        fate[columns[REJECTED]] = Fate.FLAGGED
    if "flag" in columns and good is not None:
        accepted = np.any([equals(columns["flag"], flag) for flag in good], axis=0)
        fate[~accepted] = Fate.FLAGGED
    elif "flag" in columns:
        highest = table.max_flag if options.max_flag is None else options.max_flag
        fate[columns["flag"] > highest] = Fate.FLAGGED
    complete = np.isfinite(value) & np.isfinite(error_std) & np.isfinite(step)
    fate[~complete | np.isnan(place).any(axis=1)] = Fate.MISSING
    place[~np.isfinite(place).all(axis=1)] = 0
    return Records(step, _tidy(value), _tidy(error_std), _tidy(truth), place + 0.0, field, fate)


def merge(parts: list[Records], options: FileOptions, grid: Grid) -> Records:
    """All files' rows, sorted by content, with exact repeats marked."""
    none = np.zeros(0)
    place = np.zeros((0, len(grid.shape)))
    whole = np.zeros(0, np.int64)
    empty = Records(whole, none, none, none, place, whole, none.astype(np.int8))
    rows = Records(
        *(np.concatenate([getattr(part, name) for part in (empty, *parts)]) for name in vars(empty))
    )
    moment = np.round(rows.step, 9)
    step = np.floor(moment + 0.5)
    # A row without a time is counted as missing in the first cycle.
    step[np.isnan(step)] = step[step >= 0].min() if (step >= 0).any() else -1
    identity = [step, rows.field, *rows.place.T, moment, rows.value]
    keys = [*identity, rows.fate, rows.error_std, rows.truth]
    order = np.lexsort([key for key in keys[::-1] if (key != key[:1]).any()] or [step])
    rows = replace(rows, step=step.astype(np.int64))[order]
    if options.duplicates == "drop":
        repeated = rows.fate[1:] <= Fate.EVALUATED
        for key in identity:
            ordered = key[order]
            repeated &= ordered[1:] == ordered[:-1]
        rows.fate[1:][repeated] = Fate.DUPLICATE
    return rows


def _tidy(values: Array) -> Array:
    """One bit pattern for zero and one for "none", so that equal rows are identical."""
    return np.where(np.isfinite(values), values + 0.0, np.nan)


def _lengthened(table: Table) -> Table:
    """A wide table, which has a column for each field, as one row for each value."""
    wide = [role for role in table.columns if role.startswith(WIDE)]
    if not wide:
        return table
    check_size(table.path, len(table) * len(wide))
    shared = {role: column for role, column in table.columns.items() if role not in wide}
    long = replace(table, columns=shared).take(np.tile(np.arange(len(table)), len(wide)))
    names = np.array([role.removeprefix(WIDE) for role in wide], dtype=object)
    long.columns["field"] = np.repeat(names, len(table))
    long.columns["value"] = np.concatenate([table.columns[role] for role in wide])
    return long


def _selected(table: Table, options: FileOptions) -> Table:
    keep = _named(table, options.kinds) if options.kinds else np.ones(len(table), bool)
    for name, wanted in options.select.items():
        if SELECT + name not in table.columns:
            raise InputError(f"{table.path}: nothing is named '{name}' (observations.select).")
        keep &= equals(table.columns[SELECT + name], wanted)
    return table if keep.all() else table.take(np.flatnonzero(keep))


def equals(column: Array, wanted: float | str) -> Array:
    """Where a column of numbers or of words has the value that `select` asks for."""
    if column.dtype == object:
        if isinstance(wanted, str):
            return convert_labels(column, lambda label: label.casefold() == wanted.casefold(), bool)
        column = convert_labels(column, number, float)
    target = number(wanted) if isinstance(wanted, str) else wanted
    return np.isclose(column, np.nan if target is None else target, rtol=1e-7, atol=0)


def _named(table: Table, names: tuple[str, ...]) -> Array:
    """The rows whose kind or field is among `names`."""
    labels = [table.columns[role] for role in ("kind", "field") if role in table.columns]
    if not labels:
        raise InputError(
            f"{table.path}: observations.kinds and evaluate_only need a column named kind or field."
        )
    wanted = set(map(plain, names))
    found = [
        convert_labels(column, lambda label: plain(label) in wanted, bool) for column in labels
    ]
    return np.any(found, axis=0)


def _masked(table: Table, options: FileOptions) -> Table:
    columns = dict(table.columns)
    for role, column in columns.items():
        if role not in (*LABELS, "flag") and column.dtype.kind == "f":
            filled = (column > _FILL[0]) & (column < _FILL[1])
            if role != "time":
                filled |= np.isin(column, options.missing_values)
            columns[role] = np.where(filled, np.nan, column)
    return replace(table, columns=columns)


def _errors(table: Table, options: FileOptions) -> Array:
    role = next((role for role in ("error_std", "error_variance") if role in table.columns), None)
    if role is None:
        if options.error_std is None:
            raise InputError(
                f"{table.path}: the observations have no error. Add a column named error_std, "
                "or set error_std under [observations]."
            )
        return np.full(len(table), float(options.error_std))
    given = table.columns[role]
    table.refuse(
        (given <= 0) & np.isfinite(table.columns["value"]),
        lambda row: f"{role} is {given[row]:g}, and must be above zero.",
    )
    error_std = np.where(given > 0, given, np.nan)
    error_std = (np.sqrt(error_std) if role == "error_variance" else error_std) * options.scale
    table.refuse(
        np.isfinite(error_std) & ((error_std < 1e-150) | (error_std > 1e150)),
        lambda row: f"{role} is {given[row]:g}: errors must lie between 1e-150 and 1e150.",
    )
    return np.where(np.isnan(error_std), options.error_std or np.nan, error_std)


def _evaluated(table: Table, options: FileOptions) -> Array:
    evaluated = np.zeros(len(table), bool)
    if options.evaluate_only:
        evaluated |= _named(table, options.evaluate_only)
    if "evaluate" in table.columns:
        labels = table.columns["evaluate"]
        answers = convert_labels(labels, lambda label: _ANSWERS.get(label.lower(), -1), int)
        table.refuse(
            answers < 0, lambda row: f"evaluate is {labels[row][:40]!r}, not true or false."
        )
        evaluated |= answers > 0
    return evaluated
