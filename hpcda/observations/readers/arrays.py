"""Observations in netCDF and HDF5: tables, station series and gridded fields.

They are all one case: times, places, errors and flags are spread over the values' dimensions.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.errors import InputError
from hpcda.numerics.grid import Grid
from hpcda.observations.readers.datasets import Variable, open_dataset
from hpcda.observations.readers.dates import parse_dates
from hpcda.observations.readers.options import FileOptions
from hpcda.observations.readers.places import point_roles
from hpcda.observations.readers.quality import equals
from hpcda.observations.readers.table import (
    LABELS,
    SELECT,
    Roles,
    Table,
    axis_role,
    check_size,
    has_values,
    plain,
)
from hpcda.types import Array

_STANDARD_NAMES = {"time": "time", "longitude": "lon", "latitude": "lat"}
_UNITS = {"degreeseast": "lon", "degreeeast": "lon", "degreesnorth": "lat", "degreenorth": "lat"}
_LENGTHS = ("m", "km", "metre", "metres", "meter", "meters")


def read_arrays(path: Path, options: FileOptions, grid: Grid) -> Table:
    with open_dataset(path) as variables:
        found = _roles(path, variables, options, grid)
        values = next(variable for role, variable in found.items() if has_values([role]))
        sizes = _dimensions(values, found, grid)
        axes = {role: _axes(role, variable, values, sizes) for role, variable in found.items()}
        for role, counter in _counters(path, found, axes, sizes, options, grid).items():
            found[role], axes[role] = counter, counter.dimensions
        kept = _slices(path, found, axes, sizes, options, grid)
        ranges = [range(size)[kept[name]] for name, size in sizes.items()]
        shape = tuple(map(len, ranges))
        check_size(path, math.prod(shape))

        def where(row: int) -> str:
            at = zip(ranges, np.unravel_index(row, shape), strict=True)
            return f"{path}, {values.name}[{', '.join(str(along[i]) for along, i in at)}]"

        columns = {}
        for role, variable in found.items():
            part = variable.read(tuple(kept[name] for name in axes[role]))
            column = _spread(part, axes[role], list(sizes), shape)
            if role in LABELS and variable.numeric:
                column = np.array([f"{code:g}" for code in column], dtype=object)
            elif role == "time" and not variable.numeric:
                column = parse_dates(list(column), where, options.date_format)
            elif role == "time" and options.date_format:
                column = parse_dates([f"{t:.0f}" for t in column], where, options.date_format)
            elif not (variable.numeric or role in LABELS or role.startswith(SELECT)):
                raise InputError(f"{path}: '{variable.name}' does not hold numbers.")
            columns[role] = column
        units = {role: variable.text("units") for role, variable in found.items()}
        calendar = found["time"].text("calendar") or "standard"
        return Table(path, columns, where, units, calendar, physical=_physical(found, grid))


def _roles(
    path: Path, variables: dict[str, Variable], options: FileOptions, grid: Grid
) -> dict[str, Variable]:
    roles = Roles(options, grid)
    names = list(variables)
    found = roles.candidates(names)
    taken = {names[at] for positions in found.values() for at in positions}
    for name, variable in variables.items():  # CF marks coordinates, whatever they are called
        role = _STANDARD_NAMES.get(variable.text("standard_name"))
        role = role or _UNITS.get(plain(variable.text("units")))
        if not role and "time" not in found and " since " in variable.text("units"):
            role = "time"
        # A forecast's `time` is when it began; the standard name marks when it is valid.
        if role and name not in taken and (role not in found or role == "time"):
            roles.chosen.setdefault(role, name)
            taken.add(name)
    if not has_values(found):
        bounds = {variable.text("bounds") for variable in variables.values()}
        rest = [
            name
            for name, variable in variables.items()
            if variable.numeric and variable.shape and variable.dimensions != (name,)
            if name not in taken | bounds
        ]
        if len(rest) == 1:
            roles.chosen.setdefault("value", rest[0])
    matched = roles.match(names, str(path))
    matched.pop("date", None)
    return {role: variables[names[at]] for role, at in matched.items()}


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
    named = variable.dimensions[: len(variable.shape)]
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
    raise InputError(
        f"{variable.path}: '{variable.name}' of shape {variable.shape} does not line up with "
        f"'{values.name}' of shape {values.shape}. If it is not the {role}, ignore it under "
        f'[observations]: columns = {{ {role} = "" }}.'
    )


def _counters(
    path: Path,
    found: dict[str, Variable],
    axes: dict[str, tuple[str, ...]],
    sizes: dict[str, int],
    options: FileOptions,
    grid: Grid,
) -> dict[str, Variable]:
    """Positions 0, 1, ... for the dimensions that have a role and no variable of their own."""
    placed = {name for role in _place_roles(grid) for name in axes.get(role, ())}
    roles = {SELECT + name: name for name in options.select if name in sizes}
    for name in sizes.keys() - placed:
        if name in (*point_roles(grid), "index"):
            roles[name] = name
        elif name in grid.coordinates and point_roles(grid):
            roles[point_roles(grid)[grid.axes.index(name)]] = name
    return {
        role: _counter(path, name, sizes[name]) for role, name in roles.items() if role not in found
    }


def _counter(path: Path, dimension: str, size: int) -> Variable:
    def fetch(key: Any) -> Array:
        return np.arange(*key[0].indices(size), dtype=float)

    return Variable(path, "", (size,), (dimension,), np.dtype(float), {}, fetch)


def _place_roles(grid: Grid) -> set[str]:
    return {"index", "lon", "lat", *point_roles(grid), *map(axis_role, grid.coordinates)}


def _slices(
    path: Path,
    found: dict[str, Variable],
    axes: dict[str, tuple[str, ...]],
    sizes: dict[str, int],
    options: FileOptions,
    grid: Grid,
) -> dict[str, slice]:
    """What to read along each dimension, after `thin` and `select`."""
    placed = {name for role in _place_roles(grid) for name in axes.get(role, ())}
    timed = set(axes["time"])
    if options.thin > 1 and not placed - timed:
        raise InputError(f"{path}: observations.thin needs a gridded field, and this is a table.")
    kept = {
        name: slice(None, None, options.thin if name in placed - timed else 1) for name in sizes
    }
    explained = placed | timed | {*axes.get("field", ()), *axes.get("kind", ())}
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


def _physical(found: dict[str, Variable], grid: Grid) -> frozenset[str]:
    """An x that is a coordinate variable, or has units, is in the model's x if it has one."""
    physical = set()
    for role in set("xyz").intersection(found):
        variable = found[role]
        measured = variable.text("units").lower() in _LENGTHS
        if role in grid.coordinates and (measured or variable.dimensions == (variable.name,)):
            physical.add(role)
        elif measured and not {"lon", "lat"} <= found.keys():
            raise InputError(
                f"{variable.path}: '{variable.name}' is in {variable.text('units')}, and the model "
                f"has no coordinate named {role}. Give it one, or give places in grid points."
            )
    return frozenset(physical)
