"""Bands: the parts of a state that are read, analysed and written one after another."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from hpcda.files.fields import Slab
from hpcda.parallel.layout import Layout
from hpcda.parallel.redistribution import from_tile, to_tile
from hpcda.parallel.tile import Tile
from hpcda.space.boxed import Boxed
from hpcda.space.state import Space
from hpcda.space.surface import Surface
from hpcda.space.tiles import Tiling
from hpcda.space.variable import Box, slabs
from hpcda.types import Array, IntArray

_HELD = 2**22  # values of a band on a rank, over all its members; up to 4 times that for many
_WORTH_READING = 2**18  # cells of one member: with fewer, the calls cost more than the bytes
WIDEST = 2**21  # cells in a band, whose means and spreads the root holds
_TILE = 2**19  # cells in a tile, each of which may be a site that takes 250 bytes


class Member(Protocol):
    """One member's stored values. An array of `cells` must ascend."""

    @property
    def dtype(self) -> np.dtype: ...

    def read(self, cells: slice | IntArray | Boxed) -> Array: ...

    def write(self, cells: Boxed, values: Array) -> None: ...


@dataclass(frozen=True)
class Band:
    """The whole columns in a `patch` of one `surface`, cut into one tile for each rank.

    A *row* holds one member's cells in the band, in their order.
    """

    tiling: Tiling
    surface: Surface
    patch: Box

    @cached_property
    def parts(self) -> list[tuple[Boxed, slice]]:
        """The cells of each variable that has any here, and where they are in a row."""
        parts, first = [], 0
        for variable, whole in self.tiling.space.parts():
            if variable.surface is self.surface:
                cells = Boxed(variable, whole.start, variable.box_over(self.patch))
                parts += [(cells, slice(first, first + len(cells)))] * bool(len(cells))
                first += len(cells)
        return parts

    @cached_property
    def size(self) -> int:
        """The number of cells."""
        return sum(self.tiling.sizes)

    def read(self, members: Sequence[Member], dtype: np.dtype) -> Array:
        """The rows of some members, `(k, cells)`."""
        rows = np.empty((len(members), self.size), dtype)
        for member, row in zip(members, rows, strict=True):
            for cells, part in self.parts:
                row[part] = member.read(cells)
        return rows

    def write(self, members: Sequence[Member], rows: Array) -> None:
        """Store the rows of some members."""
        for member, row in zip(members, rows, strict=True):
            for cells, part in self.parts:
                member.write(cells, row[part])

    def to_tile(self, layout: Layout, rows: Array) -> Tile:
        """Collective: all members on this rank's tile. On one rank it shares the rows' memory."""
        values = to_tile(self._packed, layout, rows)
        return Tile(layout.comm, self.tiling, values, np.empty((layout.size, 0)))

    def from_tile(self, layout: Layout, values: Array) -> Array:
        """Collective: the way back, to the rows of this rank's members."""
        if layout.comm.size == 1:
            return values
        rows = np.empty((len(layout.ids), self.size), values.dtype)
        from_tile(self._packed, layout, values, rows)
        return rows

    def slabs(self, name: str, row: Array) -> Iterator[Slab]:
        """A row as boxes of the results' field `name`: one for each variable."""
        for cells, part in self.parts:
            yield Slab(name, cells.variable, cells.box, cells.unpack(row[part]))

    @cached_property
    def _packed(self) -> Tiling:
        return self.tiling.packed()


def bands(space: Space, members: int, ranks: int) -> Iterator[Band]:
    """Bands that cover the state. Each holds at least one whole column."""
    most = _most_cells(members, ranks)
    for surface in space.surfaces:
        elements = sum(math.prod(v.shape) for v in space.variables if v.surface is surface)
        for patch in slabs(surface.shape, max(most * surface.size // elements, 1)):
            tiling = Tiling.of_patch(space, surface, patch, ranks)
            if any(tiling.sizes):
                yield Band(tiling, surface, patch)


def memory(space: Space, members: int, ranks: int, observations: int) -> float:
    """Roughly the bytes that a rank holds at the peak of a streamed analysis."""
    local = -(-members // ranks)
    cells = min(_most_cells(members, ranks), space.state_size)
    band = 24 * local * cells + 16 * cells + 300 * cells / ranks
    first = 12 * sum(math.prod(one.shape) for one in space.variables)  # while it is described
    return max(band, first) + (400 + 40 * members) * observations


def _most_cells(members: int, ranks: int) -> int:
    local = -(-members // ranks)
    held = min(max(_HELD, local * _WORTH_READING), 4 * _HELD)
    return min(held // local, WIDEST, _TILE * ranks)
