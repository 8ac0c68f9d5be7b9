"""What lets the EnKF and its kin run untuned. Each remedy fades as the ensemble grows."""

import numpy as np

from hpcda.filters.core import inflation
from hpcda.filters.local.region import Neighbourhood, Reach
from hpcda.filters.window import Window
from hpcda.numerics import rows
from hpcda.numerics.grid import Grid
from hpcda.parallel.ensemble import Ensemble
from hpcda.parallel.transpose import Transpose
from hpcda.types import Array

#: The variance that sampling error costs, in units of 1/(N − 1) for each direction fitted.
SAMPLING_LOSS = 2.0


def default_radius(size: int, grid: Grid) -> float | None:
    """None if the members outnumber the variables; else one that grows with N."""
    if size > grid.state_size:
        return None
    return max((size / 2) ** (1 / len(grid.shape)) * 0.6, 2.0)


def widen_if_lost(ensemble: Ensemble, window: Window, radius: float | None) -> None:
    """Inflate the forecast where the innovations are too large for it, as the LETKF does."""
    observations, grid = window.observations, ensemble.grid
    network, precisions = observations.network, observations.errors.std**-2.0
    mean, variance = ensemble.moments(observations.predict(ensemble.states))
    squares = (observations.values - mean) ** 2
    evidence = inflation.gaussian_evidence(precisions * variance, precisions * squares)
    if radius is None:
        totals = evidence.sum(axis=0, keepdims=True).repeat(grid.points, axis=0)
    else:
        transpose = Transpose(ensemble.layout, grid.points)
        near = window.dynamics.cached(
            "watched neighbourhood",
            lambda: Neighbourhood(network, range(grid.points)[transpose.columns], Reach(radius)),
            lambda kept: kept.network.same_as(network),
        )
        evidence = evidence[near.wanted]
        totals = transpose.join(
            np.vstack([evidence[:0], *(p.total(evidence) for p in near.patches())])
        )
    watched = totals.any(axis=1)
    # A large ensemble is less likely to be wrong, so false alarms fall as 1/N.
    totals[:, 1:] -= max(np.log(ensemble.size / (4 * grid.state_size)), 0)
    excess = inflation.prior_scale(totals, inflation.alarms(window, grid.points)) - 1
    states = rows.flatten(ensemble.states)
    states += np.resize(watched * excess, grid.state_size) * (states - ensemble.moments(states)[0])


def inflation_factor(
    given: float | None, fitted: Array, size: int, before: Array, after: Array
) -> Array:
    """What multiplies each variable's anomalies, after an analysis that `fitted` some directions.

    Variables out of the observations' reach are left alone. With no factor `given`, the variance
    gains what sampling error took, but goes from `after` no higher than it was `before`.
    """
    if given is not None:
        return np.where(fitted > 0, given, np.ones_like(after))
    room = np.divide(before, after, out=np.ones_like(after), where=after > 0)
    return np.sqrt(np.maximum(np.minimum(1 + SAMPLING_LOSS * fitted / (size - 1), room), 1))
