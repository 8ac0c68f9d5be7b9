"""Some members' values at some cells: enough to tell a spread, a range and a correlation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcda.files.restarts import FileSpace, open_member
from hpcda.space.variable import Variable
from hpcda.types import Array, IntArray

MOST_MEMBERS = 20
_MOST_CELLS = 40_000  # of one variable


@dataclass(frozen=True)
class Sample:
    """`values` is `(members, cells)`, at these `elements` of the variable."""

    variable: Variable
    elements: IntArray
    values: Array

    @property
    def columns(self) -> IntArray:
        return np.unique(self.variable.columns(self.elements))

    @property
    def spreads(self) -> Array:
        """The members' standard deviation at each cell; exactly 0 where all are alike."""
        return (self.values - self.values[0]).std(axis=0, ddof=1)

    @property
    def spread(self) -> float:
        """The root mean square of the spreads, where there are any."""
        spreads = self.spreads
        return math.sqrt(np.sum(spreads**2) / max(np.count_nonzero(spreads), 1))

    def layer(self) -> tuple[Array, Array]:
        """The positions and values of the cells with a spread, on the level that has most."""
        variable, chosen = self.variable, self.spreads > 0
        for dim in (dim for dim in variable.dims if dim not in variable.surface.dims):
            index = variable.along(dim, self.elements)
            chosen &= index == np.bincount(index[chosen], minlength=1).argmax()
        columns = variable.columns(self.elements[chosen])
        return variable.surface.positions(columns), self.values[:, chosen]


def sample(space: FileSpace, members: Sequence[Path]) -> list[Sample]:
    """A sample of each variable, from the first few `members`."""
    random = np.random.default_rng(0)
    cells = [
        np.sort(random.choice(one.size, min(one.size, _MOST_CELLS), replace=False))
        for one in space.variables
    ]
    numbers = np.concatenate([own + at for own, at in zip(cells, space.offsets, strict=False)])
    rows = []
    for path in members[:MOST_MEMBERS]:
        with open_member(path, space) as member:
            rows.append(member.read(numbers))
    values = np.split(np.array(rows, float), np.cumsum([len(own) for own in cells])[:-1], axis=1)
    return [
        Sample(variable, variable.elements(own), held)
        for variable, own, held in zip(space.variables, cells, values, strict=True)
    ]
