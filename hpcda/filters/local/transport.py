"""The local ensemble transform particle filter (Reich and Cotter 2015)."""

from dataclasses import dataclass

import numpy as np

from hpcda.errors import RunError
from hpcda.filters.core.region import Patch, Region
from hpcda.filters.local.particles import LocalParticles, Move, match_moments, weighted_moments
from hpcda.filters.window import Window
from hpcda.numerics.jit import kernel
from hpcda.types import Array


@dataclass(kw_only=True)
class LocalTransport(LocalParticles):
    """xⱼ ← N Σᵢ Tᵢⱼxᵢ, where T carries the local weights to equal ones at the least squared cost.

    If `pointwise`, the cost is each variable's own, and sorting finds T. Otherwise it also counts
    the point's other fields and the observed values nearby, and T takes a linear program. The
    averaging loses variance, which `second_order` gives back to each variable.
    """

    pointwise: bool = True
    second_order: bool = True

    def mover(self, region: Region, window: Window) -> Move:
        logs = region.log_likelihoods()

        def move(patch: Patch, states: Array) -> Array:
            weights = self.weights(patch.total(logs))
            moments = weighted_moments(states, weights)
            if self.pointwise:
                transport_pointwise(states, np.argsort(states, axis=2, kind="stable"), weights)
            else:
                transport_jointly(states, weights, patch, region.sampled)
            if self.second_order:
                match_moments(states, *moments)
            return weights

        return move


@kernel()
def transport_pointwise(states: Array, order: Array, weights: Array) -> None:
    """On a line the best coupling keeps the `order`: each member in turn takes 1/N of the mass."""
    points, fields, size = states.shape
    ascending = np.empty(size)
    for point in range(points):
        for field in range(fields):
            values, ranked = states[point, field], order[point, field]
            for rank in range(size):
                ascending[rank] = values[ranked[rank]]
            source, supply = 0, size * weights[point, ranked[0]]
            for target in range(size):
                demand, total = 1.0, 0.0
                while supply < demand and source < size - 1:
                    total += supply * ascending[source]
                    demand -= supply
                    source += 1
                    supply = size * weights[point, ranked[source]]
                values[ranked[target]] = total + demand * ascending[source]
                supply -= demand


def transport_jointly(states: Array, weights: Array, patch: Patch, sampled: Array) -> None:
    """One coupling for each point. Each variable's part of the cost is in units of its spread."""
    import ot

    size = states.shape[2]
    for point, values in enumerate(states):
        pairs = slice(patch.start[point], patch.start[point + 1])
        features = np.vstack([values, sampled[patch.index[pairs]]])
        features -= features.mean(axis=1, keepdims=True)
        variance = np.maximum(features.var(axis=1), np.finfo(float).tiny ** 0.5)
        features *= np.sqrt(np.append(np.ones(len(values)), patch.taper[pairs]) / variance)[:, None]
        cost = ot.dist(features.T.copy())
        coupling, log = ot.emd(weights[point], np.full(size, 1 / size), cost, 100 * size**2, True)
        if log["warning"]:
            raise RunError(f"optimal transport failed ({log['warning']}): try filter.pointwise")
        values[...] = size * values @ coupling
