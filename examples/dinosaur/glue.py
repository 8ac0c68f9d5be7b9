"""Dinosaur as a model of hpcda's. Localisation needs places, so the state is on the grid."""

import jax
import xarray
from dinosaur.primitive_equations import State
from dinosaur.spherical_harmonic import uv_nodal_to_vor_div_modal, vor_div_to_uv_nodal
from held_suarez import GRID, LEVELS, PRESSURE, REFERENCE, SPEED, at_rest, six_hours
from jax.numpy import exp, log

import hpcda


def to_grid(state: State) -> dict:
    u, v = vor_div_to_uv_nodal(GRID, state.vorticity, state.divergence, clip=False)
    t, ps = GRID.to_nodal((state.temperature_variation, state.log_surface_pressure[0]))
    return {"u": u * SPEED, "v": v * SPEED, "t": t + REFERENCE, "ps": exp(ps) * PRESSURE}


@jax.jit
def advance(fields: dict) -> dict:
    wind = uv_nodal_to_vor_div_modal(GRID, fields["u"] / SPEED, fields["v"] / SPEED)
    mass = GRID.to_modal((fields["t"] - REFERENCE, log(fields["ps"] / PRESSURE)[None]))
    return to_grid(six_hours(State(*wind, *mass)))


class Atmosphere(hpcda.Model):
    def __init__(self) -> None:
        axes = {"sigma": LEVELS.centers, "lon": GRID.longitudes, "lat": GRID.latitudes}
        self.template, self.dt = xarray.Dataset(coords=axes), 6 * 3600.0
        self.template.lon.attrs["units"] = self.template.lat.attrs["units"] = "radians"
        units = {"u": "m s-1", "v": "m s-1", "t": "K", "ps": "Pa"}
        for name, values in to_grid(at_rest()).items():  # ps has no levels
            self.template[name] = (list(axes)[-values.ndim :], values, {"units": units[name]})

    def step(self, states: dict, time: float) -> None:
        for k in range(len(states["u"])):  # one by one: a batch's size would change the rounding
            for name, values in advance({name: one[k] for name, one in states.items()}).items():
                states[name][k] = values
