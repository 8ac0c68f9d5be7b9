"""Smooth random fields at any places: white noise on a lattice of knots, seen through a kernel.

This is Higdon's (1998) process convolution. The lattice's spacing follows the length, so a place
reads a few dozen knots however long that is. The lattice knows nothing of the model's grid, and so
neither a coast nor a pole bends the correlation.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcda.space.surface import EARTH_RADIUS, Surface
from hpcda.types import Array, IntArray

_CHUNK = 2**13  # columns at a time
_ROW = 2**32  # a knot's key is its row times this, plus its place in the row


class Kernel(NamedTuple):
    """A `shape` of distance ÷ `reach`, with knots `spacing` apart. Both are in lengths."""

    shape: Callable[[Array], Array]
    reach: float
    spacing: float
    #: Its part of the variance.
    share: float = 1.0


def _bell(width: float, share: float = 1.0) -> Kernel:
    """Gives the correlation exp(−r² ÷ 2 `width`²)."""

    def shape(r: Array) -> Array:
        """It comes down to 0 at its reach, and is 2% wider to make up for that."""
        return np.exp(-((2.2 * r) ** 2)) - np.exp(-(2.2**2))

    return Kernel(shape, 2.2 * 1.02 * width, (0.9 if share == 1 else 0.97) * width, share)


#: Convolved with itself in two dimensions, each kernel gives its part of the correlation. The
#: numbers are fitted. SOAR's own kernel has a cusp and a long tail, so it is three Gaussians.
KERNELS = {
    "gaussian": [_bell(1.0)],
    "soar": [_bell(0.546, 0.127), _bell(1.3, 0.528), _bell(2.425, 0.345)],
    "gaspari-cohn": [Kernel(lambda r: (1 - r**1.3) ** 1.3, 1.0, 0.3)],
}


class Weights(NamedTuple):
    """Column i reads `knots[start[i]:start[i + 1]]`, of `count` in all, with these `values`."""

    start: IntArray
    knots: Array
    values: Array
    count: int
    #: For each column, the factor that gives the sum its share of a variance of 1.
    scale: Array


def weights_of(surface: Surface, columns: IntArray, kernel: Kernel, length: float) -> Weights:
    """For some of a surface's `columns`, ascending, and a `length` in metres. Others read none."""
    east, north = (np.asarray(values, float) for values in surface.coordinates(columns))
    lattice = _on_sphere if surface.sphere else _in_plane
    if not surface.sphere:
        east, north = ((values - values.min()) * (surface.metres or 1) for values in (east, north))
    # Knots must be countable. So short a length gives white noise in any case.
    extent = 2 * np.pi * EARTH_RADIUS if surface.sphere else max(east.max(), north.max())
    length = min(max(length, 1e-8 * extent), 1e30)
    reach, spacing = kernel.reach * length, kernel.spacing * length
    counts, keys, values = np.zeros(surface.size, np.int64), [], []
    for first in range(0, len(columns), _CHUNK):
        part = slice(first, first + _CHUNK)
        key, distance, area = lattice(east[part], north[part], surface.periods, reach, spacing)
        near = distance < reach
        weight = np.where(near, kernel.shape(np.minimum(distance / reach, 1)) * np.sqrt(area), 0)
        weight /= weight.max(axis=(1, 2), keepdims=True)
        counts[columns[part]] = near.sum(axis=(1, 2))
        keys.append(key[near])
        values.append(weight[near].astype(np.float32))
    return _compact(counts, keys, np.concatenate(values), kernel.share)


