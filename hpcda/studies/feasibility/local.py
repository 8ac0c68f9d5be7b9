"""tr C and ‖C‖²_F as a local filter meets them, with R⁻¹ tapered around one place."""

import math

import numpy as np

from hpcda.numerics import rows
from hpcda.numerics.correlation import gaspari_cohn
from hpcda.numerics.grid import Grid
from hpcda.parallel.ensemble import Ensemble
from hpcda.parallel.transpose import Transpose
from hpcda.studies.feasibility.spectrum import GRID, unbiased_norm
from hpcda.types import Array

_MEMBERS = 50  # enough for a mean over places, and each place costs their square


def radii(grid: Grid) -> Array:
    """Gaspari–Cohn half-widths, from one that sees a single point to one as wide as the grid."""
    return 2.0 ** (np.arange(-2, math.ceil(2 * math.log2(max(grid.shape))) + 1) / 2)


def local_spectra(ensemble: Ensemble, scaled: Array, places: Array, centres: Array) -> Array:
    """Collective: the trace, the norm and the count of observations at each of `radii`.

    `scaled`, `(k, m)`, are the anomalies over the errors' standard deviations. The result,
    `(radii, 3)`, is a mean over `centres`.
    """
    grid, size = ensemble.grid, min(ensemble.size, _MEMBERS)
    ladder, transpose = radii(grid), Transpose(ensemble.layout, len(places))
    unit = math.sqrt(ensemble.collect(rows.dot(scaled, scaled)).max()) / GRID or 1.0
    block = transpose.to_block(scaled)[:size].T / unit
    total = np.zeros((len(ladder), 3))
    for centre in centres:
        distances = grid.distance(places[transpose.columns], centre)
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
