"""Finds rows that repeat one another."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcda.numerics.axes import meaning_of
from hpcda.numerics.grid import Grid
from hpcda.observations.records import Fate, Records
from hpcda.types import Array

#: Coordinates are often stored in single precision: this near a point, in grid points, is on it.
SNAP = 2e-4
#: How far single precision can part a longitude from itself plus 360°, in degrees: about 5 m.
_ROUNDING = 5e-5


def repeated(columns: Sequence[Array]) -> Array:
    """Whether each row has an equal in all the columns of numbers or dates.

    Rows are compared by a 64-bit hash, which takes one sort instead of one for each column.
    """
    keys = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        numbers = column.view(np.int64) if column.dtype.kind == "M" else column
        keys = (keys ^ (numbers.astype(float) + 0.0).view(np.uint64)) * np.uint64(
            0x9E3779B97F4A7C15
        )
        keys ^= keys >> np.uint64(29)
    ordered = np.sort(keys)
    twice = ordered[1:][ordered[1:] == ordered[:-1]]
    if not twice.size:
        return np.zeros(len(keys), bool)
    return twice[np.minimum(np.searchsorted(twice, keys), len(twice) - 1)] == keys


def on_one_meridian(rows: Records, grid: Grid) -> Records:
    """The rows, with one place for reports that differ only by a rounding of their longitude.

    A report at -10.1° and its copy at 349.9° then compare as equal. No other row moves.
    """
    axes = [at for at, name in enumerate(grid.coordinates) if meaning_of(name) == "lon"]
    if not axes or grid.shape[axes[0]] < 2:
        return rows
    axis, size = axes[0], grid.shape[axes[0]]
    keys = [np.round(rows.step, 9), rows.field, rows.value, *np.delete(rows.place, axis, 1).T]
    alike = np.flatnonzero(repeated(keys) & (rows.fate <= Fate.EVALUATED))
    if not alike.size:
        return rows
    along = rows.place[alike, axis]
    degrees = np.unwrap(np.asarray(grid.coordinates[grid.axes[axis]], float), period=360)
    spacing = np.abs(np.diff(degrees))[np.minimum(along.astype(int), size - 2)]
    near = np.minimum(_ROUNDING / spacing, 0.25)
    along = np.where(along > size - near - SNAP, along - size, along)  # across the grid's seam
    order = np.lexsort([along, *(key[alike] for key in keys)])
    alike, along, near = alike[order], along[order], near[order]
    snapped = along == np.rint(along)
    same = np.diff(along) <= near[1:] + SNAP * (snapped[1:] | snapped[:-1])
    for key in keys:
        same &= key[alike[1:]] == key[alike[:-1]]
    first = np.maximum.accumulate(np.where(np.append(False, same), 0, np.arange(len(alike))))
    place = rows.place.copy()
    place[alike, axis] = place[alike[first], axis]
    return replace(rows, place=place)
