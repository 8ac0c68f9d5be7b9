"""A state's variables, packed one after the other into one row of numbers."""

import hashlib
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from hpcda.numerics.grid import Grid
from hpcda.space.surface import Surface
from hpcda.space.variable import Variable
from hpcda.types import Array, IntArray

Plan = TypeVar("Plan")


@dataclass(frozen=True, eq=False, kw_only=True)
class Space(Grid):
    """The `variables` of a state. A member is their cells in order, with no absent ones.

    As a `Grid`, it describes the array that filters see. For a model with a `shape` and no absent
    cells that is the model's own; for any other, it is a line of all the cells.
    """

    variables: tuple[Variable, ...]
    #: The grid of a model with a `shape`, whose variables are its fields; None for a template.
    rectangle: Grid | None
    _plans: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, variables: Sequence[Variable], rectangle: Grid | None = None) -> "Space":
        if rectangle and all(variable.present is None for variable in variables):
            layout = rectangle
        else:
            layout = Grid((sum(variable.size for variable in variables),), (False,))
        parts = {name: getattr(layout, name) for name in Grid.__dataclass_fields__}
        return cls(**parts, variables=tuple(variables), rectangle=rectangle)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The names by which observations and scores go; none for a model's one unnamed field."""
        if self.rectangle:
            return self.rectangle.fields
        return tuple(variable.name for variable in self.variables)

    @cached_property
    def packed(self) -> bool:
        """Whether a member is a line of cells, which must be unpacked for the model."""
        return not self.rectangle or any(one.present is not None for one in self.variables)

    @cached_property
    def dimensions(self) -> int:
        """The most directions in which a cell has neighbours. A mesh has two."""
        return max(len(one.dims) + one.surface.is_mesh for one in self.variables if one.analysed)

    @cached_property
    def offsets(self) -> IntArray:
        """Variable v is the cells `offsets[v]` to `offsets[v + 1]` of a member."""
        return np.cumsum([0, *(variable.size for variable in self.variables)])

    @cached_property
    def surfaces(self) -> tuple[Surface, ...]:
        return tuple(dict.fromkeys(variable.surface for variable in self.variables))

    @cached_property
    def bounded(self) -> bool:
        return any(math.isfinite(one.low) or math.isfinite(one.high) for one in self.variables)

    @cached_property
    def carries(self) -> bool:
        """Whether some variable is not analysed."""
        return not all(variable.analysed for variable in self.variables)

    @property
    def scored(self) -> int:
        """How many variables, from the first, count in the scores of the whole state."""
        return len(self.variables)

    @cached_property
    def digest(self) -> str:
        """Tells this layout of cells from any other; "" for a model's own `shape`."""
        total = hashlib.sha256()
        for one in self.variables if self.packed else ():
            total.update(repr((one.name, one.shape)).encode())
            total.update(b"" if one.present is None else np.packbits(one.present).tobytes())
        return total.hexdigest() if self.packed else ""

    def planned(self, key: Hashable, make: Callable[[], Plan]) -> Plan:
        """Something that follows from this space and the `key`, made when it is first needed."""
        if key not in self._plans:
            self._plans[key] = make()
        return self._plans[key]

    def parts(self, offsets: IntArray | None = None) -> Iterator[tuple[Variable, slice]]:
        """Each variable and its cells: in a member, or in a tile that has these `offsets`."""
        edges = (self.offsets if offsets is None else offsets).tolist()
        return zip(self.variables, map(slice, edges, edges[1:]), strict=True)

    def clip(self, values: Array, offsets: IntArray | None = None) -> int:
        """Bring `values`, `(k, cells)`, within the bounds in place. Returns how many changed."""
        changed = 0
        for variable, part in self.parts(offsets) if self.bounded else ():
            cells = values[:, part]
            for bound, beyond in ((variable.low, np.less), (variable.high, np.greater)):
                if math.isfinite(bound):
                    limit = _inside(bound, beyond, values.dtype)
                    outside = beyond(cells, limit) & np.isfinite(cells)  # a failure must show
                    np.copyto(cells, limit, where=outside)
                    changed += int(np.count_nonzero(outside))
        return changed

    def unpack(self, values: Array, absent: float | None = None) -> dict[str, Array]:
        """`(k, cells)` as an array `(k, *shape)` for each variable. They may be views.

        Absent cells hold `absent`, or else what the model should see there.
        """
        return {
            one.name: one.unpack(values[:, part], one.background if absent is None else absent)
            for one, part in self.parts()
        }


def _inside(bound: float, beyond: np.ufunc, precision: np.dtype) -> np.floating:
    """The bound in this precision, rounded towards the allowed side."""
    rounded = precision.type(bound)
    if beyond(float(rounded), bound):
        return np.nextafter(rounded, precision.type(np.inf if beyond is np.less else -np.inf))
    return rounded
