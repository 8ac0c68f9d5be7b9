"""The iterative smoother: updates the past in stages, and runs the ensemble again after each."""

from dataclasses import dataclass

import numpy as np

from hpcda.filters.core.region import reached_cells
from hpcda.filters.local.hybrid import reruns
from hpcda.filters.local.hybrid.innovations import Innovations
from hpcda.filters.local.hybrid.nonlinearity import Schedule
from hpcda.filters.local.hybrid.stages import Stages
from hpcda.filters.survey import TileSurvey
from hpcda.parallel.ensemble import Ensemble
from hpcda.parallel.tile import Tile
from hpcda.types import Array

#: A rerun is kept if it gains this share of the log likelihood that a linear model would gain,
#: less what may be lost by chance.
SHARE, SLACK = 0.25, 2.0


def powers(count: int, whole: bool) -> Array:
    """The likelihood's power in each of `count` stages. They double, as nonlinearity fades.

    Unless they take the `whole`, as much as the last one's is left for the window's end.
    """
    doubling = 2.0 ** np.arange(count)
    return doubling / (doubling.sum() + (0 if whole else doubling[-1]))


@dataclass
class Smoother:
    """Replaces the forecast `tile` by reruns, each of which gets the bias's `shift` too."""

    ensemble: Ensemble
    tile: Tile
    stages: Stages
    shift: Array | None

    def run(self, path: reruns.Path, innovations: Innovations, count: int, lag: int) -> float:
        """Collective: take up to `count` stages, and return the power that is left over.

        A stage that fails is undone, and is the last. With a `lag` of 1 it fails if it fits much
        worse than promised: so it goes when the flow carries features beyond the radius within a
        window. With more, the path must go on to the next cycle, so only a failed member ends it.
        """
        ensemble, tile, stages, window = self.ensemble, self.tile, self.stages, self.stages.window
        path.add_noise(ensemble, window)
        untouched = None
        if window.dynamics.keeps_members:
            untouched = ~reached_cells(tile, window, stages.reach)
        left, fit = 1.0, innovations.fit()
        for stage, power in enumerate(powers(count, whole=lag > 1)):
            ends = lag > 1 and stage == count - 1
            (stages.last if ends else stages.early)(path.tiles, tile, power)
            trial, observations, second = reruns.rerun(ensemble, path, window)
            window.notes["reruns"] += 1
            window.notes["forecast_cost"] += (window.end - path.steps[0]) / window.steps
            sound = _is_finite(trial)
            if sound:
                if self.shift is not None:
                    trial.values += self.shift
                if untouched is not None:
                    np.copyto(trial.values, tile.values, where=untouched)
            if sound and lag == 1:
                promised = innovations.promised_gain(power)
                innovations = Innovations.of(TileSurvey(trial, observations))
                before, fit = fit, innovations.fit()
                sound = fit - before > SHARE * promised - SLACK
            if stage == 0 and lag == 1:
                Schedule(window.memory).rerun_helped(sound)
            if not sound:
                return left
            tile.values, tile.parameters = trial.values, trial.parameters
            window.observations, left = observations, left - power
        if lag == 1:
            return left
        reruns.hand_on(ensemble, window, path, second if len(path.steps) > lag else None)
        return 0.0


def _is_finite(tile: Tile) -> bool:
    """Collective: whether no member has failed anywhere."""
    failed = not np.abs(tile.values.sum(axis=0, dtype=float)).max(initial=0) < 1e100
    return not tile.comm.sum(np.array([int(failed)]))[0]
