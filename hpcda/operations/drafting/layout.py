"""Works out the keys of `[variables.NAME]` that a file without CF's metadata needs."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.errors import InputError
from hpcda.files.readers.datasets import Dataset
from hpcda.files.readers.datasets import Variable as Stored
from hpcda.files.restarts import space_of_files
from hpcda.files.restarts.aligning import alignments
from hpcda.files.restarts.description import as_mask, as_xarray_sees
from hpcda.files.restarts.picking import find, pick
from hpcda.operations.drafting.arrays import is_mask, role_of
from hpcda.operations.drafting.sampling import Sample
from hpcda.space import roles
from hpcda.space.options import VariableOptions
from hpcda.space.template import counts_states
from hpcda.space.variable import Variable

_TIME_LEVEL = "time_level"
_DIRECTIONS = {"lon": "x", "x": "x", "lat": "y", "y": "y", "level": "z"}
_ROLE_WORDS = r"mask|longitude|latitude|long?|lat|glam|gphi|depth|ocean|geo|grid|nav|[xyz_]"


@dataclass
class Layout:
    """One variable's table: its `keys`, and for each that was chosen, why to check it."""

    name: str
    array: Stored
    keys: dict[str, Any] = field(default_factory=dict)
    doubts: dict[str, str] = field(default_factory=dict)

    @property
    def options(self) -> VariableOptions:
        return VariableOptions(**self.keys)


