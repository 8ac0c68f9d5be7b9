"""A particle filter on a limited area, nested in an EnKF, after Baehr and Pannekoucke (2009)."""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from annotated_types import Ge, Le

from hpcda.errors import InputError
from hpcda.filters.kalman.enkf import EnKF
from hpcda.filters.particle.base import own_model
from hpcda.filters.particle.genetic import Genetic
from hpcda.filters.window import Dynamics, Window
from hpcda.models.batches import per_member
from hpcda.models.burgers import Burgers
from hpcda.numerics.grid import Grid
from hpcda.numerics.regrid import interpolate
from hpcda.observations.network import Network
from hpcda.parallel.ensemble import Ensemble
from hpcda.types import Array, Fraction, Positive

_NEST = "nest"


class Area:
    """The limited area's grid, and the maps between it and the model's."""

    def __init__(self, size: int, left: float, right: float, points: int, margin: float) -> None:
        self.grid, self.spacing = Grid((points,), (False,)), (right - left) / (points - 1)
        self.size, self.left = size, left
        positions = np.linspace(left, right, points)
        #: The area's points, in the model's grid points.
        self.places = positions * size
        #: The particles' share in a blend with the members: 0 at the ends, 1 past the margin.
        self.share = np.clip(np.minimum(positions - left, right - positions) / margin, 0, 1)
        #: The model's points that lie in the area.
        self.covered = np.flatnonzero(self.holds(np.arange(size)))

    def holds(self, places: Array) -> Array:
        return (self.places[0] <= places) & (places <= self.places[-1])

    def locate(self, places: Array) -> Array:
        """From the model's grid points to the area's."""
        return np.clip((places / self.size - self.left) / self.spacing, 0, self.grid.points - 1)

    def refine(self, states: Array) -> Array:
        return interpolate(states.astype(float, copy=False), self.places, periodic=True)

    def ends(self, states: Array) -> Array:
        return interpolate(states.astype(float, copy=False), self.places[[0, -1]], periodic=True)

    def coarsen(self, values: Array) -> Array:
        return interpolate(values, self.locate(self.covered), periodic=False)


@dataclass(kw_only=True)
class Nested(EnKF):
    """Each member of an EnKF drives the boundaries of one particle on a finer, limited area.

    The area has `points` points from `left` to `right`, which are fractions of the domain. Its
    particles are weighted by the observations within it, and go through the genetic selection.
    Each then takes the place of its member inside the area, to the degree `feedback`. Within
    `margin` of an end, member and particle are blended.
    """

    left: Fraction = 0.0
    right: Fraction = 0.5
    points: Annotated[int, Ge(4), Le(10**6)] = 161
    margin: Positive = 0.05
    feedback: Fraction = 1.0

    needs_noise = True  # nothing else parts the copies of a particle

    takes_observe = False

    def check(self, dynamics: Dynamics, size: int, longest_window: int) -> None:
        if dynamics.space.packed and isinstance(own_model(dynamics.model), Burgers):
            raise InputError(
                "filter 'nested' interpolates between its two grids, so no cell may be masked."
            )
        if not isinstance(dynamics.model, Burgers):
            raise InputError(
                "filter 'nested' needs model.name = 'burgers'. See the preset burgers-nested."
            )
        if self.right - self.left < 2 * self.margin:
            raise InputError("filter.right must exceed filter.left by twice filter.margin or more.")
        dynamics.model.check_spacing(self._area(dynamics).spacing, "filter.points")
        super().check(dynamics, size, longest_window)

    def memory(self, size: int, local: int, variables: int, observations: int) -> int:
        return super().memory(size, local, variables, observations) + 6 * local * self.points

    def forecast(self, ensemble: Ensemble, window: Window) -> None:
        area, model = self._area(window.dynamics), window.dynamics.model
        assert isinstance(model, Burgers)
        if _NEST not in ensemble.carried:
            ensemble.carried[_NEST] = area.refine(ensemble.states)
        particles = ensemble.carried[_NEST]
        estimates = dict(zip(window.dynamics.estimated, ensemble.parameters.T, strict=True))
        viscosity = per_member(estimates.get("viscosity", model.viscosity), particles)
        for step in range(window.start, window.end):
            before = area.ends(ensemble.states)
            window.step(ensemble, step)
            with ensemble.comm.timer("model"):
                ends = np.stack([before, area.ends(ensemble.states)], axis=1)
                model.step_area(particles, area.spacing, ends, viscosity)
            # A particle takes its member's noise, so that the two still agree at the ends.
            unperturbed = ensemble.states.copy()
            window.add_noise(ensemble, step)
            particles += area.refine(ensemble.states - unperturbed)
        # The loop replaces a member that is not finite, and its particle with it.
        ensemble.states[~np.isfinite(particles).all(axis=1)] = np.nan

    def coast(self, ensemble: Ensemble, window: Window) -> None:
        self.forecast(ensemble, window)

    def analyse(self, ensemble: Ensemble, window: Window) -> None:
        area = self._area(window.dynamics)
        super().analyse(ensemble, window)
        particles = _selected(ensemble, window, area)
        particles += (1 - area.share) * (area.refine(ensemble.states) - particles)
        ensemble.carried[_NEST] = particles
        members = ensemble.states[:, area.covered]
        share = self.feedback * area.coarsen(area.share)
        ensemble.states[:, area.covered] = members + share * (area.coarsen(particles) - members)

    def _area(self, dynamics: Dynamics) -> Area:
        size = dynamics.grid.points
        return dynamics.cached(
            "area", lambda: Area(size, self.left, self.right, self.points, self.margin)
        )


def _selected(ensemble: Ensemble, window: Window, area: Area) -> Array:
    """This rank's particles after weighting and selection. The members stay where they are."""
    particles, observations = ensemble.carried[_NEST], window.observations
    inside = area.holds(observations.network.places[:, 0])
    if not inside.any():
        return particles
    observations = observations[inside]
    network = Network(area.grid, area.locate(observations.network.places))
    nest = Ensemble(ensemble.layout, area.grid, particles)
    nest.reweight(replace(observations, network=network).log_likelihood(particles))
    window.notes["nest_ess"] = nest.weights.effective_size
    nest.resample(Genetic(resampler="systematic").choose(nest, window))
    return nest.layout.relocate(nest.states, ensemble.layout)
