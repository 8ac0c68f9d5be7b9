"""The ensemble transform Kalman update of a patch of sites, with its inflation.

The ETKF is the case of one site that holds all the cells and sees all the observations.
"""

from typing import NamedTuple

import numpy as np

from hpcda.filters.core import extreme, inflation
from hpcda.filters.core.kalman_update import kalman_update
from hpcda.filters.core.likelihood import Gaussians
from hpcda.filters.core.matrix_update import matrix_update
from hpcda.filters.core.particle_update import second_order_transform
from hpcda.filters.core.region import Patch
from hpcda.types import Array


class Split(NamedTuple):
    """How a patch takes the likelihood: particle weights first, then a Kalman update.

    `roots` holds the weights' square roots, `(sites, N)`, or is empty.
    `power`, `(sites,)`, is the Kalman update's share.
    """

    roots: Array
    power: Array


def kalman_only(patch: Patch, power: float = 1.0) -> Split:
    return Split(np.empty((0, 0)), np.full(len(patch), power))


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

    `by_matrix` works out each site's N × N transform and then multiplies. By default that is
    done where it is quicker: for sites of many cells.
    """
    if factor is not None:
        transform(states, patch, gaussians, split, None, by_matrix)
        inflation.inflate(states, factor)
        return
    scale = inflation.prior_scale(patch.total(gaussians.evidence), alarms)
    limit = inflation.spreads(states)
    signal = transform(states, patch, gaussians, split, scale, by_matrix)
    factors = scale * inflation.sampling_factor(signal, states.shape[2])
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
    here, and to widen the analysis, which is left to the caller.
    """
    anomalies, precisions, innovations = gaussians[:3]
    (roots, power), column = split, np.zeros(len(states), np.int64)
    if scale is not None:
        column = np.searchsorted(inflation.BETWEEN_SCALES[: precisions.shape[1] - 1], scale)
        power = power * scale**2
    if by_matrix is None:
        by_matrix = 2 * states.shape[1] > 3 * states.shape[2]
    quick = matrix_update if by_matrix else kalman_update
    signal = quick(states, *patch.pairs, anomalies, precisions, innovations, column, power, roots)
    for point in (signal < 0).nonzero()[0]:  # the kernel leaves these to slower algebra
        pairs = slice(*patch.start[point : point + 2])
        near = patch.index[pairs]
        precision = power[point] * patch.taper[pairs] * precisions[near, column[point]]
        scale = np.sqrt(precision / (states.shape[2] - 1))
        seen, misfit = scale[:, None] * anomalies[near], scale * innovations[near, column[point]]
        if len(roots) and roots[point].min() < roots[point].max():
            second_order_transform(seen, roots[point])
            mean = seen.mean(axis=1)
            seen, misfit = seen - mean[:, None], misfit - mean
        signal[point] = extreme.transform(states[point], seen, misfit)
    return signal
