"""Observations in netCDF and HDF5: tables, station series, profiles and gridded fields.

They are all one case: times, places, errors and flags are spread over the values' dimensions.
"""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpcda.errors import InputError
from hpcda.files.readers.argo import argo_layout
from hpcda.files.readers.datasets import Variable, open_dataset
from hpcda.files.readers.flags import Verdict, verdicts
from hpcda.files.readers.layouts import Layout, cf_layout, ioda_layout
from hpcda.files.readers.levels import LEVEL
from hpcda.files.readers.names import equals
from hpcda.files.readers.options import FileOptions
from hpcda.files.readers.places import place_roles, point_roles
from hpcda.files.readers.quantities import Parts, Quantity, choose, parts_of
from hpcda.files.readers.table import (
    LABELS,
    REJECTED,
    SELECT,
    TIME_ROLES,
    WIDE,
    Table,
    check_size,
)
from hpcda.files.readers.units import in_value_units
from hpcda.numerics.grid import Grid
from hpcda.observations.records import MODEL_TIME_UNITS
from hpcda.types import Array

#: While a quantity is read, the role of each of its flags is this plus a number.
_FLAG = "flag number "


def read_arrays(path: Path, options: FileOptions, grid: Grid) -> Table:
    """The observations in a netCDF or HDF5 file, one row for each value of each quantity."""
    with open_dataset(path) as variables:
        layout = argo_layout(variables) or ioda_layout(variables) or cf_layout(variables)
        quantities = choose(path, layout, options, grid)
        names = {quantity.name for quantity in quantities}
        tables: list[Table] = []
        for quantity in quantities:
            parts = parts_of(quantity, names, layout, options, grid)
            table = _read(path, parts, options, grid, rows_before=sum(map(len, tables)))
            tables.append(_labelled(table, quantity, layout, options, grid))
    if len(tables) > 1:
        tables = [_beside_others(*pair, options) for pair in zip(tables, quantities, strict=True)]
    return replace(_joined(tables), convention=layout.convention or "netCDF or HDF5")


def _read(path: Path, parts: Parts, options: FileOptions, grid: Grid, rows_before: int) -> Table:
    """One quantity's rows."""
    flags = {f"{_FLAG}{at}": flag for at, flag in enumerate(parts.flags)}
    found = parts.roles | {role: variable for role, (variable, _) in flags.items()}
    values = found["value"]
    sizes = _dimensions(values, found, grid)
    axes = {role: _axes(role, variable, values, sizes) for role, variable in found.items()}
    for role, counter in _counters(path, found, axes, sizes, options, grid).items():
        found[role], axes[role] = counter, counter.dimensions
    kept = _slices(path, found, axes, sizes, options, grid)
    ranges = [range(size)[kept[name]] for name, size in sizes.items()]
    shape = tuple(map(len, ranges))
    check_size(path, rows_before + math.prod(shape))

    def where(row: int) -> str:
        at = zip(ranges, np.unravel_index(row, shape), strict=True)
        return f"{path}, {values.name}[{', '.join(str(along[i]) for along, i in at)}]"

    def column(role: str) -> Array:
        part = found[role].read(tuple(kept[name] for name in axes[role]))
        return _spread(part, axes[role], list(sizes), shape)

    roles = [role for role in found if role not in flags]
    table = Table(
        path,
        {role: _typed(role, found[role], column(role)) for role in roles},
        where,
        {role: found[role].text("units") for role in roles},
        next(found[role] for role in TIME_ROLES if role in found).text("calendar") or "standard",
        physical=frozenset(r for r in "xyz" if r in grid.coordinates and _is_axis(found.get(r))),
        names={role: found[role].name for role in roles if found[role].name},
        warnings=list(parts.warnings),
    )
    if "time" in found and found["time"].text("units") == MODEL_TIME_UNITS:
        table.units["time"] = ""
    if flags:
        _judge(table, [(*flag, column(role)) for role, flag in flags.items()], options)
    _note_absent_errors(table, options)
    return table


def _is_axis(variable: Variable | None) -> bool:
    return variable is not None and variable.dimensions == (variable.name,)


def _typed(role: str, variable: Variable, column: Array) -> Array:
    """The column as words or as numbers, whichever its role calls for."""
    if role in LABELS and variable.numeric:
        distinct, which = np.unique(column, return_inverse=True)
        return np.array([f"{code:.15g}" for code in distinct], dtype=object)[which]
    if not (variable.numeric or role in (*LABELS, *TIME_ROLES, "flag") or role.startswith(SELECT)):
        raise InputError(f"{variable.path}: '{variable.name}' does not hold numbers.")
    return column


