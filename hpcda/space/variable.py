"""One variable of a state: its array, its places, its absent cells and its bounds."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hpcda.space.surface import Surface
from hpcda.types import Array, IntArray


class Vertical(NamedTuple):
    """A vertical coordinate: its name, the dimension that it runs along, and its levels."""

    name: str
    dim: str
    values: Array
    units: str = ""


class Coordinate(NamedTuple):
    """A coordinate as a file holds it, to be written beside the variable's results."""

    dims: tuple[str, ...]
    values: Array
    attributes: Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Variable:
    """An array of `shape`, whose `dims` include the `surface`'s, in the surface's order.

    An *element* is a flat index into the array. The elements that exist are its *cells*, which
    are numbered from 0 in the same order.
    """

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    surface: Surface
    vertical: Vertical | None = None
    #: True where a cell exists, of `shape`; None if all do.
    present: Array | None = None
    #: What the model sees where none exists: one number, or an array of `shape`.
    background: Array | float = math.nan
    #: If not, the variable is carried with its member, and no filter changes it.
    analysed: bool = True
    low: float = -math.inf
    high: float = math.inf
    units: str = "1"
    attributes: Mapping[str, Any] = field(default_factory=dict)
    coordinates: Mapping[str, Coordinate] = field(default_factory=dict)

    @cached_property
    def size(self) -> int:
        """The number of cells."""
        return math.prod(self.shape) if self.present is None else len(self._elements)

    def elements(self, cells: IntArray) -> IntArray:
        """The element of each cell."""
        return cells if self.present is None else self._elements[cells]

    def cells(self, elements: IntArray) -> IntArray:
        """The cell of each element, or −1 where it is absent."""
        if self.present is None:
            return elements
        return np.where(self.present.flat[elements], np.searchsorted(self._elements, elements), -1)

    def columns(self, elements: IntArray) -> IntArray:
        """The surface's column of each element."""
        columns = np.zeros(len(elements), np.int64)
        for dim, size in zip(self.surface.dims, self.surface.shape, strict=True):
            columns = columns * size + self.along(dim, elements)
        return columns

    def along(self, dim: str, elements: IntArray) -> IntArray:
        """Each element's index along one dimension."""
        axis = self.dims.index(dim)
        return elements // math.prod(self.shape[axis + 1 :]) % self.shape[axis]

    def in_columns(self, columns: IntArray) -> IntArray:
        """All the elements of some columns, ascending."""
        at = np.unravel_index(columns, self.surface.shape) if self.surface.dims else ()
        indices = dict(zip(self.surface.dims, at, strict=True))
        elements, layers = np.zeros(len(columns), np.int64), np.zeros(1, np.int64)
        for axis, (dim, size) in enumerate(zip(self.dims, self.shape, strict=True)):
            stride = math.prod(self.shape[axis + 1 :])
            if dim in indices:
                elements += stride * indices[dim]
            else:
                layers = (layers[:, None] + stride * np.arange(size)).ravel()
        return np.sort((layers[:, None] + elements).ravel(), kind="stable")

    def depths(self) -> Array:
        """How many cells each column has, as an array that broadcasts to the surface's shape."""
        others = tuple(axis for axis, dim in enumerate(self.dims) if dim not in self.surface.dims)
        if self.present is None:
            return np.array(math.prod(self.shape[axis] for axis in others))
        return self.present.sum(axis=others)

    def pack(self, arrays: Array) -> Array:
        """`(k, *shape)` -> `(k, cells)`. It may be a view."""
        flat = arrays.reshape(len(arrays), math.prod(self.shape))
        return flat if self.present is None else flat[:, self._elements]

    def unpack(self, values: Array, absent: Array | float) -> Array:
        """`(k, cells)` -> `(k, *shape)`, with `absent` where no cell exists. It may be a view."""
        if self.present is None:
            return values.reshape(len(values), *self.shape)
        arrays = np.empty((len(values), *self.shape), values.dtype)
        arrays[...] = absent
        arrays.reshape(len(values), self.present.size)[:, self._elements] = values
        return arrays

    @cached_property
    def _elements(self) -> IntArray:
        assert self.present is not None
        return np.flatnonzero(self.present)
