"""Lines a netCDF file's times, places, errors and flags up with its values' dimensions."""

from pathlib import Path

import numpy as np

from hpcda.errors import InputError
from hpcda.files.readers.datasets import Variable
from hpcda.files.readers.names import equals
from hpcda.files.readers.options import FileOptions
from hpcda.files.readers.places import place_roles, point_roles
from hpcda.files.readers.ready_made import IGNORE
from hpcda.files.readers.table import HX, SELECT, TIME_ROLES, check_size
from hpcda.numerics.grid import Grid
from hpcda.types import Array

#: While a quantity is read, the role of each of its flags is this plus a number.
FLAG = "flag number "


def dimensions_of(values: Variable, found: dict[str, Variable], grid: Grid) -> dict[str, int]:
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


def axes_of(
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
    if role.startswith(HX):
        raise InputError(
            f"{variable.path}: '{variable.name}' must have the dimensions of '{values.name}', "
            f"{values.shape}, and one more for the members. {IGNORE}"
        )
    role = "flag" if role.startswith(FLAG) else role
    raise InputError(
        f"{variable.path}: '{variable.name}' of shape {variable.shape} does not line up with "
        f"'{values.name}' of shape {values.shape}. If it is not the {role}, ignore it under "
        f'[observations]: columns = {{ {role} = "" }}.'
    )


def _along(axes: dict[str, tuple[str, ...]], *roles: str) -> set[str]:
    """The dimensions that any of the roles runs along."""
    return {name for role in roles for name in axes.get(role, ())}


def counters(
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


def slices(
    path: Path,
    found: dict[str, Variable],
    axes: dict[str, tuple[str, ...]],
    sizes: dict[str, int],
    options: FileOptions,
    grid: Grid,
    loose: bool,
) -> dict[str, slice]:
    """What to read along each dimension, after `thin` and `select`.

    Values that are `loose` have an H of their own, which tells such things as channels apart.
    """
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
        if size > 1 and name not in explained and len(sizes) > 1 and not loose:
            raise InputError(
                f"{path}: the values have {size} entries along '{name}', which is neither a time "
                "nor a place (x, y, index, lon, lat). Choose one entry under [observations], as "
                f"in select = {{ {name} = 0 }}."
            )
    return kept


def spread(part: Array, axes: tuple[str, ...], order: list[str], shape: tuple[int, ...]) -> Array:
    """An array along `axes` as one entry for each of the values."""
    if axes:
        part = part.transpose(np.argsort([order.index(name) for name in axes]))
    lined_up = part.reshape(
        [n if name in axes else 1 for name, n in zip(order, shape, strict=True)]
    )
    return np.broadcast_to(lined_up, shape).ravel()
