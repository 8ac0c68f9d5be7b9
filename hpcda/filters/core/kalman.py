"""The ensemble transform Kalman update of a patch of sites, with its inflation.

The ETKF is the case of one site that holds all the cells and sees all the observations.
"""

from typing import NamedTuple

import numpy as np

from hpcda.filters.core import extreme, inflation
from hpcda.filters.core.kalman_update import kalman_update
from hpcda.filters.core.likelihood import Gaussians
from hpcda.filters.core.matrix_update import apply_matrices, identities, lone_matrix
from hpcda.filters.core.particle_update import second_order_transform
from hpcda.filters.core.region import Patch
from hpcda.types import Array


class Split(NamedTuple):
    """How a patch takes the likelihood: particle weights first, then a Kalman update.

    `roots` holds the weights' square roots, `(sites, N)`, or is empty.
    `power`, `(sites,)`, is the Kalman update's share. The sites are those of `Patch.solved`.
    """

    roots: Array
    power: Array


def kalman_only(patch: Patch, power: float = 1.0) -> Split:
    return Split(np.empty((0, 0)), np.full(len(patch.solved), power))


def update(
    states: Array,
    patch: Patch,
    gaussians: Gaussians,
    split: Split,
    factor: float | None,
    alarms: Array,
    by_matrix: bool | None = None,
) -> None:
    """Update `states`, `(sites, cells, N)`, and inflate them by `factor`, or else adaptively.

    For sites of many cells, it is quicker to work out the N × N transform and then multiply.
    `by_matrix` settles that for a lone site without weights, whose cells are shared among ranks.
    """
    if factor is not None:
        transform(states, patch, gaussians, split, None, by_matrix)
        inflation.inflate(states, factor)
        return
    scale = inflation.prior_scale(patch.solved.total(gaussians.evidence), alarms)
    limit = inflation.spreads(states)
    signal = transform(states, patch, gaussians, split, scale, by_matrix)
    factors = patch.at_sites(scale) * inflation.sampling_factor(signal, states.shape[2])
    inflation.inflate_within(states, factors, limit)


def transform(
    states: Array,
    patch: Patch,
    gaussians: Gaussians,
    split: Split,
    scale: Array | None = None,
    by_matrix: bool | None = None,
) -> Array:
    """Update `states` with no inflation; return each site's degrees of freedom for signal.

    To widen a site's forecast by its `scale` is to narrow the errors by as much, which is done
    here, and to widen the analysis, which is left to the caller. `scale` is for the sites of
    `patch.solved`.
    """
    if patch.nodes:
        return _interpolate(states, patch, gaussians, split, scale)
    sites, cells, size = states.shape
    if by_matrix is None and 2 * cells > 3 * size:
        matrices = identities(sites, size)
        signal = transform(matrices, patch, gaussians, split, scale, False)
        apply_matrices(states, matrices)
        return signal
    (roots, power), column = split, np.zeros(sites, np.int64)
    if scale is not None:
        columns = gaussians.precisions.shape[1]
        column, power = (
            inflation.BETWEEN_SCALES[: columns - 1].searchsorted(scale),
            power * scale**2,
        )
    if by_matrix:
        matrix, fitted = lone_matrix(*_seen(patch, gaussians, 0, column[0], power[0]))
        apply_matrices(states, matrix[None])
        return np.array([fitted])
    signal = kalman_update(states, *patch.pairs, *gaussians[:3], column, power, roots)
    for site in (signal < 0).nonzero()[0].tolist():  # the kernel leaves these to slower algebra
        seen, misfit = _seen(patch, gaussians, site, column[site], power[site])
        if len(roots) and roots[site].min() < roots[site].max():
            second_order_transform(seen, roots[site])
            mean = seen.mean(axis=1)
            seen, misfit = seen - mean[:, None], misfit - mean
        signal[site] = extreme.transform(states[site], seen, misfit)
    return signal


def _interpolate(
    states: Array, patch: Patch, gaussians: Gaussians, split: Split, scale: Array | None
) -> Array:
    """`transform`, with matrices from the nodes round each site. Each is worked out once."""
    assert patch.nodes and patch.nodes.transforms
    nodes, held = patch.nodes, patch.nodes.transforms
    if (new := ~held.known[nodes.ids]).any():
        ids = nodes.ids[new]
        matrices = identities(len(ids), states.shape[2])
        split = Split(split.roots[new] if len(split.roots) else split.roots, split.power[new])
        scale = None if scale is None else scale[new]
        signal = transform(matrices, nodes.patch.only(new), gaussians, split, scale, False)
        held.matrices[ids, :, : states.shape[2]] = matrices
        held.signal[ids], held.known[ids] = signal, True
    apply_matrices(states, held.matrices, nodes.ids[nodes.corners], nodes.shares)
    return patch.at_sites(held.signal[nodes.ids])


def _seen(
    patch: Patch, gaussians: Gaussians, site: int, column: int, power: float
) -> tuple[Array, Array]:
    """A site's Y, `(m, N)`, and d, `(m,)`."""
    anomalies, precisions, innovations = gaussians[:3]
    pairs = slice(*patch.start[site : site + 2])
    near = patch.index[pairs].astype(np.intp)
    precision = patch.taper[pairs] * precisions[:, column][near]
    scale = np.sqrt(precision * (power / (anomalies.shape[1] - 1)))
    return scale[:, None] * anomalies.take(near, 0), scale * innovations[:, column][near]
