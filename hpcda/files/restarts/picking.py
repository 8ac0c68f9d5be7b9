"""Finds a variable's array in a file, and the part of it that `[variables.NAME]` asks for."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hpcda.errors import InputError, suggest
from hpcda.files.readers.datasets import Dataset, Key
from hpcda.files.readers.datasets import Variable as Stored
from hpcda.space.options import VariableOptions

_SLICE = re.compile(r" *([+-]?\d{1,18})? *: *([+-]?\d{1,18})? *")


@dataclass(frozen=True)
class Pick:
    """Part of a stored `array`: along each of its axes, named `dims`, one index or a range."""

    array: Stored
    dims: tuple[str, ...]
    cuts: tuple[int | range, ...]

    @property
    def sizes(self) -> dict[str, int]:
        """The part's own dimensions, in the file's order."""
        pairs = zip(self.dims, self.cuts, strict=True)
        return {dim: len(cut) for dim, cut in pairs if isinstance(cut, range)}

    def key(self, within: Mapping[str, slice] | None = None) -> Key:
        """Where the part lies in the array; or a piece of it, by slices of its dimensions."""
        key: list[int | slice] = []
        for dim, cut in zip(self.dims, self.cuts, strict=True):
            if isinstance(cut, range):
                span = cut[(within or {}).get(dim, slice(None))]
                key.append(slice(span.start, span.stop))
            else:
                key.append(cut)
        return tuple(key)


def find(dataset: Dataset, wanted: str, beside: str = "") -> Stored | None:
    """The array with this path, or else the one whose path ends so.

    Of several, that in the group of the array `beside`, or the nearest above it, is meant.
    """
    groups = [] if wanted.startswith("/") else beside.split("/")[:-1]
    for depth in range(len(groups), -1, -1):
        if (name := "/".join([*groups[:depth], wanted.lstrip("/")])) in dataset:
            return dataset[name]
    found = [array for name, array in dataset.items() if name.endswith(f"/{wanted}")]
    if len(found) > 1:
        names = " or ".join(f"'{array.name}'" for array in found)
        raise InputError(f"{found[0].path}: '{wanted}' could be {names}. Give the whole path.")
    return found[0] if found else None


def pick(path: Path, dataset: Dataset, name: str, options: VariableOptions) -> Pick:
    """The part of the file at `path` that is the state's variable `name`."""
    wanted = options.name or name
    if not (array := find(dataset, wanted)):
        advice = suggest(wanted, dataset)
        raise InputError(f"{path} has no '{wanted}', for variables.{name}. {advice}")
    if array.dtype == "S1" and not options.analyse:  # such as a date, carried as its codes
        shape = np.shape(array.fetch(()))
        array = replace(array, shape=shape, dtype=np.dtype(np.uint8), attributes={})
    if not array.numeric:
        raise InputError(f"{path}: '{array.name}' holds {array.dtype}, not real numbers.")
    dims = options.dims or _named(array)
    if len(dims) != len(array.shape) or len(set(dims) - {""}) != len(dims):
        raise InputError(
            f"{path}: variables.{name}.dims must give another name to each axis of "
            f"'{array.name}', whose shape is {array.shape}."
        )
    for dim in options.index:
        if dim not in dims:
            advice = suggest(dim, dims)
            if not (options.dims or all(array.dimensions)):
                advice = f"Name its axes, of lengths {array.shape}, with variables.{name}.dims."
            raise InputError(
                f"{path}: variables.{name}.index: '{array.name}' has no dimension '{dim}'. {advice}"
            )
    cuts = [
        _cut(dataset, array, size, options.index.get(dim, ":"), f"variables.{name}.index.{dim}")
        for dim, size in zip(dims, array.shape, strict=True)
    ]
    return Pick(array, tuple(dims), tuple(cuts))


def is_made_up(dim: str) -> bool:
    """Whether this is our name for an axis that has none."""
    return bool(re.fullmatch(r"axis_of_\d+_*", dim))


def _named(array: Stored) -> tuple[str, ...]:
    """The array's dimensions. Axes with no name go by their length, so that arrays share them."""
    dims: list[str] = []
    for given, size in zip(array.dimensions[::-1], array.shape[::-1], strict=True):
        dim = given or f"axis_of_{size}"
        while dim in dims:
            dim += "_"
        dims.append(dim)
    return tuple(dims[::-1])


def _cut(dataset: Dataset, array: Stored, size: int, index: int | str, key: str) -> int | range:
    """What one entry of `index` takes from an axis of this `size`."""
    setting = f"{array.path}: {key} = {index!r}"
    if isinstance(index, str) and (ends := _SLICE.fullmatch(index)):
        start, stop = (None if end is None else int(end) for end in ends.groups())
        if size and not range(size)[start:stop]:
            raise InputError(f"{setting} leaves nothing of an axis of length {size}.")
        if any(abs(end or 0) > size for end in (start, stop)):
            raise InputError(f"{setting} reaches beyond an axis of length {size}.")
        return range(size)[start:stop]
    if isinstance(index, str):
        counter = find(dataset, index, array.name)
        if not (counter and counter.numeric and counter.size == 1):
            raise InputError(
                f'{setting} is neither a range, like "2:-2", nor a single number in the file.'
            )
        value = counter.read().item()
        if not value.is_integer():
            raise InputError(f"{setting} holds {value:g}, which is no index.")
        index, setting = int(value), f"{setting}, which is {value:g},"
    if not -size <= index < size:
        raise InputError(f"{setting} is outside an axis of length {size}. Indices count from 0.")
    return index % size
