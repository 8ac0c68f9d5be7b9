"""Runs the ensemble again from an earlier time, after observations have changed it there."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from hpcda.filters.window import Window
from hpcda.observations.observations import Observations
from hpcda.parallel.ensemble import Ensemble
from hpcda.parallel.tile import Tile
from hpcda.types import Array

#: In `window.memory`, the steps at which the path's windows start. In `ensemble.carried`, the
#: prefix of its states and then of each window's noise.
_STEPS, _HELD = "path_steps", "path "


@dataclass
class Path:
    """All that decides the members' runs across the windows between `steps`, on tiles.

    That is their `origin`, and for a model with noise, each member's sum of it in each window.
    """

    steps: list[int]
    origin: Tile
    noise: list[Tile]

    @property
    def tiles(self) -> list[Tile]:
        return [self.origin, *self.noise]

    def add_noise(self, ensemble: Ensemble, window: Window) -> None:
        """Collective: take in the noise of the newest `window`, if the model has any."""
        if window.dynamics.noise is not None:
            noise = ensemble.to_tile(summed_noise(ensemble, window, window.start, window.end))
            self.noise.append(replace(noise, parameters=noise.parameters[:, :0]))


def keep_start(ensemble: Ensemble, window: Window) -> None:
    """Before the forecast: begin a path here, unless one was handed on that leads here."""
    steps = window.memory.get(_STEPS)
    if steps is None or steps[-1] != window.start:
        forget(ensemble, window)
        window.memory[_STEPS] = np.array([window.start])
        ensemble.carried[f"{_HELD}0"] = ensemble.states.copy()


def forget(ensemble: Ensemble, window: Window) -> list[Array]:
    """Drop the path, if there is one, and return the local members' arrays of it."""
    window.memory.pop(_STEPS, None)
    count = sum(name.startswith(_HELD) for name in ensemble.carried)
    return [ensemble.carried.pop(f"{_HELD}{number}") for number in range(count)]


def take_path(ensemble: Ensemble, window: Window) -> Path | None:
    """Collective, after the forecast: the path that was kept, moved to the tiles."""
    if _STEPS not in window.memory:
        return None
    steps = [*map(int, window.memory[_STEPS]), window.end]
    held = forget(ensemble, window)
    origin, *noise = (ensemble.to_tile(held.pop(0)) for _ in range(len(held)))
    return Path(steps, origin, noise)


def hand_on(ensemble: Ensemble, window: Window, path: Path, second: Array | None) -> None:
    """Collective: keep a path for the next cycle. With `second`, it starts there, a window on."""
    if second is None:
        held = [_members(ensemble, tile) for tile in path.tiles]
    else:
        held = [second, *(_members(ensemble, tile) for tile in path.noise[1:])]
    ensemble.carried |= {f"{_HELD}{number}": states for number, states in enumerate(held)}
    window.memory[_STEPS] = np.array(path.steps[second is not None :])


def summed_noise(ensemble: Ensemble, window: Window, start: int, end: int) -> Array:
    """The sum of the noise that each local member draws between two steps, `(k, *shape)`."""
    total = Ensemble(ensemble.layout, ensemble.grid, np.zeros_like(ensemble.states))
    for step in range(start, end):
        window.add_noise(total, step)
    return total.states


def rerun(
    ensemble: Ensemble, path: Path, window: Window
) -> tuple[Tile, Observations, Array | None]:
    """Collective: the members at the path's end, and the observations with their new H(x).

    Each member draws its own noise again, plus an even drift that brings its sum to the path's.
    For a path of several windows, it also gives the local members' states after the first.
    """
    # While the ensemble is tiled its states are spare, except on one rank, where they are the tile.
    spare = ensemble.states if ensemble.comm.size > 1 else np.empty_like(ensemble.states)
    trial = Ensemble(ensemble.layout, ensemble.grid, spare, ensemble.parameters)
    trial.from_tile(path.origin)
    leg, second = replace(window, watched=_unwatched(window)), None
    failure = window.dynamics.failure
    for number, (start, end) in enumerate(pairwise(path.steps)):
        if number == 1:
            second = trial.states.copy()
        leg.start, leg.end, drift = start, end, None
        if path.noise:
            drift = _members(ensemble, path.noise[number])
            drift -= summed_noise(ensemble, window, start, end)
            drift /= end - start
        leg.advance(trial, drift=drift)
    window.dynamics.failure = failure  # a rerun that fails is undone, and no member is lost
    if window.dynamics.confines:
        window.dynamics.confine(trial.states)
    return trial.to_tile(), leg.watched or window.observations, second


def _members(ensemble: Ensemble, tile: Tile) -> Array:
    """Collective: the local members of any tile, in a new array."""
    other = Ensemble(ensemble.layout, ensemble.grid, np.empty_like(ensemble.states))
    other.from_tile(tile)
    return other.states


def _unwatched(window: Window) -> Observations | None:
    """Under `filter.window`, the observations as they were before the members passed them."""
    return window.observations.with_predictor(known=None, is_known=None) if window.stops else None
