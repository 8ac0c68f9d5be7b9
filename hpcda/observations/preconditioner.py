"""A sparse approximate inverse of S, for scattered stations: Vecchia's approximation.

In a random order, each observation is regressed on its nearest predecessors. The residuals Gv are
then nearly white, so S⁻¹ ≈ GᵀG. The first observations are far apart and cover the long scales.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import cKDTree

from hpcda.numerics.covariance import Covariance
from hpcda.numerics.jit import kernel
from hpcda.observations.errors import Term
from hpcda.observations.network import Network
from hpcda.types import Array, IntArray

NEIGHBOURS = 24
_BATCH = 2048  # regressions solved together


class Preconditioner:
    """For the sum of some `terms` and a `diagonal`, over the observations of `network`."""

    def __init__(self, network: Network, terms: Sequence[Term], diagonal: Array) -> None:
        groups, present = _groups(network)
        tables = [_tabulate(*term) for term in terms]
        count, width = groups.shape
        factor, unit = np.empty(groups.shape), np.eye(width)
        for first in range(0, count, _BATCH):
            part = slice(first, first + _BATCH)
            own = diagonal[groups[part]]
            blocks = own[..., None] * unit
            for table in tables:
                _add_covariances(groups[part], *table, blocks)
            blocks = np.where(present[part, None] & present[part, :, None], blocks, unit)
            column = np.linalg.solve(blocks, unit[None, :, :1])[..., 0]
            # GᵀG is positive definite whatever its rows, so an inexact table costs only speed.
            factor[part] = column / np.sqrt(np.abs(column[:, :1]))
        starts = np.arange(0, groups.size + 1, width, dtype=np.int32)
        self._factor = csr_array(
            (factor.ravel(), groups.ravel().astype(np.int32), starts), (count, count)
        )
        self._transposed = self._factor.T

    def __call__(self, vector: Array) -> Array:
        return self._transposed @ (self._factor @ vector)


def _groups(network: Network) -> tuple[IntArray, Array]:
    """Each observation and then its nearest predecessors, and which of those exist."""
    grid, count = network.grid, len(network)
    order = np.random.default_rng(0).permutation(count)
    # Fields lie far apart along a further axis, and walls are too far from their images to matter.
    box = np.array(grid.shape) * np.where(grid.periodic, 1.0, 3.0)
    apart = 2 * box.sum()
    box = np.append(box, apart * (network.field.max() + 2))
    places = np.column_stack([network.places, apart * network.field])[order] % box % box
    groups = np.arange(count)[:, None].repeat(NEIGHBOURS + 1, axis=1)
    for low in 2 ** np.arange(int(count - 1).bit_length()):
        known = places[: 2 * low]
        ranks = np.arange(1, min(2 * NEIGHBOURS + 4, len(known)) + 1)
        near = cKDTree(known, boxsize=box).query(known[low:], ranks)[1]
        own = np.arange(low, len(known))[:, None]
        earlier_first = np.argsort(near >= own, axis=1, kind="stable")[:, :NEIGHBOURS]
        chosen = np.minimum(np.take_along_axis(near, earlier_first, axis=1), own)
        groups[low : len(known), 1 : 1 + chosen.shape[1]] = chosen
    present = groups != groups[:, :1]
    present[:, 0] = True
    back = np.argsort(order)
    return order[groups][back], present[back]


def _tabulate(
    covariance: Covariance, network: Network, scale: Array
) -> tuple[Array, Array, Array, Array]:
    """Each observation's corners and their weights, its field, and the correlation by lag.

    Lags run from −n to n along each axis, so that the difference of two corners' offsets, plus
    the table's centre, finds theirs. Between walls, the correlation is that in mid-domain.
    """
    grid = network.grid
    middle = tuple(n // 2 for n in grid.shape)
    response = np.zeros((1, max(len(grid.fields), 1), *grid.shape))
    response.reshape(-1, grid.points)[:, np.ravel_multi_index(middle, grid.shape)] = 1
    if not covariance.white:
        response = covariance.apply(response.reshape(1, *grid.state_shape)).reshape(response.shape)
    table = response[0, np.unravel_index(response.argmax(), response.shape)[1]]
    table = table / table[middle]
    for axis, (n, wraps) in enumerate(zip(grid.shape, grid.periodic, strict=True)):
        shifted = np.arange(-n, n + 1) + n // 2
        kept = wraps | ((shifted >= 0) & (shifted < n))
        table = table.take(shifted % n, axis) * kept.reshape(-1, *[1] * (table.ndim - axis - 1))
    # Flat, because NumPy 2.4's unravel_index goes wrong on a long array of one column.
    corners = np.unravel_index(network.indices.ravel() % grid.points, grid.shape)
    offsets = np.ravel_multi_index(corners, table.shape).reshape(network.indices.shape)
    std = np.sqrt(np.broadcast_to(covariance.variance, grid.state_shape)).reshape(-1)
    weights = network.weights * std[network.indices] * scale[:, None]
    return offsets, weights, network.field, table.ravel()


@kernel()
def _add_covariances(
    groups: IntArray, offsets: IntArray, weights: Array, field: IntArray, table: Array, out: Array
) -> None:
    centre = len(table) // 2
    for row in range(len(groups)):
        for i in range(groups.shape[1]):
            for j in range(i + 1):
                one, other, total = groups[row, i], groups[row, j], 0.0
                if field[one] != field[other]:
                    continue
                for a in range(offsets.shape[1]):
                    for b in range(offsets.shape[1]):
                        lag = np.uint64(centre + offsets[one, a] - offsets[other, b])
                        total += weights[one, a] * weights[other, b] * table[lag]
                out[row, i, j] += total
                out[row, j, i] = out[row, i, j]
