"""What a window leaves behind: its analysis, its forecasts, and scores of earlier forecasts."""

import math
from pathlib import Path

import numpy as np

from hpcda.errors import CycleError, InputError
from hpcda.experiment import members
from hpcda.experiment.scoring import scores
from hpcda.experiment.session import Session
from hpcda.experiment.sources import Batch
from hpcda.files.ensembles import read_ensemble, write_ensemble
from hpcda.files.sharing import refresh
from hpcda.files.writing import remove_leftovers, writing
from hpcda.filters.window import Window
from hpcda.models.base import provides
from hpcda.observations.records import Fate
from hpcda.operations.schedule import Schedule
from hpcda.parallel.ensemble import Ensemble
from hpcda.types import Array


class Products:
    """Every method is collective, and leaves the cycling ensemble as it is."""

    def __init__(self, session: Session, schedule: Schedule, folder: Path) -> None:
        self._session, self._schedule = session, schedule
        self._analyses, self._forecasts = folder / "analyses", folder / "forecasts"
        session.comm.on_root(self._tidy)

    def make(self, batch: Batch) -> dict[str, dict[str, float]]:
        """At a window's last `batch`. Returns, by lead, the scores of the forecasts for now."""
        with np.errstate(all="ignore"):  # non-finite members are looked for
            analysis = self._write(self._session.loop.ensemble, batch.step, 0)
            verified = {
                self._schedule.label(lead): self._score(forecast, batch, analysis)
                for lead in self._schedule.leads
                if (forecast := self._earlier(batch.step - lead, lead))
            }
            self._forecast(batch)
        self._session.comm.on_root(lambda: self._prune(batch.step))
        return verified

    def _tidy(self) -> None:
        """Catch up with the last job, which may have run on another host and been killed."""
        for folder in (self._analyses, self._forecasts):
            refresh(folder)
            with writing(folder):
                remove_leftovers(folder)

    def _path(self, step: int, lead: int) -> Path:
        folder = self._forecasts if lead else self._analyses
        return folder / f"{self._schedule.stem(step, lead)}.nc"

    def _write(self, ensemble: Ensemble, step: int, lead: int) -> Array:
        """Returns the mean."""
        state = scores.describe(ensemble, ensemble.states)
        steps = {"time": step + lead} | ({"forecast_reference_time": step} if lead else {})
        path, header = self._path(step, lead), self._session.header()
        write_ensemble(path, ensemble, header, steps, state.mean, np.sqrt(state.variance))
        return state.mean

    def _forecast(self, batch: Batch) -> None:
        """A window at a time, so that a forecast does not depend on which leads are kept."""
        session, schedule = self._session, self._schedule
        if not schedule.leads:
            return
        dynamics, ensemble = session.system.dynamics, session.loop.ensemble.copy()
        for lead in range(schedule.steps, schedule.leads[-1] + 1, schedule.steps):
            end = batch.step + lead
            window = Window(dynamics, end - schedule.steps, end, batch.observations[:0])
            window.advance(ensemble)
            try:
                if not scores.describe(ensemble, ensemble.states).finite:
                    limit = session.system.settings.ensemble.max_failed
                    members.replace_failed(ensemble, window, members.not_finite(ensemble), limit)
            except CycleError as error:  # the analysis is sound, so the cycling goes on
                name = schedule.stem(batch.step, lead)
                session.warn(f"there is no forecast {name} or beyond: {str(error).splitlines()[0]}")
                return
            if provides(dynamics.model, "constrain"):
                members.constrain(ensemble, window)
            if lead in schedule.leads:
                self._write(ensemble, batch.step, lead)

    def _earlier(self, step: int, lead: int) -> Ensemble | None:
        session, now = self._session, self._session.loop.ensemble
        if step <= 0 or not session.comm.on_root(self._path(step, lead).exists):
            return None
        try:
            return read_ensemble(self._path(step, lead), now.comm, now.grid, now.size)
        except InputError as error:
            session.warn(f"{error} That forecast is not verified.")
            return None

    def _score(self, forecast: Ensemble, batch: Batch, analysis: Array) -> dict[str, float]:
        state = scores.describe(forecast, forecast.states)
        found = {"analysis_rmse": state.error(analysis), "spread": state.spread}
        if batch.truth is not None:
            found["truth_rmse"] = state.error(batch.truth)
        sound = self._session.loop.fates != Fate.OUTLIER
        if sound.any():
            observations = batch.observations[sound]
            values = observations.values
            observed = scores.describe(forecast, observations.predict(forecast.states), values)
            assert observed.crps is not None
            found["departure_rms"] = observed.error(values)
            found["crps"] = float(observed.crps.sum()) / len(values)
        return {name: score for name, score in found.items() if math.isfinite(score)}

    def _prune(self, step: int) -> None:
        """A forecast's age counts from the time that it is for, so none goes unverified."""
        if self._schedule.keep is None:
            return
        newest_stale = step - self._schedule.keep * self._schedule.steps
        for path in (*self._analyses.glob("*.nc"), *self._forecasts.glob("*.nc")):
            valid = self._schedule.valid_step(path.stem)
            if valid is not None and valid <= newest_stale:
                with writing(path):
                    path.unlink(missing_ok=True)
