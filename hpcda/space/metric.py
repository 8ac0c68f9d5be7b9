"""How a radius measures the distance between cells and observations."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpcda.errors import InputError
from hpcda.numerics.jit import bare_kernel
from hpcda.numerics.lanes import LANES, if_less, load, store
from hpcda.space.lengths import in_units, length_of, quantity
from hpcda.space.state import Space
from hpcda.space.surface import EARTH_RADIUS, Surface
from hpcda.space.variable import Variable, Vertical
from hpcda.types import Array, IntArray


@dataclass(frozen=True)
class Metric:
    """The Gaspari–Cohn taper of half-width `radius`: metres along the `ground`, or grid points.

    A *position* has a number for each horizontal axis, and then a level. The level is NaN where
    it does not count: for a variable without levels, or when whole columns share a taper. With a
    `vertical_radius`, levels are in units of it, and the two tapers multiply. Otherwise they are
    counted like any other axis.
    """

    space: Space
    radius: float
    ground: bool
    #: What one step between levels adds to a distance; 0 if it adds nothing.
    level_step: float = 0.0
    vertical_radius: tuple[float, str] | None = None
    #: On a mesh, the length that a bare number counted in; else 0.
    spacing: float = 0.0

    @classmethod
    def of(
        cls, space: Space, radius: float | str, vertical_radius: float | str | None = None
    ) -> "Metric":
        """From a filter's settings. Raises `InputError` if they do not fit the space."""
        length = length_of(radius, "filter.radius")
        vertical = None
        if vertical_radius is not None:
            vertical = quantity(vertical_radius, "filter.vertical_radius")
        counts_levels = not (length.ground or vertical)
        if length.ground:
            require_ground(space, f"filter.radius = {radius!r}")
            metric = cls(space, length.value, True, 0.0, vertical)
        elif meshes := [surface for surface in _surfaces(space) if surface.is_mesh]:
            step = meshes[0].spacing  # a mesh has no axes to count along
            metric = cls(space, length.value * step, True, step * counts_levels, vertical, step)
        else:
            metric = cls(space, length.value, False, float(counts_levels), vertical)
        metric._check()
        return metric

    @classmethod
    def without_taper(cls, space: Space) -> "Metric":
        """One whose radius is so large that every weight is 1."""
        return cls(space, 1e18, not space.rectangle)

    def for_kind(self, name: str, radius: float | str | None) -> "Metric":
        """The same positions, under the `radius` of the kind of observation called `name`."""
        if radius is None:
            return self
        key = f"observations.by_kind.{name}.radius"
        length = length_of(radius, key)
        if length.ground != (self.ground and not self.spacing):
            raise InputError(
                f"{key} = {radius!r} and filter.radius must both have a unit, or both count grid "
                "points."
            )
        return replace(self, radius=length.value * (self.spacing or 1))

    @cached_property
    def whole_grid(self) -> bool:
        """Whether a position is simply a point of the model's rectangular grid."""
        return bool(self.space.rectangle) and not (self.ground or self.vertical_radius)

    @cached_property
    def sphere(self) -> bool:
        return self.ground and _surfaces(self.space)[0].sphere

    @cached_property
    def periods(self) -> Array:
        """The length after which each horizontal axis repeats; inf if it never does."""
        if self.ground:
            return _surfaces(self.space)[0].periods
        return np.where(self._counted.periodic, np.array(self._counted.shape, float), np.inf)

    @cached_property
    def extents(self) -> Array:
        """For each horizontal axis, a length that cells for a search should divide evenly."""
        if self.ground:
            return self.periods
        return np.array(self._counted.shape, float)

    def of_cells(self, variable: Variable, elements: IntArray) -> Array:
        """The positions of some of a variable's elements, `(m, axes + 1)`."""
        positions = np.full((len(elements), len(self.periods) + 1), np.nan)
        if self.ground:
            positions[:, :-1] = variable.surface.positions(variable.columns(elements))
        else:
            dims = variable.dims if self.whole_grid else variable.surface.dims
            for axis, dim in enumerate(dims):
                positions[:, axis] = variable.along(dim, elements)
        if vertical := self.levels_of(variable):
            positions[:, -1] = self._levels(vertical)[variable.along(vertical.dim, elements)]
        return positions

    def of_all_cells(self) -> Array:
        """The position of every cell of a member; NaN in a variable that is not analysed."""
        positions = np.full((self.space.state_size, len(self.periods) + 1), np.nan)
        for variable, part in self.space.parts():
            if variable.analysed:
                positions[part] = self.of_cells(
                    variable, variable.elements(np.arange(variable.size))
                )
        return positions

    def of_places(self, places: Array, field: IntArray, cells: IntArray, weights: Array) -> Array:
        """The positions of observations, `(m, axes + 1)`, from a `Network`'s four arrays."""
        positions = np.full((len(places), len(self.periods) + 1), np.nan)
        if self.whole_grid:
            positions[:, :-1] = places
            return positions
        for number, (variable, part) in enumerate(self.space.parts()):
            rows = np.flatnonzero(field == number)
            if not len(rows):
                continue
            east, north, level = self._coordinates(variable, places[rows])
            if self.ground:
                positions[rows, :-1] = variable.surface.embed(east, north)
            elif self.space.rectangle:
                axes = [variable.dims.index(dim) for dim in variable.surface.dims]
                positions[rows, :-1] = places[rows][:, axes]
            else:
                elements = variable.elements(cells[rows] - part.start)
                positions[rows, :-1] = self._between(variable, elements, weights[rows])
            if vertical := self.levels_of(variable):
                order = np.argsort(vertical.values)
                positions[rows, -1] = (
                    level / self._vertical_radius(vertical)
                    if self.vertical_radius
                    else np.interp(level, vertical.values[order], self._levels(vertical)[order])
                )
        return positions

    def levels_of(self, variable: Variable) -> Vertical | None:
        """The variable's vertical coordinate, if its levels have positions of their own."""
        counts = not self.whole_grid and (self.level_step or self.vertical_radius)
        return variable.vertical if counts else None

    def straight(self, distance: float) -> float:
        """The straight line between two positions that are this far apart along the ground."""
        if not self.sphere:
            return distance
        if distance >= np.pi * EARTH_RADIUS:
            return 2.001 * EARTH_RADIUS
        return 2 * EARTH_RADIUS * float(np.sin(distance / (2 * EARTH_RADIUS)))

    def taper(self, straight: Array, gaps: Array | None = None) -> Array:
        """The weight of pairs that are a `straight` line and some `gaps` in level apart."""
        distance = straight
        if self.sphere:
            distance = 2 * EARTH_RADIUS * np.arcsin(np.minimum(straight / (2 * EARTH_RADIUS), 1))
        if gaps is None:
            return _gaspari_cohn(distance, self.radius)
        gaps = np.abs(np.nan_to_num(gaps))
        if self.vertical_radius:
            return _gaspari_cohn(distance, self.radius) * _gaspari_cohn(gaps, 1.0)
        return _gaspari_cohn(np.sqrt(distance**2 + gaps**2), self.radius)

    def between(self, first: Array, second: Array) -> Array:
        """The taper of every pair of positions, `(len(first), len(second))`. For few of them."""
        return np.nan_to_num(self.taper(*self.gaps(first[:, None], second)))

    def gaps(self, first: Array, second: Array) -> tuple[Array, Array | None]:
        """What `taper` takes, between positions that broadcast against each other."""
        gap = np.abs(first - second)
        across = np.minimum(gap[..., :-1], np.abs(self.periods - gap[..., :-1]))
        return np.sqrt(np.sum(across**2, axis=-1)), gap[..., -1] if self.has_levels else None

    @cached_property
    def has_levels(self) -> bool:
        return any(map(self.levels_of, self.space.variables))

    @cached_property
    def _counted(self) -> Surface:
        """The axes along which grid points are counted. Staggered grids count alike."""
        if self.whole_grid:
            grid = self.space.rectangle
            assert grid
            return Surface(grid.axes, grid.shape, grid.periodic)
        return _surfaces(self.space)[0]

    def _levels(self, vertical: Vertical) -> Array:
        if self.vertical_radius:
            return vertical.values / self._vertical_radius(vertical)
        return self.level_step * np.arange(len(vertical.values))

    def _vertical_radius(self, vertical: Vertical) -> float:
        assert self.vertical_radius
        value, unit = self.vertical_radius
        converted = in_units(value, unit, vertical.units) if vertical.units else None
        if unit and converted is None:
            known = f"is in {vertical.units}" if vertical.units else "states no unit"
            raise InputError(
                f"filter.vertical_radius is in {unit}, but the coordinate '{vertical.name}' "
                f"{known}. Give a bare number, in the coordinate's own unit."
            )
        return converted if unit and converted else value

    def _coordinates(self, variable: Variable, places: Array) -> tuple[Array, Array, Array]:
        """The east, north and level of places, which for a rectangular grid are in its points."""
        if not self.space.rectangle:
            return places[:, 0], places[:, 1], places[:, 2]
        surface, vertical, found = variable.surface, variable.vertical, []
        for values in (surface.east, surface.north) if self.ground else (None, None):
            if values is None or values.size == 1:
                found.append(np.full(len(places), 0.0 if values is None else values.item()))
            else:
                axis = variable.dims.index(surface.dims[int(np.argmax(values.shape))])
                line = values.ravel()
                line = np.unwrap(line, period=360) if surface.sphere else line
                found.append(extrapolated(line, places[:, axis]))
        level = np.full(len(places), np.nan)
        if vertical:
            level = extrapolated(vertical.values, places[:, variable.dims.index(vertical.dim)])
        return found[0], found[1], level

    def _between(self, variable: Variable, elements: IntArray, weights: Array) -> Array:
        """The weighted mean of each stencil's indices along the surface, also across a seam."""
        means = np.empty((len(elements), len(self.periods)))
        for axis, (dim, period) in enumerate(zip(variable.surface.dims, self.periods, strict=True)):
            indices = variable.along(dim, elements).astype(float)
            steps = indices - indices[:, :1]
            if np.isfinite(period):
                steps -= period * np.rint(steps / period)
            # Across a pole or a fold, a neighbour's index lies far off, and says nothing.
            steps[np.abs(steps) > 3] = 0
            means[:, axis] = indices[:, 0] + (weights * steps).sum(axis=1)
        return means

    def _check(self) -> None:
        analysed = [variable for variable in self.space.variables if variable.analysed]
        verticals = [variable.vertical for variable in analysed if variable.vertical]
        if self.vertical_radius:
            if not verticals:
                raise InputError("filter.vertical_radius is set, but no variable has levels.")
            radii = {round(np.log(self._vertical_radius(one)), 9) for one in verticals}
            if len({one.units for one in verticals}) > 1 and len(radii) == 1:
                units = ", ".join(
                    sorted({f"'{one.name}' in {one.units or '1'}" for one in verticals})
                )
                raise InputError(f"filter.vertical_radius needs one unit of levels, not {units}.")
        if not self.ground and len({len(one.shape) for one in _surfaces(self.space)}) > 1:
            raise InputError(
                "a bare filter.radius counts grid points, but the variables' grids differ in their "
                'number of axes. Give it a unit, like "500 km".'
            )


