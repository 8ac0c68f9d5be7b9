"""Turbulent wind and temperature at one point, as a Langevin process."""

import math

import numpy as np

from hpcda.models.base import Model
from hpcda.types import Array, Positive


class Langevin(Model):
    """dx = −(x − `mean`) dt / `timescale`, for a sonic anemometer's four variables.

    `[noise]` supplies the random force: its variance is C₀ε for each wind component, where ε is
    the dissipation rate. Times are in seconds, winds in m/s and the temperature in °C.
    """

    shape = (4, 1)
    fields = ("Ux", "Uy", "Uz", "Ts")
    periodic = False

    def __init__(
        self,
        dt: Positive = 0.05,
        timescale: Positive = 2.0,
        mean: tuple[float, float, float, float] = (2.0, 0.0, 0.0, 20.0),
    ) -> None:
        self.dt, self.decay, self.mean = dt, math.exp(-dt / timescale), np.array(mean)[:, None]

    def initial(self, draws: Array) -> Array:
        return self.mean + draws

    def step(self, states: Array, time: float) -> None:
        states[...] = self.mean + self.decay * (states - self.mean)

    def adjoint(self, states: Array, cotangents: Array, time: float) -> Array:
        return self.decay * cotangents