def _judge(table: Table, flags: list[tuple[Variable, bool, Array]], options: FileOptions) -> None:
    """Adds the column of rejected rows. Each flag is its variable, `of_place` and its column."""
    present = np.isfinite(table.columns["value"])
    rejected, own = np.zeros(len(table), bool), np.zeros(len(table), np.int8)
    for variable, of_place, column in flags:
        verdict = np.zeros(len(table), np.int8)
        verdict[present] = verdicts(variable, column[present], options, of_place)
        rejected |= verdict == Verdict.BAD
        own = own if of_place else np.maximum(own, verdict)
    table.columns[REJECTED] = rejected
    table.names[REJECTED] = ", ".join(variable.name for variable, _, _ in flags)
    if unchecked := np.count_nonzero((own == Verdict.UNCHECKED) & ~rejected):
        table.warnings.append(
            f"{table.path}: {unchecked} values of '{table.names['value']}' are flagged as not "
            "checked, and are accepted. observations.good_flags lists the flags to accept."
        )


def _note_absent_errors(table: Table, options: FileOptions) -> None:
    """Conventions give errors for some rows only, as Argo does for its adjusted profiles."""
    if "error_std" not in table.columns or options.error_std is not None:
        return
    wanted = np.isfinite(table.columns["value"]) & ~table.columns.get(REJECTED, np.False_)
    if absent := np.count_nonzero(wanted & np.isnan(table.columns["error_std"])):
        table.warnings.append(
            f"{table.path}: {absent} values have no error in '{table.names['error_std']}', and "
            "count as missing. Set observations.error_std to use them."
        )
        if np.isnan(table.columns["error_std"]).all():
            del table.columns["error_std"], table.warnings[-1]


def _labelled(
    table: Table, quantity: Quantity, layout: Layout, options: FileOptions, grid: Grid
) -> Table:
    """The table with the quantity's name as its kind, and with its field, if it has neither."""
    columns = table.columns
    labelled = bool({"kind", "field"} & columns.keys())
    field = quantity.field
    if not labelled and (field or layout.coordinates or options.kinds or options.evaluate_only):
        columns["kind"] = np.full(len(table), quantity.label, object)
        field = field or (grid.fields[0] if len(grid.fields) == 1 else "")
    if field and "field" not in columns:
        columns["field"] = np.full(len(table), field, object)
    return table


def _beside_others(table: Table, quantity: Quantity, options: FileOptions) -> Table:
    """One of several quantities, with its errors and its unit in a form that can be joined."""
    table = in_value_units(table, options)
    table.columns.setdefault("field", np.full(len(table), quantity.label, object))
    own_kind = "kind" not in table.names
    table.units[WIDE + (quantity.label if own_kind else quantity.field)] = table.units.pop("value")
    if not {"error_std", "error_variance"} & table.columns.keys() and options.error_std is None:
        raise InputError(
            f"{table.path}: '{quantity.name}' has no error. Set error_std under [observations]."
        )
    return table


def _joined(tables: list[Table]) -> Table:
    """The rows of all the tables. A column that some lack is empty there."""
    first, *others = tables
    if not others:
        return first
    for table in others:
        for role in (first.units.keys() & table.units.keys()) - {LEVEL, "flag"}:
            if table.units[role] != first.units[role]:
                raise InputError(
                    f"{first.path}: '{first.names['value']}' and '{table.names['value']}' give the "
                    f"{role} in different units. Read one of them: observations.variable."
                )
    starts = np.cumsum([0, *map(len, tables)])

    def where(row: int) -> str:
        at = int(np.searchsorted(starts, row, "right")) - 1
        return tables[at].where(row - int(starts[at]))

    columns, names = {}, {}
    for role, sample in {role: c for table in tables for role, c in table.columns.items()}.items():
        empty = {"O": "", "b": False}.get(sample.dtype.kind, np.nan)
        columns[role] = np.concatenate(
            [t.columns[role] if role in t.columns else np.full(len(t), empty) for t in tables],
            dtype=sample.dtype,
        )
        if given := dict.fromkeys(table.names[role] for table in tables if role in table.names):
            names[role] = ", ".join(given)
    units = {role: unit for table in tables for role, unit in table.units.items()}
    warnings = list(dict.fromkeys(warning for table in tables for warning in table.warnings))
    return replace(first, columns=columns, where=where, units=units, names=names, warnings=warnings)


