"""One cycle of assimilation, for every filter: forecast, screen, analyse, record, resample."""

import numpy as np

from hpcda.errors import CycleError
from hpcda.experiment import members
from hpcda.experiment.assembly import System
from hpcda.experiment.recorder import Recorder, View
from hpcda.experiment.scoring import scores
from hpcda.experiment.sources import Batch
from hpcda.filters.window import Window
from hpcda.models.base import provides
from hpcda.observations.observations import Observations
from hpcda.observations.records import Fate
from hpcda.parallel.ensemble import Ensemble
from hpcda.types import Array

#: A forecast whose spread has grown this many times is searched for members that have failed.
_SUDDEN = 100.0


class Loop:
    """The ensemble at model step `step`, after `cycles` cycles."""

    def __init__(self, system: System, ensemble: Ensemble, recorder: Recorder) -> None:
        self.system, self.ensemble, self.recorder = system, ensemble, recorder
        self.parameters = members.Parameters(system)
        self.memory: dict[str, Array] = {}
        self.cycles = self.step = 0
        #: The last forecast's spread, or 0 before the first.
        self.spread = 0.0
        #: What became of the last batch's `observations`.
        self.fates: Array = np.zeros(0, np.int8)

    def cycle(self, batch: Batch) -> None:
        ensemble, filter_, timer = self.ensemble, self.system.filter, self.ensemble.comm.timer
        self.fates = fates = batch.records.fate[batch.records.fate <= int(Fate.EVALUATED)]
        window = Window(
            self.system.dynamics, self.step, batch.step, _used(batch, fates), self.memory
        )
        window.notes["members_replaced"] = 0
        window.dynamics.failure = None
        ensemble.begin_cycle()
        self.parameters.wander(ensemble, window)

        forecast = self._forecast(batch, window, fates)
        if batch.truth is None:
            self.recorder.doubt_observations(batch, fates, forecast.observed)
        if len(window.observations):
            with timer("analysis"):
                filter_.analyse(ensemble, window)
            if filter_.has_likelihood and np.isnan(window.observations.errors.log_determinant):
                ensemble.log_likelihood = np.nan
        elif window.noise_pending:  # the outlier test left nothing to steer by
            window.add_noise(ensemble, window.end - 1)
        self._constrain(window)

        with timer("diagnostics"):
            state = scores.describe(ensemble, ensemble.states, batch.truth)
            if not state.finite:
                raise CycleError(
                    f"the analysis of cycle {self.cycles + 1} is not finite: the filter has "
                    "diverged. Try less inflation, more members, or observations.outlier = 4."
                )
            analysis = View(state, scores.describe_observed(ensemble, batch.observations, state))
            self.recorder.analysis(self.cycles, ensemble, batch, fates, forecast, analysis)

        if len(window.observations):
            with timer("analysis"):
                filter_.resample(ensemble, window)
            self._constrain(window)
        self.recorder.close(self.cycles, ensemble, window)
        self.cycles, self.step, self.spread = self.cycles + 1, batch.step, forecast.state.spread

    def _forecast(self, batch: Batch, window: Window, fates: Array) -> View:
        """Cross the window, and mark the outliers in `fates`."""
        ensemble, filter_ = self.ensemble, self.system.filter
        limit, scouted = self.system.settings.observations.outlier, None
        if limit and filter_.looks_ahead and len(window.observations):
            # An outlier must be found before the filter steers towards it.
            scout = ensemble.copy()
            window.advance(scout)
            scouted = self._view(scout, batch, window, fates)
        with ensemble.comm.timer("analysis"):
            if len(window.observations):
                filter_.forecast(ensemble, window)
            else:
                filter_.coast(ensemble, window)
        ensemble.comm.wait()
        view = self._view(ensemble, batch, window, None if scouted else fates)
        return scouted or view

    def _view(self, ensemble: Ensemble, batch: Batch, window: Window, fates: Array | None) -> View:
        """A forecast's statistics, after replacing failed members; tests outliers given `fates`."""
        settings, observations = self.system.settings, batch.observations
        with ensemble.comm.timer("diagnostics"):
            state = self._sound_statistics(ensemble, window)
            if window.noise_pending:
                pending = np.broadcast_to(window.noise.variance, ensemble.grid.state_shape)
                state.variance += pending.reshape(-1)
            view = View(state, scores.describe_observed(ensemble, observations, state))
            if batch.truth is None:
                view.ranks = scores.observation_ranks(ensemble, observations)
        if fates is not None and settings.observations.outlier:
            expected = np.sqrt(observations.errors.std**2 + view.observed.variance)
            far = (
                np.abs(observations.values - view.observed.mean)
                > settings.observations.outlier * expected
            )
            fates[far & (fates == Fate.USED)] = Fate.OUTLIER
            window.observations = _used(batch, fates)
        return view

    def _sound_statistics(self, ensemble: Ensemble, window: Window) -> scores.Statistics:
        """A forecast's statistics, once the members that have failed are replaced."""
        state = scores.describe(ensemble, ensemble.states)
        count, limit = 0, self.system.settings.ensemble.max_failed
        for find in (members.not_finite, members.wild):
            if state.spread <= _SUDDEN * self.spread:  # the search is costly, and seldom needed
                break
            if (failed := find(ensemble)).any():
                cause = members.replace_failed(ensemble, window, failed, limit)
                window.notes["members_replaced"] = count = count + int(failed.sum())
                self.recorder.health.warnings.setdefault(
                    "replaced",
                    f"in cycle {self.cycles + 1} a member failed, and was replaced by a copy of "
                    f"another: {cause.partition(chr(10))[0].rstrip('.') or 'it blew up'}. "
                    "members_replaced counts them all.",
                )
                state = scores.describe(ensemble, ensemble.states)
        return state

    def _constrain(self, window: Window) -> None:
        self.parameters.confine(self.ensemble)
        if provides(window.dynamics.model, "constrain"):
            changed = members.constrain(self.ensemble, window)
            window.notes["values_constrained"] = window.notes.get("values_constrained", 0) + changed


def _used(batch: Batch, fates: Array) -> Observations:
    return batch.observations[fates == Fate.USED] if np.count_nonzero(fates) else batch.observations
