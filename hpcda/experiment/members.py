"""Care of the members between a filter's stages: failures, bounds and estimated parameters."""

import math

import numpy as np

from hpcda.errors import CycleError, InputError
from hpcda.experiment.assembly import System
from hpcda.filters.window import Window
from hpcda.numerics import rows
from hpcda.numerics.weights import normalise
from hpcda.parallel.ensemble import Ensemble
from hpcda.types import Array

_BLOWN_UP = 1e100  # its square, and sums of those, are still finite
#: A member has diverged if it lies this many times further from the median than the bulk does.
_WILD = 1e6


def not_finite(ensemble: Ensemble) -> Array:
    """Which members have blown up, `(N,)`."""
    sound = np.abs(rows.flatten(ensemble.states)).max(axis=1).astype(float) < _BLOWN_UP
    return ensemble.collect((~sound).astype(np.int8)) > 0


def wild(ensemble: Ensemble) -> Array:
    """Which members, although finite, are absurdly far from the rest, `(N,)`.

    The bulk is the nearest three quarters. It counts as at least 1/1,000 of the state's own
    size wide, since copies of one particle may be as close together as they like.
    """
    table = rows.flatten(ensemble.states)
    transpose = ensemble.transpose(table.shape[1])
    median = transpose.join(np.median(transpose.to_block(table), axis=0)[:, None])[:, 0]
    local = np.empty(len(table))
    for part in ensemble.batches():
        local[part] = np.abs(table[part] - median).max(axis=1)
    distances = ensemble.collect(local)
    bulk = np.sort(distances)[ensemble.size - 1 - ensemble.size // 4]
    scale = max(bulk, 1e-3 * float(np.abs(median).max()))
    return distances > (_WILD * scale or np.inf)


def replace_failed(ensemble: Ensemble, window: Window, failed: Array, max_failed: float) -> str:
    """Replace each `failed` member by a copy of a sound one. Returns the cause, if it is known."""
    count, weights, dynamics = int(failed.sum()), ensemble.weights, window.dynamics
    causes = ensemble.comm.gather(dynamics.failure or getattr(dynamics.model, "last_failure", None))
    cause, dynamics.failure = next(filter(None, causes), ""), None
    if count > min(math.ceil(max_failed * ensemble.size), ensemble.size - 1):
        raise CycleError(
            f"{count} of {ensemble.size} members failed or became non-finite between steps "
            f"{window.start} and {window.end}, more than ensemble.max_failed allows: "
            f"{cause or 'try a smaller model.dt, or less noise or inflation'}"
        )
    ancestors, healthy = np.arange(ensemble.size), np.flatnonzero(~failed)
    ancestors[failed] = window.generator("replace").choice(healthy, count, count > len(healthy))
    ancestors.sort()
    ensemble.resample(ancestors)
    if not weights.equal:  # a member shares its weight with its copies
        copies = np.bincount(ancestors)[ancestors]
        ensemble.weights, _ = normalise(weights.logs[ancestors] - np.log(copies))
    return cause


def constrain(ensemble: Ensemble, window: Window) -> int:
    """Apply the model's constraint, and count the values that it changed."""
    changed = np.zeros(1, np.int64)
    for part in ensemble.batches():
        before = ensemble.states[part].copy()
        window.dynamics.model.constrain(ensemble.states[part])
        changed += np.count_nonzero(ensemble.states[part] != before)
    return int(ensemble.comm.sum(changed)[0])


class Parameters:
    """The model's parameters that are estimated with the state."""

    def __init__(self, system: System) -> None:
        self._streams, given = system.dynamics.streams, system.settings.parameters
        model = system.resolved["model"]
        self._start = np.array([model[n] if p.start is None else p.start for n, p in given.items()])
        self._std, self._drift, self._min_std = (
            np.array([getattr(p, key) for p in given.values()])
            for key in ("std", "drift", "min_std")
        )
        bounds = [p.bounds or (-np.inf, np.inf) for p in given.values()]
        self._low, self._high = np.reshape(bounds, (-1, 2)).T
        for name, low, start, high in zip(given, self._low, self._start, self._high, strict=True):
            if not low <= start <= high:
                raise InputError(
                    f"{system.experiment.name}: parameters.{name}.bounds must hold the start, "
                    f"{start}."
                )

    def start(self, ensemble: Ensemble) -> None:
        if len(self._start):
            draws = self._streams.normal("parameters", 0, ensemble.ids, len(self._start))
            ensemble.parameters = self._start + self._std * draws
            self.confine(ensemble)

    def wander(self, ensemble: Ensemble, window: Window) -> None:
        """A random walk, widened where it must be to keep the spread at `min_std`."""
        if not len(self._start):
            return
        variance = self._drift * window.steps * window.dynamics.model.dt
        if self._min_std.any():
            variance = np.maximum(
                variance, self._min_std**2 - ensemble.moments(ensemble.parameters)[1]
            )
        draws = window.draw("parameter drift", ensemble.ids).normal(len(self._start))
        ensemble.parameters = ensemble.parameters + np.sqrt(variance) * draws
        self.confine(ensemble)

    def confine(self, ensemble: Ensemble) -> None:
        if len(self._start):
            ensemble.parameters = np.clip(ensemble.parameters, self._low, self._high)
