"""Dinosaur's own set-up, which knows nothing of hpcda: Held and Suarez's climate, at T21."""

import jax
import numpy as np
from dinosaur import (
    coordinate_systems,
    held_suarez,
    primitive_equations,
    primitive_equations_states,
    scales,
    sigma_coordinates,
    spherical_harmonic,
    time_integration,
    units,
)

GRID = spherical_harmonic.Grid.T21()
LEVELS = sigma_coordinates.SigmaCoordinates.equidistant(5)
#: The model's temperatures are departures from this one, in K.
REFERENCE = 288.0

_COORDS = coordinate_systems.CoordinateSystem(GRID, LEVELS)
_SPECS = units.SimUnits.from_si()
#: The model's units of speed and pressure, in m/s and Pa.
SPEED = _SPECS.dimensionalize(1.0, scales.units("m/s")).magnitude
PRESSURE = _SPECS.dimensionalize(1.0, scales.units.pascal).magnitude


def at_rest() -> primitive_equations.State:
    """An isothermal atmosphere, with a bump in its surface pressure to start the weather."""
    pascal = scales.units.pascal
    start, _ = primitive_equations_states.isothermal_rest_atmosphere(
        _COORDS, _SPECS, p0=1e5 * pascal, p1=5e3 * pascal
    )
    return start(jax.random.PRNGKey(0))


def six_hours(state: primitive_equations.State) -> primitive_equations.State:
    """Advance the spectral coefficients by four steps of 90 minutes."""
    reference, flat = np.full(LEVELS.layers, REFERENCE), np.zeros(GRID.modal_shape)
    equations = time_integration.compose_equations(
        [
            primitive_equations.PrimitiveEquationsSigma(reference, flat, _COORDS, _SPECS),
            held_suarez.HeldSuarezForcingSigma(_COORDS, _SPECS, reference),
        ]
    )
    dt = _SPECS.nondimensionalize(1.5 * scales.units.hour)
    tau = _SPECS.nondimensionalize(12 * scales.units.hour)
    diffusion = time_integration.horizontal_diffusion_step_filter(GRID, dt, tau, order=4)
    step = time_integration.imex_rk_sil3(equations, dt)
    return time_integration.repeated(time_integration.step_with_filters(step, [diffusion]), 4)(
        state
    )
