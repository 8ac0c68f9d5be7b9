"""A state as the readers see it: the names of its fields, and of the columns that place them."""

from dataclasses import dataclass, replace

import numpy as np

from hpcda.numerics.axes import meaning_of, vertical_meaning
from hpcda.numerics.grid import Grid
from hpcda.space.state import Space
from hpcda.space.variable import Variable

#: NEMO gives these no attributes. They are depths, unless they only count levels.
_NEMO_DEPTHS = ("nav_lev", "gdept_1d", "gdepw_1d")


@dataclass(frozen=True, eq=False, kw_only=True)
class Outline(Grid):
    """A template's variables as the fields of a grid. It has no points: only its names count.

    Its `coordinates` are the horizontal columns and the variables' vertical coordinates.
    """

    space: Space
    #: The name and the meaning of each vertical coordinate that a file's levels may belong to.
    verticals: dict[str, str]
    #: Whether levels are also sought under the usual names of the same meaning.
    by_meaning: bool = True

    def of_field(self, name: str) -> "Outline":
        """For a quantity in a netCDF file, whose levels are those of this field, if it is one."""
        if name not in self.fields and len(self.fields) > 1:
            return self
        variable = self.space.variables[self.fields.index(name) if name in self.fields else 0]
        own = {variable.vertical.name: kind_of_levels(variable)} if variable.vertical else {}
        return replace(self, verticals=own, by_meaning=False)


def outline(grid: Grid) -> Grid:
    """The grid of a model with a `shape`, absent cells and all; or else an `Outline`."""
    if not isinstance(grid, Space):
        return grid
    return grid.rectangle or grid.planned("outline", lambda: _of_template(grid))


def kind_of_levels(variable: Variable) -> str:
    """What `vertical_meaning` says of a variable's levels, helped by CF's attributes."""
    vertical = variable.vertical
    assert vertical
    stated = variable.coordinates.get(vertical.name)
    attributes = stated.attributes if stated else {}
    standard = str(attributes.get("standard_name", ""))
    meaning = vertical_meaning(standard if meaning_of(standard) else vertical.name, vertical.units)
    if vertical.name in _NEMO_DEPTHS and (np.diff(vertical.values) != 1).any():
        return "depth"
    positive = str(attributes.get("positive", "")).lower()
    if meaning == "length" and (positive == "down" or "depth" in vertical.name.lower()):
        return "depth"
    upward = meaning == "length" and positive == "up" and vertical.values.min() >= 0
    return "height" if upward else meaning


def _of_template(space: Space) -> Outline:
    coordinates, verticals = {}, {}
    for variable in space.variables:
        if vertical := variable.vertical:
            coordinates[vertical.name] = vertical.values
            verticals[vertical.name] = kind_of_levels(variable)
    for surface in space.surfaces:
        if surface.east is not None:
            coordinates |= dict.fromkeys(("lat", "lon") if surface.sphere else "yx", np.zeros(2))
    units = {variable.name: variable.units for variable in space.variables}
    return Outline(
        (2, 2),
        (False, False),
        space.names,
        coordinates,
        units=space.variables[0].units if len(units) == 1 else "1",
        field_units=units,
        space=space,
        verticals=verticals,
    )
