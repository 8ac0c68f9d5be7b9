"""The equivalent-weights particle filter: van Leeuwen (2017), section 5.6."""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from annotated_types import Gt, Le, Lt

from hpcda.filters.particle.relaxation import EqualWeights
from hpcda.filters.window import Window
from hpcda.numerics import rows
from hpcda.parallel.ensemble import Ensemble
from hpcda.types import Array, Fraction, Positive


@dataclass(kw_only=True)
class EWPF(EqualWeights):
    """Relax towards the observations, then take a last step that levels the weights.

    The share `keep` of the particles reaches one common weight; resampling replaces the rest.
    `mixture_width` and `mixture_share` are a and γ of (5.58), in units of the model noise.
    """

    keep: Annotated[float, Gt(0), Le(1)] = 0.8
    mixture_width: Positive = 1e-9
    mixture_share: Annotated[float, Gt(0), Lt(1)] = 1e-9
    resample_below: Fraction = 1.0

    def analyse(self, ensemble: Ensemble, window: Window) -> None:
        if not window.steps:  # no step to steer
            return super().analyse(ensemble, window)
        observations, noise, gain = window.observations, window.noise, window.gain
        cost = ensemble.carried.pop("cost")

        # (5.54): the least −ln w that each particle can reach, and the target C among them.
        innovations = observations.innovations(ensemble.states)
        solved = gain.solve(innovations)
        least = ensemble.collect(cost + rows.dot(innovations, solved) / 2) - ensemble.weights.logs
        target = np.sort(least)[max(round(self.keep * ensemble.size), 1) - 1]
        least = least[ensemble.ids]
        kept = least <= target

        # (5.57): along x = f(x) + αKd, −ln w is least + a(1 − α)², and HKd = d − RS⁻¹d.
        projected = innovations - observations.errors.apply(solved)
        a = rows.dot(observations.errors.solve(innovations), projected) / 2
        gap = np.subtract(target, least, out=np.zeros_like(a), where=kept)
        alpha = 1 - np.sqrt(np.divide(gap, a, out=np.zeros_like(a), where=a > 0))

        # x = f(x) + Q^½z, so that the transition's −ln p is ½zᵀz.
        z = noise.root_transpose(observations.network.spread(alpha[:, None] * solved))
        random_step, log_proposal = self._mixture(ensemble, window)
        z = z + random_step.reshape(z.shape)
        ensemble.states += noise.root(z)

        # The weights by their definition, p(y | x) p(x | x′) / q: they come out equal.
        log_factors = observations.log_likelihood(ensemble.states) - rows.dot(z, z) / 2
        ensemble.reweight(np.where(kept, log_factors - log_proposal - cost, -np.inf))

    def _mixture(self, ensemble: Ensemble, window: Window) -> tuple[Array, Array]:
        """(5.58): a step from (1 − γ)U(−a, a) + γN(0, a²), and ln q up to a constant."""
        size, share, ids = ensemble.grid.state_size, self.mixture_share, ensemble.ids
        units = 2 * window.draw("mixture uniform", ids).uniform(size) - 1
        tail = window.draw("mixture choice", ids).uniform(1)[:, 0] < share
        units[tail] = window.draw("mixture tail", ids[tail]).normal(size)
        flat = np.where(np.abs(units).max(axis=1) <= 1, math.log1p(-share), -np.inf)
        bell = math.log(share) + size * math.log(2 / math.pi) / 2 - rows.dot(units, units) / 2
        units *= self.mixture_width
        return units, np.logaddexp(flat, bell)