class Layouts:
    """For the arrays of one open `member`, whose places may be in a `grid` file.

    If the observations are `on_sphere`, an x and a y without units may be taken for degrees.
    """

    def __init__(
        self, member: Dataset, grid: Dataset, paths: tuple[Path, Path | None], on_sphere: bool
    ) -> None:
        self._member, (self._path, self._grid), self._on_sphere = member, paths, on_sphere
        self._arrays = [*grid.values(), *(one for one in member.values() if one.name not in grid)]

    def of(self, array: Stored) -> Layout:
        """Raises InputError if the array cannot be placed."""
        namesakes = sum(other.leaf == array.leaf for other in self._member.values())
        name = array.name if namesakes > 1 or "@" in array.name else array.leaf
        layout = Layout(name, array, {"name": array.name} if name != array.name else {})
        self._name_axes(layout)
        self._take_one_time(layout)
        try:
            variable = self._variable(layout)
        except InputError:
            if not self._choose_places(layout):
                raise
            variable = self._variable(layout)
        surface = variable.surface
        if self._on_sphere and not (surface.sphere or surface.metres or "x" in layout.keys):
            self._choose_places(layout)
        self._choose_levels(layout, variable)
        return layout

    def choose_mask(self, layout: Layout, sample: Sample) -> bool:
        """Name the mask that best covers the cells where all members are alike, and no others."""
        variable, alike = sample.variable, sample.spreads == 0
        part, best = pick(self._path, self._member, layout.name, layout.options), (0, False, 0, "")
        # The variable lacks the array's axes of length one that count times, and no others.
        long = [dim for dim, size in part.sizes.items() if size > 1]
        shape = tuple(size for size in variable.shape if size > 1)
        if shape != tuple(part.sizes[dim] for dim in long) or not alike.any():
            return False
        at = dict(zip(long, np.unravel_index(sample.elements, shape), strict=True))
        for array in filter(is_mask, self._arrays):
            ways = alignments(array, part, "mask", by_length=True)
            if len(ways) == 1 and ways[0].sizes:
                wet = as_mask(array.read(ways[0].key()))
                dry = ~wet[tuple(at.get(dim, 0 * sample.elements) for dim in ways[0].sizes)]
                if alike[dry].all():
                    fitting = _stagger(array.leaf) == _grid_of(layout)
                    best = max(best, (int(dry.sum()), fitting, wet.ndim, array.name))
        if best[0]:
            layout.keys["mask"] = best[-1]
            layout.doubts["mask"] = (
                "this mask is chosen because it is zero only where all members are alike."
            )
        return bool(best[0])

    def _variable(self, layout: Layout) -> Variable:
        return space_of_files(self._path, {layout.name: layout.options}, self._grid).variables[0]

    def _name_axes(self, layout: Layout) -> None:
        """`dims` for plain HDF5, if it has time levels or ghost cells for `index` to leave out.

        A short last axis without a coordinate is taken for time levels.
        """
        shape = layout.array.shape
        if any(layout.array.dimensions):
            return
        lengths = {one.size for one in self._arrays if role_of(one)}
        timed = len(shape) > 2 and shape[-1] in {2, 3} - lengths
        tries = [self._axis_names(shape[:-1] if timed else shape, margin) for margin in range(4)]
        margin = next((at for at, names in enumerate(tries) if {"x", "y"} <= set(names)), 0)
        if timed or margin:
            layout.keys["dims"] = (*tries[margin], *[_TIME_LEVEL] * timed)
        if margin:
            layout.keys["index"] = dict.fromkeys("xy", f"{margin}:-{margin}")
            layout.doubts["dims"] = (
                f"the coordinates are {2 * margin} shorter than x and y, so {margin} at each end "
                "are taken for ghost cells, and keep their values."
            )

    def _take_one_time(self, layout: Layout) -> None:
        """An `index` for each axis of times."""
        array, index = layout.array, layout.keys.get("index", {})
        dims = layout.keys.get("dims", array.dimensions)
        for dim, size in zip(dims, array.shape, strict=True):
            own = self._member.get(dim)
            if size == 1 or not dim:
                continue
            if roles.is_time_level(dim):
                counter = find(self._member, "tau", array.name)
                index[dim] = counter.name if counter and counter.size == 1 else -1
            elif roles.is_time(dim, own and as_xarray_sees(own)):
                index[dim] = -1
            elif counts_states(dim, None):
                raise InputError(f"it has {size} along '{dim}', and a member's file has one state.")
            else:
                continue
            which = "the last" if index[dim] == -1 else f"the one that '{index[dim]}' counts"
            layout.doubts["index"] = (
                f"the {size} entries along '{dim}' are taken for times, and only {which} is "
                "analysed."
            )
        if index:
            layout.keys["index"] = index

    def _axis_names(self, shape: Sequence[int], margin: int) -> list[str]:
        """Name each axis by the coordinates that are as long, less a `margin` at each end."""
        names: list[str] = []
        for number, size in enumerate(shape):
            found = {
                direction
                for one in self._arrays
                if (direction := _DIRECTIONS.get(role_of(one)))
                if one.shape == (size - 2 * margin * (direction != "z"),)
            }
            unique = len(found) == 1 and not found & set(names)
            names.append(found.pop() if unique else f"axis_{number}")
        return names

    def _choose_places(self, layout: Layout) -> bool:
        """Name a pair of coordinates, if there is one. Returns whether there was."""
        for keys in (("lon", "lat"), ("x", "y")):
            sides = [self._candidates(layout, key) for key in keys]
            if not all(sides):
                continue
            grid = _grid_of(layout)
            # On a C grid, u lies between the cells in x alone, and v in y alone.
            wanted = (grid.replace("v", "t"), grid.replace("u", "t").replace("v", "vu"))
            pair = [
                _staggered(side, grid if len(side[0].shape) > 1 else letters)
                for side, letters in zip(sides, wanted, strict=True)
            ]
            reasons = []
            if keys[0] == "x" and self._on_sphere and _could_be_degrees(*pair):
                keys = ("lon", "lat")
                reasons.append("state no unit, and are taken for degrees as the observations' are")
            if max(map(len, sides)) > 1:
                names = ", ".join(one.leaf for side in sides for one in side)
                reasons.append(f"are chosen by their names from {names}")
            layout.keys |= {key: one.name for key, one in zip(keys, pair, strict=True)}
            if reasons:
                said = "; they ".join(reasons)
                layout.doubts[keys[0]] = f"{pair[0].leaf} and {pair[1].leaf} {said}."
            return True
        return False

    def _choose_levels(self, layout: Layout, variable: Variable) -> None:
        """Of several vertical coordinates that fit by their length, say which is taken."""
        found = self._candidates(layout, "level") if variable.vertical else []
        if len(found) > 1 and not all(layout.array.dimensions):
            chosen = _staggered(found, "w" if layout.array.leaf.lower() == "w" else "t")
            names = ", ".join(one.leaf for one in found)
            layout.keys["level"] = chosen.name
            layout.doubts["level"] = f"{chosen.leaf} is chosen by its name from {names}."

    def _candidates(self, layout: Layout, role: str) -> list[Stored]:
        part = pick(self._path, self._member, layout.name, layout.options)
        return [
            array
            for array in self._arrays
            if role_of(array) == role and array.size > 1
            if len(alignments(array, part, role, by_length=array.path != self._path)) == 1
        ]


def _grid_of(layout: Layout) -> str:
    """The points of a staggered grid that a variable's name suggests: "u", "v" or "t"."""
    name = layout.array.leaf.lower()
    found = re.fullmatch(r"d?([uv])(?:|[nbo12]|vel.*|bar.*|_.*|rot)", name)
    return found[1] if found else "t"


def _stagger(name: str) -> str:
    """What is left of a coordinate's name without its role, such as the u of `xu` or `ULONG`."""
    return re.sub(_ROLE_WORDS, "", name.lower()) or "t"


def _staggered(arrays: list[Stored], letters: str) -> Stored:
    """The array on the first of these points that has one, or else the first array."""
    fitting = (one for letter in letters for one in arrays if _stagger(one.leaf) == letter)
    return next(fitting, arrays[0])


def _could_be_degrees(east: Stored, north: Stored) -> bool:
    return all(
        not array.text("units") and np.nanmax(np.abs(array.read())) <= most
        for array, most in ((east, 720), (north, 90))
    )
