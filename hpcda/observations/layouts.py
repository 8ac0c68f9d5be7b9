"""The networks of twin experiments: every so many cells, or stations at random places."""

import math

import numpy as np

from hpcda.errors import InputError
from hpcda.observations.network import Network, mesh
from hpcda.space.state import Space
from hpcda.space.variable import Variable
from hpcda.types import Array, IntArray


def count(space: Space, fields: IntArray, stride: int, stations: int | None) -> int:
    """How many observations of these variables there are, at most."""
    if stations:
        return stations * len(fields)
    return sum(
        math.prod(-(-size // stride) for size in one.shape)
        if one.present is None
        else int(np.count_nonzero(one.present[(slice(None, None, stride),) * len(one.shape)]))
        for one in (space.variables[number] for number in fields)
    )


def strided(space: Space, fields: IntArray, stride: int) -> Network:
    """Each of these variables at every `stride`-th point along each axis, where a cell exists."""
    if not space.packed:
        points = mesh([np.arange(0, size, min(stride, size)) for size in space.shape])
        return Network(space, np.tile(points, (len(fields), 1)), fields.repeat(len(points)))
    places, cells = [], []
    for number in fields:
        variable, elements = space.variables[number], np.zeros(1, np.int64)
        for size in variable.shape:
            elements = (size * elements[:, None] + np.arange(0, size, min(stride, size))).ravel()
        found = variable.cells(elements)
        places.append(_centres(space, variable, elements[found >= 0]))
        cells.append(found[found >= 0] + space.offsets[number])
    indices = np.concatenate(cells)[:, None]
    if not len(indices):
        raise InputError(f"observations.stride = {stride} meets only absent cells. Lower it.")
    field = fields.repeat([len(part) for part in cells])
    return Network(space, np.concatenate(places), field, (indices, np.ones(indices.shape)))


def scattered(
    space: Space, fields: IntArray, stations: int, generator: np.random.Generator
) -> Network:
    """Each of these variables at so many random places between the points."""
    if not space.packed:
        extent = np.array(space.shape) - np.logical_not(space.periodic)
        places = generator.random((stations, len(extent))) * extent
        return Network(space, np.tile(places, (len(fields), 1)), fields.repeat(stations))
    # With the same numbers for all, variables that have the same cells get the same stations.
    uniform = generator.random((1 + max(len(one.shape) for one in space.variables), stations))
    places = np.concatenate([_near_cells(space, space.variables[n], uniform) for n in fields])
    network = Network(space, places, fields.repeat(stations))
    return network[network.weights.sum(axis=1) > 0]


def _near_cells(space: Space, variable: Variable, uniform: Array) -> Array:
    """Random cells' places, each moved along every axis up to half-way to a cell that exists."""
    elements = variable.elements((uniform[0] * variable.size).astype(np.int64))
    centres = _centres(space, variable, elements)
    places, surface = centres.copy(), variable.surface
    wraps = dict(zip(surface.dims, surface.periodic, strict=True))
    if space.rectangle:
        wraps = dict(zip(variable.dims, space.rectangle.periodic, strict=True))
    for axis, (dim, size) in enumerate(zip(variable.dims, variable.shape, strict=True)):
        index, share = variable.along(dim, elements), uniform[1 + axis] - 0.5
        beside = index + np.where(share < 0, -1, 1)
        beside = beside % size if wraps.get(dim) else np.clip(beside, 0, size - 1)
        if surface.is_mesh and dim in surface.dims:
            beside = _nearest_columns(variable, index)
        neighbours = elements + (beside - index) * math.prod(variable.shape[axis + 1 :])
        neighbours = np.where(variable.cells(neighbours) < 0, elements, neighbours)
        if space.rectangle:
            places[:, axis] = (index + share * (neighbours != elements)) % size
            continue
        way = np.nan_to_num(_centres(space, variable, neighbours) - centres)
        if surface.sphere:
            way[:, 0] = (way[:, 0] + 180) % 360 - 180
        places += np.abs(share)[:, None] * way
    return places


def _nearest_columns(variable: Variable, columns: IntArray) -> IntArray:
    """For some columns of a mesh, the nearest other one that has cells, if there is any."""
    from scipy.spatial import KDTree

    surface = variable.surface
    wet = np.flatnonzero(np.broadcast_to(variable.depths(), surface.shape))
    found = KDTree(surface.positions(wet)).query(surface.positions(columns), [min(len(wet), 2)])
    return wet[found[1][:, 0]]


def _centres(space: Space, variable: Variable, elements: IntArray) -> Array:
    """The places of some elements, as a `Network` holds them."""
    if space.rectangle:
        return space.rectangle.places(elements)
    if variable.surface.east is None:
        raise InputError(f"observations.kinds names '{variable.name}', which has no places.")
    level = np.full(len(elements), np.nan)
    if vertical := variable.vertical:
        level = vertical.values[variable.along(vertical.dim, elements)]
    return np.stack([*variable.surface.coordinates(variable.columns(elements)), level], axis=1)
