"""What the local particle filters share: local weights, resampling in place, and rejuvenation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcda.filters.core import inflation
from hpcda.filters.core.likelihood import moment_matched
from hpcda.filters.core.particle_update import bearable_power, normalised
from hpcda.filters.core.region import Patch, Region, localised
from hpcda.filters.local.base import LocalFilter, each_patch
from hpcda.filters.window import Window
from hpcda.numerics.jit import kernel
from hpcda.parallel.ensemble import Ensemble
from hpcda.types import Array, NonNegative

#: Moves a patch's states, `(points, fields, N)`, in place, and returns the weights that it used.
Move = Callable[[Patch, Array], Array]
GAIN = 2.0


@dataclass(kw_only=True)
class LocalParticles(LocalFilter):
    """Each place has its own weights, and leaves its particles equally weighted.

    Where the weights' ESS would be below `least_ess` particles, or half of them, the likelihood
    is raised to a power below 1. That wastes information, but a collapse could not be undone.
    """

    least_ess: NonNegative = 5.0

    def mover(self, region: Region, window: Window) -> Move:
        raise NotImplementedError

    def weights(self, logs: Array) -> Array:
        """Log likelihoods, `(places, N)`, as weights that keep the least ESS."""
        share = np.full(len(logs), min(self.least_ess / logs.shape[1], 0.5))
        return normalised(bearable_power(logs, share)[:, None] * logs)

    def analyse(self, ensemble: Ensemble, window: Window) -> None:
        reach, rotate = self.reach(window.dynamics, ensemble.size), self.rotates(window.dynamics)
        with ensemble.tiled() as tile, localised(tile, window, reach) as region:
            move = self.mover(region, window)
            evidence = moment_matched(region.observations, region.sampled).evidence

            def update(patch: Patch, states: Array, alarms: Array) -> None:
                limit = inflation.spreads(states)
                weights = move(patch, states)
                if self.inflation is not None:
                    inflation.inflate(states, self.inflation)
                    return
                # N/ESS − 1 is to weights what the degrees of freedom are to a Kalman update.
                signal = np.maximum(ensemble.size * (weights**2).sum(axis=1) - 1, 0)
                factors = inflation.prior_scale(patch.total(evidence), alarms)
                factors *= inflation.sampling_factor(GAIN * signal, ensemble.size)
                inflation.inflate_within(states, factors, limit)

            each_patch(region, window, update, self.inflation is None, rotate)


@kernel()
def resample_in_place(weights: Array, offset: float) -> Array:
    """Systematic resampling of each row of `weights`, in which a survivor is its own ancestor.

    With one `offset` for all places, similar weights give similar ancestors, so that the
    particles stay as smooth in space as they can.
    """
    places, size = weights.shape
    ancestors, copies = np.empty((places, size), np.int32), np.empty(size, np.int64)
    for place in range(places):
        cumulative, given = 0.0, 0
        for member in range(size):
            cumulative += weights[place, member]
            due = size if member == size - 1 else min(int(cumulative * size + offset), size)
            copies[member], given = due - given, due
        donor = 0
        for member in range(size):
            ancestors[place, member] = member
            if copies[member] == 0:
                while copies[donor] < 2:
                    donor += 1
                ancestors[place, member] = donor
                copies[donor] -= 1
    return ancestors


def weighted_moments(states: Array, weights: Array) -> tuple[Array, Array]:
    """Σwx and Σw(x − mean)²/(1 − Σw²), each `(points, fields, 1)`."""
    weights = weights[:, None]
    mean = (weights * states).sum(axis=2, keepdims=True)
    unbias = np.maximum(1 - (weights**2).sum(axis=2, keepdims=True), 1e-12)
    return mean, (weights * (states - mean) ** 2).sum(axis=2, keepdims=True) / unbias


def match_moments(states: Array, mean: Array, variance: Array) -> None:
    """Shift and stretch each variable's members to this mean and sample variance."""
    states -= states.mean(axis=2, keepdims=True)
    present = (states**2).sum(axis=2, keepdims=True) / (states.shape[2] - 1)
    states *= np.sqrt(variance / np.where(present > 0, present, np.inf))
    states += mean
