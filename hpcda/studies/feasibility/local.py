"""tr C and ‖C‖²_F as a local filter meets them, with R⁻¹ tapered around one place."""

import math
from typing import NamedTuple

import numpy as np

from hpcda.errors import InputError
from hpcda.numerics import rows
from hpcda.numerics.correlation import gaspari_cohn
from hpcda.observations.network import Network
from hpcda.parallel.ensemble import Ensemble
from hpcda.parallel.transpose import Transpose
from hpcda.space.metric import Metric, metric_for
from hpcda.space.state import Space
from hpcda.space.surface import EARTH_RADIUS
from hpcda.studies.feasibility.spectrum import GRID, unbiased_norm
from hpcda.types import Array, IntArray

_MEMBERS = 50  # enough for a mean over places, and each place costs their square


class Ruler(NamedTuple):
    """Distances as a radius measures them: a `shape`'s grid points, or kilometres on a template."""

    metric: Metric
    #: Gaspari–Cohn half-widths, from one that sees a single column to one as wide as the grid.
    radii: Array

    @property
    def unit(self) -> str:
        return "km" if self.metric.ground else "grid points"

    def distances(self, positions: Array, centre: Array) -> Array:
        metric, gaps = self.metric, np.abs(positions - centre)[:, :-1]
        straight = np.sqrt(np.sum(np.minimum(gaps, metric.periods - gaps) ** 2, axis=-1))
        if metric.sphere:
            straight = 2 * EARTH_RADIUS * np.arcsin(np.minimum(straight / (2 * EARTH_RADIUS), 1))
        return straight / metric.radius


def ruler_for(space: Space) -> Ruler | None:
    """None for a template on which there are no distances along the ground."""
    if space.rectangle:
        return Ruler(metric_for(space, 1.0), _ladder(max(space.rectangle.shape)))
    try:
        metric = metric_for(space, "1 km")
    except InputError:
        return None
    surface = max((one.surface for one in space.variables if one.analysed), key=lambda s: s.size)
    positions = surface.positions(np.arange(surface.size))
    extent = np.linalg.norm(np.nanmax(positions, axis=0) - np.nanmin(positions, axis=0))
    return Ruler(metric, surface.spacing / 1000 * _ladder(max(extent / surface.spacing, 1)))


def _ladder(points: float) -> Array:
    return 2.0 ** (np.arange(-2, math.ceil(2 * math.log2(points)) + 1) / 2)


def local_spectra(
    ensemble: Ensemble, scaled: Array, ruler: Ruler, network: Network, centres: IntArray
) -> Array:
    """Collective: the trace, the norm and the count of observations at each of the `radii`.

    `scaled`, `(k, m)`, are the anomalies over the errors' standard deviations. The result,
    `(radii, 3)`, is a mean over the observations numbered `centres`.
    """
    places, size = network.positions(ruler.metric), min(ensemble.size, _MEMBERS)
    ladder, transpose = ruler.radii, Transpose(ensemble.layout, len(places))
    unit = math.sqrt(ensemble.collect(rows.dot(scaled, scaled)).max()) / GRID or 1.0
    block = transpose.to_block(scaled)[:size].T / unit
    total = np.zeros((len(ladder), 3))
    for centre in places[centres]:
        distances = ruler.distances(places[transpose.columns], centre)
        order = np.argsort(distances)
        distances, nearest = distances[order], block[order]
        counts = np.searchsorted(distances, 2 * ladder)
        grams = np.empty((len(ladder), size, size))
        for gram, radius, count in zip(grams, ladder, counts, strict=True):
            taper = gaspari_cohn(distances[:count, None] / radius)
            tapered = np.rint(nearest[:count] * np.sqrt(taper))
            gram[...] = tapered.T @ tapered
        grams = ensemble.comm.sum(grams) * unit**2
        traces = np.einsum("rii->r", grams) - grams.sum(axis=(1, 2)) / size
        grams[:, range(size), range(size)] = 0
        sums = grams.sum(axis=2)
        squares = (grams**2).sum(axis=(1, 2))
        norms = unbiased_norm(squares, (sums**2).sum(axis=1), sums.sum(axis=1), size)
        total += np.column_stack([traces / (size - 1), norms, ensemble.comm.sum(counts)])
    return total / len(centres)