def _compact(counts: IntArray, keys: list[IntArray], values: Array, share: float) -> Weights:
    """Number the knots that are read, and join those that one column alone reads into one."""
    from scipy.sparse import csr_array, hstack

    known = np.unique(np.concatenate([np.unique(some) for some in keys]))
    knots = np.concatenate([np.searchsorted(known, some).astype(np.int32) for some in keys])
    keys.clear()
    matrix = csr_array((values, knots, np.append(0, np.cumsum(counts))), (len(counts), len(known)))
    matrix.sum_duplicates()  # a knot may be in reach both ways round a periodic axis
    lone = np.bincount(matrix.indices, minlength=len(known)) == 1
    if lone.any():
        own = np.sqrt(matrix[:, lone].power(2).sum(axis=1))
        rows = np.flatnonzero(own)
        joined = csr_array((own[rows], (rows, np.arange(len(rows)))), (len(counts), len(rows)))
        matrix = hstack([matrix[:, ~lone], joined], format="csr")
    start, read = matrix.indptr.astype(np.int64), counts > 0
    scale = np.zeros(len(counts))
    squares = np.add.reduceat(np.square(matrix.data, dtype=float), start[:-1][read])
    scale[read] = np.sqrt(share / squares)
    return Weights(start, matrix.indices.astype(np.int32), matrix.data, matrix.shape[1], scale)


def _in_plane(
    east: Array, north: Array, periods: Array, reach: float, spacing: float
) -> tuple[IntArray, Array, Array]:
    """The keys, distances and areas of the knots near each place, `(m, rows, knots in a row)`."""
    found = []
    for values, period in zip((east, north), periods, strict=True):
        count = int(np.ceil(period / spacing)) if np.isfinite(period) else _ROW
        if count == 1:  # the field cannot vary round so short an axis
            found.append((np.zeros((len(values), 1), np.int64), np.zeros((len(values), 1))))
            continue
        step = period / count if np.isfinite(period) else spacing
        index = np.ceil((values - reach) / step)[:, None] + np.arange(int(2 * reach / step) + 1)
        wrapped = index % count if np.isfinite(period) else index + _ROW // 4
        found.append((wrapped.astype(np.int64), index * step - values[:, None]))
    (across, x), (rows, y) = found
    keys = rows[:, :, None] * _ROW + across[:, None]
    return keys, np.hypot(y[:, :, None], x[:, None]), np.ones(1)


def _on_sphere(
    east: Array, north: Array, periods: Array, reach: float, spacing: float
) -> tuple[IntArray, Array, Array]:
    """As `_in_plane`, for rings of latitude, each with as many knots as fit round it."""
    rings = max(int(np.ceil(np.pi * EARTH_RADIUS / spacing)), 6)
    # The rings lie at Gauss's nodes, nearly, so that sums over them are true at a pole too.
    step, angle = np.pi / (rings + 0.5), min(reach / EARTH_RADIUS, np.pi)
    lon, lat = np.radians(east)[:, None], np.radians(north)[:, None]
    first = np.maximum(np.ceil((lat + np.pi / 2 - angle) / step - 0.75), 0)
    ring = first + np.arange(min(int(2 * angle / step) + 1, rings))
    ring_lat = (np.minimum(ring, rings - 1) + 0.75) * step - np.pi / 2
    count = np.ceil(2 * np.pi / step * np.cos(ring_lat)) + 1
    turn = 2 * np.pi / count
    # The haversine of a distance is `along` + `across` × the haversine of the gap in longitude.
    along, across = np.sin((ring_lat - lat) / 2) ** 2, np.abs(np.cos(ring_lat) * np.cos(lat))
    widest = 2 * np.arcsin(np.sqrt(np.clip((np.sin(angle / 2) ** 2 - along) / across, 0, 1)))
    number = np.minimum(np.floor(2 * widest / turn) + 1, count) * (ring < rings)
    steps = np.arange(int(number.max()))
    index = np.ceil((lon - widest) / turn)[..., None] + steps
    gap = np.sin((index * turn[..., None] - lon[..., None]) / 2) ** 2
    haversine = np.minimum(along[..., None] + across[..., None] * gap, 1)
    distance = 2 * EARTH_RADIUS * np.arcsin(np.sqrt(haversine))
    distance[steps >= number[..., None]] = np.inf
    keys = ring.astype(np.int64)[..., None] * _ROW + (index % count[..., None]).astype(np.int64)
    return keys, distance, (np.cos(ring_lat) / count)[..., None]
