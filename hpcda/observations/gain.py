"""S = HQHᵀ + R and K = QHᵀS⁻¹, for linear observations. S is a matrix only when it is small."""

import math
from abc import ABC, abstractmethod

import numpy as np

from hpcda.errors import InputError
from hpcda.numerics import rows
from hpcda.numerics.covariance import Covariance
from hpcda.observations.errors import Errors
from hpcda.observations.network import Network
from hpcda.types import Array

CHOLESKY_LIMIT = 2000  # observations


class Gain(ABC):
    """Solves with S by one route. Batches are `(k, m)`, and a row's bits ignore the others."""

    #: ln det S, or NaN where the route cannot give it.
    log_determinant = math.nan

    def __init__(self, noise: Covariance, network: Network, errors: Errors) -> None:
        self.noise, self.network, self.errors = noise, network, errors

    @abstractmethod
    def solve(self, innovations: Array) -> Array:
        """S⁻¹d."""

    def to_state(self, vectors: Array) -> Array:
        """QHᵀv, `(k, *shape)`. With v = S⁻¹d this is Kd."""
        return self.noise.apply(self.network.spread(vectors))

    def projected_noise(self, vectors: Array) -> Array:
        """HQHᵀv."""
        return self.network.sample(self.to_state(vectors))

    def log_density(self, innovations: Array, solved: Array) -> Array:
        """ln N(d; 0, S), given d and S⁻¹d. The constants are left out if ln det S is unknown."""
        constant = self.log_determinant + len(self.network) * math.log(2 * math.pi)
        return -0.5 * (rows.dot(innovations, solved) + np.nan_to_num(constant))

    def fits(self, network: Network, errors: Errors) -> bool:
        return self.network.same_as(network) and np.array_equal(self.errors.std, errors.std)


class DiagonalGain(Gain):
    """White noise seen at distinct grid points."""

    def __init__(self, noise: Covariance, network: Network, errors: Errors) -> None:
        super().__init__(noise, network, errors)
        self._diagonal = self.projected_noise(np.ones((1, len(network))))[0] + errors.std**2
        self.log_determinant = float(np.log(self._diagonal).sum())

    def solve(self, innovations: Array) -> Array:
        return innovations / self._diagonal


class FourierGain(Gain):
    """A regular lattice with equal errors, on which S is circulant."""

    def __init__(self, noise: Covariance, network: Network, errors: Errors) -> None:
        from hpcda.numerics.fft import Basis

        super().__init__(noise, network, errors)
        assert network.lattice is not None
        first = np.eye(1, len(network))
        column = (self.projected_noise(first) + errors.apply(first)).reshape(network.lattice)
        self.log_determinant = float(np.log(np.fft.fftn(column).real).sum())
        self._basis = basis = Basis(network.lattice, network.grid.periodic, np.float64)
        self._inverse = basis.per_coefficient(1 / (basis.period * np.fft.rfftn(column).real))

    def solve(self, innovations: Array) -> Array:
        basis, solved = self._basis, np.empty(innovations.shape)
        field = basis.field.reshape(-1)
        for innovation, row in zip(innovations, solved, strict=True):
            field[:] = innovation
            basis.forward()
            basis.coefficients *= self._inverse
            basis.backward()
            row[:] = field
        return solved


class CholeskyGain(Gain):
    """Any small network."""

    def __init__(self, noise: Covariance, network: Network, errors: Errors) -> None:
        super().__init__(noise, network, errors)
        unit = np.eye(len(network))
        batches = np.array_split(unit, math.ceil(len(unit) * network.grid.state_size / 2**20))
        matrix = np.vstack([self.projected_noise(batch) for batch in batches]) + errors.apply(unit)
        self._lower = np.linalg.cholesky(matrix)
        self.log_determinant = 2 * float(np.log(self._lower.diagonal()).sum())

    def solve(self, innovations: Array) -> Array:
        return rows.solve_cholesky(self._lower, innovations)


def make_gain(noise: Covariance, network: Network, errors: Errors) -> Gain:
    """The quickest route that fits."""
    if noise.white and network.distinct_points:
        return DiagonalGain(noise, network, errors)
    circulant = noise.spectrum is not None and network.lattice and np.ptp(errors.std) == 0
    if circulant and len(network) > 32:
        return FourierGain(noise, network, errors)
    if len(network) > CHOLESKY_LIMIT:
        raise InputError(f"an irregular network may have at most {CHOLESKY_LIMIT} observations.")
    return CholeskyGain(noise, network, errors)
