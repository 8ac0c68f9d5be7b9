"""A local particle transform and the LETKF, which share the likelihood as the ensemble allows."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from hpcda.filters.core.kalman import Split, kalman_only
from hpcda.filters.core.likelihood import moment_matched
from hpcda.filters.core.particle_update import bearable_power, normalised, skewness
from hpcda.filters.core.region import Patch, localised
from hpcda.filters.local.base import LocalFilter
from hpcda.filters.local.letkf import update_region
from hpcda.filters.window import Dynamics, Window
from hpcda.numerics import exact
from hpcda.numerics.moments import column_moments
from hpcda.parallel.ensemble import Ensemble
from hpcda.parallel.tile import Tile
from hpcda.space.lengths import Radius
from hpcda.types import NonNegative, Whole

#: A forecast counts as non-Gaussian where its squared skewness is this many times chance's.
SKEWED = 2.0
#: By how much the log likelihood of the mean may fall in a rerun, by chance.
SLACK = 2.0


@dataclass(kw_only=True)
class Hybrid(LocalFilter):
    """p(y | x) = pᵃ·p¹⁻ᵃ: at each site, weights take the first factor and the LETKF the second.

    The split a is zero where the forecast looks Gaussian. Elsewhere it is as large as keeps
    1/ESS − 1/N, the sampling variance that the weights add, within `tolerance`. The LETKF takes
    each observation in its `moment_matched` form, and so sees the true operator and error law.

    If a perfect model has made the whole forecast skewed, most of the likelihood is first applied
    in stages to the window's start, when the ensemble was still Gaussian, and the window is run
    again after each.
    """

    #: Left out, it is 4 grid points; or on a line, where few are in reach, 0.3 N up to 12.
    radius: Radius | None = None  # type: ignore[assignment]
    tolerance: NonNegative = 0.01
    reruns: Whole = 3

    def memory(self, size: int, local: int, variables: int, observations: int) -> int:
        return super().memory(size, local, variables, observations) + local * (
            2 * variables + 2 * observations
        )

    def forecast(self, ensemble: Ensemble, window: Window) -> None:
        if (
            self.reruns
            and window.steps
            and window.dynamics.noise is None
            and not window.observations.predictor
        ):
            ensemble.carried["start"] = ensemble.states.copy()
        window.advance(ensemble)

    def analyse(self, ensemble: Ensemble, window: Window) -> None:
        start, power = ensemble.carried.pop("start", None), 1.0
        window.notes["reruns"] = 0
        with ensemble.tiled() as tile:
            if start is not None and _mean_skewness(tile) > SKEWED:
                origin, start = ensemble.to_tile(start), None
                power = self._smooth(ensemble, tile, origin, window)
                del origin
            del start
            self._blend(tile, window, power)

    def half_width(self, dynamics: Dynamics, size: int) -> float | str:
        widest = 12.0 if dynamics.space.dimensions == 1 else 4.0
        return self.radius or min(max(0.3 * size, 4.0), widest)

    def _smooth(self, ensemble: Ensemble, tile: Tile, origin: Tile, window: Window) -> float:
        """Update the window's `origin` and run it again, in stages; return the power left over.

        The powers double, since the first stages see the most nonlinearity. A stage that doesn't
        improve the fit is undone, and is the last: so it goes when the flow carries features
        further than the radius within a window, or when a member fails.
        """
        factor = None if self.inflation is None else 1.0
        reach = self.reach(window.dynamics, tile.size)._replace(sparing=True)
        left, fit = 1.0, _fit(tile, window)
        for stage in range(self.reruns):
            power = 2.0 ** (stage + 1 - self.reruns) / (3 - 2.0 ** (1 - self.reruns))
            with localised(origin, window, reach, observed=tile) as region:
                gaussians = moment_matched(region.observations, region.sampled)
                split = partial(kalman_only, power=power)
                update_region(region, window, gaussians, factor, False, split)
            trial = _rerun(ensemble, origin, window)
            window.notes["reruns"] += 1
            before, fit = fit, _fit(trial, window)
            if not fit > before - SLACK:
                break
            tile.values, tile.parameters = trial.values, trial.parameters
            left -= power
        return left

    def _blend(self, tile: Tile, window: Window, power: float) -> None:
        """Take the likelihood to this `power`: by weights where they help, then by the LETKF."""
        with localised(tile, window, self.reach(window.dynamics, tile.size)) as region:
            logs = power * region.log_likelihoods()
            terms = np.column_stack([skewness(region.sampled), np.full(len(logs), SKEWED)])
            shares = exact.empty(1)

            def split(patch: Patch) -> Split:
                skewed, chance = patch.total(terms).T
                if not (skewed > chance).any():
                    return kalman_only(patch, power)
                excess = np.maximum(skewed - chance, 0) / np.maximum(skewed, 1e-300)
                least_ess = 1 / (1 + self.tolerance * tile.size * excess)
                local = patch.total(logs)
                a = bearable_power(local, least_ess)
                exact.add_columns(shares, a[:, None])
                return Split(np.sqrt(normalised(a[:, None] * local)), power * (1 - a))

            gaussians = moment_matched(region.observations, region.sampled)
            rotate = self.rotates(window.dynamics)
            update_region(region, window, gaussians, self.inflation, rotate, split)
            total = exact.value(tile.comm.sum(shares)[0])
            window.notes["particle_share"] = power * total / region.editor.count_sites()


def _rerun(ensemble: Ensemble, origin: Tile, window: Window) -> Tile:
    """The forecast from another `origin`."""
    # While the ensemble is tiled its states are spare, except on one rank, where they are the tile.
    spare = ensemble.states if ensemble.comm.size > 1 else np.empty_like(ensemble.states)
    trial = Ensemble(ensemble.layout, ensemble.grid, spare, ensemble.parameters)
    trial.from_tile(origin)
    window.advance(trial)
    if window.dynamics.confines:
        window.dynamics.confine(trial.states)
    return trial.to_tile()


def _mean_skewness(tile: Tile) -> float:
    """Over the cells of the variables that are analysed."""
    total, step = exact.empty(1), max(2**16 // tile.size, 1)
    for variable, part in tile.space.parts(tile.offsets):
        for first in range(part.start, part.stop, step) if variable.analysed else ():
            values = tile.values[:, first : min(first + step, part.stop)]
            exact.add_columns(total, skewness(np.array(values.T, np.float64, order="C"))[:, None])
    cells = sum(variable.size for variable in tile.space.variables if variable.analysed)
    return exact.value(tile.comm.sum(total)[0]) / cells


def _fit(tile: Tile, window: Window) -> float:
    """ln p(y | the mean), or NaN if any member has failed anywhere."""
    observations, equal = window.observations, np.full(tile.size, 1 / tile.size)
    mean = column_moments(tile.values, equal, tile.space.state_size)[:, 0]
    centre = Tile(tile.comm, tile.tiling, np.array([mean]), tile.parameters[:1])
    predicted = observations.operator(observations.sample_tile(centre))
    logs = observations.errors.log_densities(observations.values - predicted)
    # Several ranks hold an observation, and the one that has its first cell counts it.
    own = tile.tiling.locate(observations.network.indices[:, 0])[0] == tile.comm.rank
    total = exact.empty(1)
    exact.add_columns(
        total, np.append(logs[0, own], 0 if np.isfinite(mean).all() else np.nan)[:, None]
    )
    return exact.value(tile.comm.sum(total)[0])
