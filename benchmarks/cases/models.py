"""The models of the hybrid's cases that are not built in."""

import numpy as np
from scipy.ndimage import convolve1d

import hpcda
from hpcda.types import Array


class Kuramoto(hpcda.Model):
    """Kuramoto–Sivashinsky, u̇ = −uu′ − u″ − u⁗, on a length of 32π, by ETDRK4."""

    shape, dt, spin_up = (128,), 0.5, 400

    def __init__(self) -> None:
        waves = np.append(np.arange(64) / 16, 0)
        rates = self.dt * (waves**2 - waves**4)
        self.slope, self.whole, self.half = -0.5j * waves, np.exp(rates), np.exp(rates / 2)
        # The weights cancel badly near a rate of 0, so each is a mean round a circle about it.
        z = rates[:, None] + np.exp(1j * np.pi * (np.arange(32) + 0.5) / 32)
        weights = (
            (np.exp(z / 2) - 1) / z,
            (np.exp(z) * (4 - 3 * z + z * z) - 4 - z) / z**3,
            (np.exp(z) * (z - 2) + 2 + z) / z**3,
            (np.exp(z) * (4 - z) - 4 - 3 * z - z * z) / z**3,
        )
        self.weights = [self.dt * weight.mean(axis=1).real for weight in weights]

    def initial(self, draws: Array) -> Array:
        spectrum = np.fft.rfft(draws)
        spectrum[:, 0] = spectrum[:, 20:] = 0
        return np.fft.irfft(spectrum)

    def advection(self, spectrum: Array) -> Array:
        return self.slope * np.fft.rfft(np.fft.irfft(spectrum) ** 2)

    def step(self, states: Array, time: float) -> None:
        stage, first, middle, last = self.weights
        spectrum = np.fft.rfft(states)
        k1 = self.slope * np.fft.rfft(states**2)
        halfway = self.half * spectrum + stage * k1
        k2 = self.advection(halfway)
        k3 = self.advection(self.half * spectrum + stage * k2)
        k4 = self.advection(self.half * halfway + stage * (2 * k3 - k1))
        change = first * k1 + 2 * middle * (k2 + k3) + last * k4
        states[...] = np.fft.irfft(self.whole * spectrum + change)


class SmoothWaves(hpcda.Model):
    """Lorenz's (2005) model II with K = 8, whose waves are some 40 points long, by RK4."""

    shape, dt, spin_up = (240,), 0.025, 400

    def __init__(self, forcing: float = 15.0) -> None:
        self.forcing, self.mean = forcing, np.array([0.5, *[1] * 7, 0.5]) / 8

    def initial(self, draws: Array) -> Array:
        return 3 * draws

    def tendency(self, x: Array) -> Array:
        w = convolve1d(x, self.mean, mode="wrap")
        carried = convolve1d(np.roll(w, 8, 1) * np.roll(x, -8, 1), self.mean, mode="wrap")
        return carried - np.roll(w, 16, 1) * np.roll(w, 8, 1) - x + self.forcing

    def step(self, states: Array, time: float) -> None:
        k1 = self.tendency(states)
        k2 = self.tendency(states + self.dt / 2 * k1)
        k3 = self.tendency(states + self.dt / 2 * k2)
        states += self.dt / 6 * (k1 + 2 * k2 + 2 * k3 + self.tendency(states + self.dt * k3))


class Tracer(hpcda.Model):
    """Carried half a point a step round a ring, and slowly lost."""

    shape, dt = (200,), 1.0

    def step(self, states: Array, time: float) -> None:
        states[...] = 0.49 * (states + np.roll(states, 1, axis=1))
