"""Files of one state or many, written by other systems: netCDF, HDF5, .npy or text."""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcda.errors import InputError, suggest
from hpcda.numerics.grid import Grid
from hpcda.observations.readers import numbers
from hpcda.observations.readers.datasets import Variable, is_dataset, open_dataset
from hpcda.observations.readers.delimited import is_comment
from hpcda.observations.readers.table import axis_role
from hpcda.text import read_bytes, read_text
from hpcda.types import Array

_MEMBER_AXES = ("member", "members", "ensemble", "ens", "number", "realization", "particle")
_SENTINELS = (-888888.0, -99999.0, -9999.0)

Shape = tuple[int, ...]


@dataclass(frozen=True)
class States:
    source: str
    count: int
    shape: Shape
    fetch: Callable[[int], Array]

    def read(self, ids: Iterable[int]) -> Array:
        """The states with these numbers, `(len(ids), *shape)`. No other is read."""
        members = [int(member) for member in ids]
        states = np.empty((len(members), *self.shape))
        for row, member in enumerate(members):
            if not 0 <= member < self.count:
                raise InputError(f"{self.source}: no state {member}; it holds {self.count}.")
            state = states[row] = self.fetch(member).reshape(self.shape)
            bad = ~(np.abs(state) < 9.9e36) | np.isin(state, _SENTINELS)
            if bad.any():
                raise InputError(
                    f"{self.source}: state {member} has {bad.sum()} missing or infinite values, "
                    f"the first at {np.argwhere(bad)[0].tolist()}. A state must be complete."
                )
        return states


@contextmanager
def open_states(
    path: Path | str, shape: Shape | None, variable: str | None = None, grid: Grid | None = None
) -> Iterator[States]:
    """The states in a file, members first. With no `shape`, the first axis counts them.

    `variable` names the array in a netCDF or HDF5 file, and may index its leading axes:
    `z[0]` is the first time of `z(time, member, lat, lon)`. Given the model's `grid`, a file
    whose axes are swapped or have other coordinates is refused.
    """
    path = Path(path)
    shape = None if shape is None else tuple(shape)
    if is_dataset(path):
        with open_dataset(path) as variables:
            chosen, leading = _choose(path, variables, shape, variable)
            states = _states(chosen, leading, shape)
            if grid:
                _check_axes(chosen, variables, grid)
            yield states
        return
    array = _npy(path) if read_bytes(path, 6) == b"\x93NUMPY" else _text(path, shape)
    unnamed = ("",) * array.ndim
    yield _states(
        Variable(path, "", array.shape, unnamed, array.dtype, {}, array.__getitem__), (), shape
    )


def _count(stored: Shape, shape: Shape | None) -> int:
    """How many states an array holds, each whole or flattened; 0 if it does not fit."""
    long = tuple(size for size in stored if size != 1)
    if shape is None:
        return long[0] if long and all(long) else 0
    for form in (shape, (math.prod(shape),)):
        state = tuple(size for size in form if size != 1)
        if long == state:
            return 1
        if long[1:] == state:
            return long[0]
    return 0


def _states(array: Variable, leading: Shape, shape: Shape | None) -> States:
    source = f"{array.path}, variable '{array.name}'" if array.name else str(array.path)
    stored, names = array.shape[len(leading) :], array.dimensions[len(leading) :]
    if not array.numeric:
        raise InputError(f"{source}: holds {array.dtype}, not real numbers.")
    count = _count(stored, shape)
    long = [axis for axis, size in enumerate(stored) if size != 1]
    if any(names[axis].lower() in _MEMBER_AXES for axis in long[1:]) or not count:
        wanted = f"one state of shape {shape}, or many" if shape else "many states,"
        hint = f' Index leading axes to pick one ensemble: "{array.name}[0]".' * (
            bool(array.name) and len(stored) > len(shape or ()) + 1
        )
        axes = f" ({', '.join(names)})" if all(names) else ""
        raise InputError(
            f"{source}: the shape is {stored}{axes}. Expected {wanted} with the members along "
            f"the first axis.{hint}"
        )
    if count == 1:
        return States(source, 1, shape or (1,), lambda _: array.read(leading))
    before = (*leading, *(0,) * long[0])
    shape = shape or stored[long[0] + 1 :] or (1,)
    return States(source, count, shape, lambda member: array.read((*before, member)))