def _gaspari_cohn(distances: Array, radius: float) -> Array:
    """`correlation.gaspari_cohn` of `distances`/`radius`, in one pass instead of twenty."""
    tapers = np.array(distances, float, order="C")
    _to_tapers(tapers.reshape(1, -1), float(radius))
    return tapers


@bare_kernel()
def _to_tapers(row: Array, radius: float) -> None:
    for at in range(0, row.shape[1], LANES):
        r = load(row, 0, at) / radius
        inner = 1.0 + r * r * (-5 / 3 + r * (5 / 8 + r * (0.5 - r * 0.25)))
        s = if_less(2.0, r, 2.0, r)
        square = (2.0 - s) * (2.0 - s)
        outer = square * square * (2.0 * s * s + 4.0 * s - 1.0) / (24.0 * s)
        store(row, 0, at, if_less(r, 1.0, inner, outer))


def metric_for(
    space: Space, radius: float | str, vertical_radius: float | str | None = None
) -> Metric:
    """`Metric.of`, made once."""
    key = ("metric", radius, vertical_radius)
    return space.planned(key, lambda: Metric.of(space, radius, vertical_radius))


def require_ground(space: Space, setting: str) -> None:
    """Refuse a `setting` with a unit of length, unless all places are known in one geometry."""
    surfaces = _surfaces(space)
    if any(one.east is None or not (one.sphere or one.metres) for one in surfaces):
        raise InputError(
            f"{setting} needs places in degrees of lon and lat, or in a unit of length, and this "
            "model states none. Give its coordinates such units, or count grid points with a bare "
            "number."
        )
    if len({one.sphere for one in surfaces}) > 1:
        raise InputError(f"{setting}: some variables lie on the sphere, and some in a plane.")


def _surfaces(space: Space) -> list[Surface]:
    """Those of the variables that are analysed."""
    return list(dict.fromkeys(one.surface for one in space.variables if one.analysed))


def extrapolated(line: Array, positions: Array) -> Array:
    """A coordinate at fractional indices, which may lie a little beyond its ends."""
    if len(line) == 1:
        return np.full(len(positions), line[0])
    below = np.clip(np.floor(positions).astype(np.int64), 0, len(line) - 2)
    return line[below] + (positions - below) * (line[below + 1] - line[below])