def _dimensions(values: Variable, found: dict[str, Variable], grid: Grid) -> dict[str, int]:
    """The values' dimensions and their sizes. Plain HDF5 names none: time is taken to be first."""
    names = [name or f"axis {at}" for at, name in enumerate(values.dimensions)]
    in_points = point_roles(grid)
    gridded = values.shape[-len(grid.shape) :] == grid.shape and len(names) > 1
    tabular = any(found[role].shape == values.shape for role in ("index", "x") if role in found)
    if not any(values.dimensions) and gridded and in_points and not tabular:
        names[-len(in_points) :] = in_points
    if len(set(names)) < len(names):
        raise InputError(f"{values.path}: '{values.name}' has the same dimension twice.")
    return dict(zip(names, values.shape, strict=False))


def _axes(
    role: str, variable: Variable, values: Variable, sizes: dict[str, int]
) -> tuple[str, ...]:
    """The dimensions of the values that a variable runs along."""
    named = variable.axes
    if len(set(named)) == len(named) and tuple(map(sizes.get, named)) == variable.shape:
        return named
    if variable.size == 1:
        return ()
    if not all(named) or not all(values.dimensions):
        if variable.shape == values.shape:
            return tuple(sizes)
        fitting = [name for name, size in sizes.items() if (size,) == variable.shape]
        usual = (
            next(iter(sizes), "") if role == "time" else {"lon": "x", "lat": "y"}.get(role, role)
        )
        if len(fitting) == 1 or usual in fitting:
            return (usual if usual in fitting else fitting[0],)
    role = "flag" if role.startswith(_FLAG) else role
    raise InputError(
        f"{variable.path}: '{variable.name}' of shape {variable.shape} does not line up with "
        f"'{values.name}' of shape {values.shape}. If it is not the {role}, ignore it under "
        f'[observations]: columns = {{ {role} = "" }}.'
    )


def _along(axes: dict[str, tuple[str, ...]], *roles: str) -> set[str]:
    """The dimensions that any of the roles runs along."""
    return {name for role in roles for name in axes.get(role, ())}


def _counters(
    path: Path,
    found: dict[str, Variable],
    axes: dict[str, tuple[str, ...]],
    sizes: dict[str, int],
    options: FileOptions,
    grid: Grid,
) -> dict[str, Variable]:
    """Positions 0, 1, ... for the dimensions that have a role and no variable of their own."""
    placed = _along(axes, *place_roles(grid))
    roles = {SELECT + name: name for name in options.select if name in sizes}
    for name in sizes.keys() - placed:
        if name in (*point_roles(grid), "index"):
            roles[name] = name
        elif name in grid.coordinates and point_roles(grid):
            roles[point_roles(grid)[grid.axes.index(name)]] = name
    return {
        role: Variable.counter(path, name, sizes[name])
        for role, name in roles.items()
        if role not in found
    }


def _slices(
    path: Path,
    found: dict[str, Variable],
    axes: dict[str, tuple[str, ...]],
    sizes: dict[str, int],
    options: FileOptions,
    grid: Grid,
) -> dict[str, slice]:
    """What to read along each dimension, after `thin` and `select`."""
    placed = _along(axes, *place_roles(grid))
    timed = _along(axes, *TIME_ROLES)
    if options.thin > 1 and not placed - timed:
        raise InputError(f"{path}: observations.thin needs a gridded field, and this is a table.")
    kept = {
        name: slice(None, None, options.thin if name in placed - timed else 1) for name in sizes
    }
    explained = placed | timed | _along(axes, "field", "kind")
    for name, wanted in options.select.items():
        along = axes.get(SELECT + name, ())
        explained.update(along)
        if len(along) == 1:
            check_size(path, sizes[along[0]])
            labels = found[SELECT + name].read((slice(None),))
            hits = np.flatnonzero(equals(labels, wanted))
            if len(hits):
                kept[along[0]] = slice(int(hits[0]), int(hits[-1]) + 1)
            elif found[SELECT + name].dimensions == (name,):
                has = ", ".join(map(str, labels[:12]))
                raise InputError(f"{path}: no {name} is {wanted!r}. The file has {has}.")
    for name, size in sizes.items():
        if size > 1 and name not in explained and len(sizes) > 1:
            raise InputError(
                f"{path}: the values have {size} entries along '{name}', which is neither a time "
                "nor a place (x, y, index, lon, lat). Choose one entry under [observations], as "
                f"in select = {{ {name} = 0 }}."
            )
    return kept


def _spread(part: Array, axes: tuple[str, ...], order: list[str], shape: tuple[int, ...]) -> Array:
    """An array along `axes` as one entry for each of the values."""
    if axes:
        part = part.transpose(np.argsort([order.index(name) for name in axes]))
    lined_up = part.reshape(
        [n if name in axes else 1 for name, n in zip(order, shape, strict=True)]
    )
    return np.broadcast_to(lined_up, shape).ravel()