def _choose(
    path: Path, variables: dict[str, Variable], shape: Shape | None, wanted: str | None
) -> tuple[Variable, Shape]:
    if wanted:
        indexed = re.fullmatch(r"(.+)\[( *-?\d{1,9} *(?:, *-?\d{1,9} *)*)\]", wanted)
        name = (indexed[1] if indexed else wanted).lstrip("/")
        if name not in variables:
            raise InputError(f"{path}: no variable is named '{name}'. {suggest(name, variables)}")
        leading = tuple(map(int, indexed[2].split(","))) if indexed else ()
        sizes = variables[name].shape
        inside = all(-size <= at < size for at, size in zip(leading, sizes, strict=False))
        if len(leading) > len(sizes) or not inside:
            raise InputError(f"{path}: '{wanted}' is outside the variable's shape, {sizes}.")
        return variables[name], leading
    data = [
        array
        for name, array in variables.items()
        if array.numeric and array.dimensions != (name.rpartition("/")[2],)
    ]
    fitting = [array for array in data if _count(array.shape, shape)] or data
    if len(fitting) != 1:
        listed = ", ".join(f"{array.name} {array.shape}" for array in fitting[:20]) or "no array"
        raise InputError(f"{path}: name the variable that holds the states. The file has {listed}.")
    return fitting[0], ()


def _check_axes(array: Variable, variables: dict[str, Variable], grid: Grid) -> None:
    """Equal shapes can hide a transposed square, reversed latitudes or shifted longitudes."""
    names = array.dimensions[-len(grid.shape) :]
    theirs, ours = list(map(axis_role, names)), list(map(axis_role, grid.axes))
    if theirs != ours and sorted(theirs) == sorted(ours):
        raise InputError(
            f"{array.path}: the axes of '{array.name}' are ({', '.join(names)}), and the model's "
            f"are ({', '.join(grid.axes)}). Transpose it."
        )
    for name, role, axis in zip(names, theirs, grid.coordinates, strict=False):
        stored, wanted = variables.get(name), np.asarray(grid.coordinates[axis], float)
        if role == axis_role(axis) and stored and stored.numeric and stored.shape == wanted.shape:
            found = stored.read()
            gap = (found - wanted + 180) % 360 - 180 if role == "lon" else found - wanted
            if np.abs(gap).max() > 0.1 * np.ptp(wanted) / len(wanted):
                raise InputError(
                    f"{array.path}: {name} runs from {found[0]:g} to {found[-1]:g}, and the "
                    f"model's from {wanted[0]:g} to {wanted[-1]:g}. Put the file on its grid."
                )


def _npy(path: Path) -> Array:
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception as error:  # the header goes through Python's parser, which raises many kinds
        raise InputError(f"{path}: not a whole .npy array of numbers ({error}).") from None


def _text(path: Path, shape: Shape | None) -> Array:
    """Rows of numbers, below any titles or header: a state to a row, or grids one after another."""
    lines = enumerate((line.strip() for line in read_text(path).split("\n")), 1)
    rows = [(at, line) for at, line in lines if line.strip(",; \t-") and not is_comment(line)]
    sample = rows[-1][1] if rows else ""
    separator = next((mark for mark in ";\t," if mark in sample), None)
    if separator == "," and re.search(r"[^,\s] +[^,\s]", sample):
        separator = None  # the commas are decimal
    elif shape and math.prod(shape) == 1 and re.fullmatch(r"[+-]?\d+,\d+", sample):
        raise InputError(f"{path}: {sample!r} is ambiguous: one number or two? Use decimal points.")
    cells = [
        (at, [cell.strip(' "') for cell in line.rstrip(separator).split(separator)])
        for at, line in rows
    ]
    titles = next((row for row, (_, line) in enumerate(cells) if _has_numbers(line)), len(cells))
    cells = cells[titles:]
    if not cells:
        raise InputError(f"{path}: holds no numbers.")
    width = len(cells[0][1])
    for at, line in cells:
        if len(line) != width:
            raise InputError(
                f"{path}, line {at}: {len(line)} numbers, where line {cells[0][0]} has {width}."
            )
    column = "\n".join(cell for _, line in cells for cell in line)
    values = numbers.parse_numbers(column, lambda cell: f"{path}, line {cells[cell // width][0]}")
    if shape and len(shape) > 1 and width == shape[-1] and not len(values) % math.prod(shape):
        return values.reshape(-1, *shape)
    return values.reshape(-1, width)


def _has_numbers(cells: list[str]) -> bool:
    """Whether a row is data, perhaps with a slip in it, rather than a title or a header."""
    filled = list(filter(None, cells))
    found = sum(map(numbers.is_number, filled))
    return bool(filled) and (2 * found > len(filled) or numbers.is_number(filled[0]))
