"""What the arrays of a member or a grid file are: state, coordinates or masks."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hpcda.files.readers.datasets import Dataset, open_dataset
from hpcda.files.readers.datasets import Variable as Stored
from hpcda.files.readers.layouts import cf_layout
from hpcda.files.restarts.description import as_xarray_sees
from hpcda.space import roles
from hpcda.space.absence import PACKING
from hpcda.types import Array

_MOST_COMPARED = 500_000  # values of one array


def role_of(array: Stored) -> str:
    """One of "lon", "lat", "x", "y" and "level", or "" for an array that gives no places."""
    if not array.numeric:
        return ""
    seen, single = as_xarray_sees(array), sum(size > 1 for size in array.shape) == 1
    role = roles.horizontal_role(array.leaf, seen, single)
    return role or "level" * (single and roles.is_vertical(array.leaf, seen))


def is_mask(array: Stored) -> bool:
    """Whether an array is named as masks are."""
    return array.numeric and bool(re.search(r"(?i)mask|^wet|^kmt$|^kmu$|^lsm$", array.leaf))


def is_real(array: Stored) -> bool:
    """Whether it holds real numbers, packed or not, and not counts."""
    return array.dtype.kind == "f" or any(key in array.attributes for key in PACKING)


def fields_in(dataset: Dataset) -> list[Stored]:
    """The arrays of several numbers that neither place nor describe others."""
    arrays = (dataset[name] for name in cf_layout(dataset).quantities)
    return [one for one in arrays if one.size > 1 and role_of(one) not in ("lon", "lat")]


def differing(first: Sequence[Stored], others: Sequence[Path]) -> set[str]:
    """The names of those of the `first` member's arrays that another member has otherwise."""
    found = set()
    for path in others:
        with open_dataset(path) as dataset:
            for array in (array for array in first if array.name not in found):
                other = dataset.get(array.name)
                comparable = other and other.shape == array.shape and other.numeric
                if not (other and comparable and _equal(array, other)):
                    found.add(array.name)
    return found


def _equal(one: Stored, other: Stored) -> bool:
    return np.array_equal(_thinned(one), _thinned(other), equal_nan=True)


def _thinned(array: Stored) -> Array:
    """All of a small array, and whole rows from all over a large one."""
    steps = [1] * len(array.shape)
    while True:
        kept = [-(-size // step) for size, step in zip(array.shape, steps, strict=True)]
        if math.prod(kept) <= _MOST_COMPARED:
            return array.read(tuple(slice(None, None, step) for step in steps))
        leading = kept[:-1] if max(kept[:-1], default=1) > 4 else kept
        steps[int(np.argmax(leading))] *= 2
