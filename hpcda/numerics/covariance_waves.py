"""The correlation C of a `Covariance`, in the basis of waves that makes it diagonal."""

import itertools

import numpy as np

from hpcda.numerics.correlation import CORRELATIONS
from hpcda.numerics.fft import Basis
from hpcda.numerics.grid import Grid
from hpcda.numerics.jit import kernel
from hpcda.types import Array, IntArray

NEGLIGIBLE = 1e-12  # of a correlation, or of an eigenvalue beside the largest


class Waves:
    """C's eigenvalues and diagonal. An axis that does not wrap is joined to its mirror image."""

    def __init__(self, grid: Grid, correlation: str, length: float) -> None:
        self.grid = grid
        periods = [n * (2 - wraps) for n, wraps in zip(grid.shape, grid.periodic, strict=True)]
        lagged = _wrapped(correlation, length, periods)
        self.spectrum = np.maximum(np.fft.rfftn(lagged).real, 0)
        self.invertible = bool(self.spectrum.min() > NEGLIGIBLE * self.spectrum.max())
        # A point's variance is c(0), plus its correlation with its image 2i + 1 points away.
        diagonal = np.fft.irfftn(self.spectrum, periods, tuple(range(len(periods))))
        for axis, (n, wraps) in enumerate(zip(grid.shape, grid.periodic, strict=True)):
            mirrored = 0 if wraps else diagonal.take(2 * np.arange(n) + 1, axis)
            diagonal = diagonal.take([0], axis) + mirrored
        self.diagonal = diagonal
        self._mixers: dict[np.dtype, Mixer] = {}

    def mixer(self, dtype: np.dtype) -> "Mixer":
        if dtype not in self._mixers:
            basis = Basis(self.grid.shape, self.grid.periodic, dtype)
            self._mixers[dtype] = Mixer(basis, basis.per_coefficient(self.spectrum))
        return self._mixers[dtype]


def _wrapped(correlation: str, length: float, periods: list[int]) -> Array:
    """The correlation at each lag, summed over the ways round the domain.

    The shortest way alone would leave a kink half-way round, and negative eigenvalues with it.
    """
    function = CORRELATIONS[correlation]
    most = max(1, 8 >> max(len(periods) - 2, 0) * 2)
    images = []
    for n in periods:
        turns = np.arange(-most, most + 1)
        nearest = np.maximum(np.abs(turns) - 0.5, 0) * n
        reached = turns[function(np.minimum(nearest / length, 1e3)) > NEGLIGIBLE]
        images.append([np.arange(n // 2 + 1) + n * turn for turn in reached])
    half = np.zeros([n // 2 + 1 for n in periods])
    for lags in itertools.product(*images):
        distance = np.sqrt(sum(lag**2.0 for lag in np.ix_(*lags)))
        half += function(np.minimum(distance / length, 1e3))
    return half[np.ix_(*(np.minimum(np.arange(n), n - np.arange(n)) for n in periods))]


class Mixer:
    """Powers of C, and noise drawn from it, in one precision."""

    def __init__(self, basis: Basis, eigenvalues: Array) -> None:
        self.basis = basis
        self.size = basis.coefficients.size
        self._eigenvalues = eigenvalues
        self._gains: dict[float, Array] = {}
        self._field = basis.field.reshape(-1)
        # Coefficients × √weights are those of an orthonormal basis, in which ξ is drawn.
        self._colour = self._cast(np.sqrt(eigenvalues / basis.weights) / basis.period)
        with np.errstate(divide="ignore"):
            self._to_z = {
                True: self._cast(np.sqrt(basis.weights * eigenvalues)),
                False: self._cast(np.sqrt(basis.weights / eigenvalues)),
            }

    def _cast(self, values: Array) -> Array:
        return values.astype(self._field.dtype)

    def power(self, x: Array, power: float) -> Array:
        """C^`power` times each field of `x`."""
        basis = self.basis
        if power not in self._gains:
            self._gains[power] = self._cast(self._eigenvalues**power / basis.period)
        out = np.array(x, self._field.dtype, order="C")
        for field in out.reshape(-1, self._field.size):
            self._field[:] = field
            basis.forward()
            basis.coefficients *= self._gains[power]
            basis.backward()
            field[:] = self._field
        return out

    def perturb(
        self,
        states: Array,
        scales: Array,
        noise: Array,
        pull: Array | None,
        through_q: bool,
        costs: Array,
    ) -> None:
        """`Covariance.steer`, or `add` without a `pull`. States are (k, fields, points)."""
        basis, modes = self.basis, self.basis.coefficients
        noise = noise.reshape(len(states), len(scales), self.size)
        for member, field in itertools.product(range(len(states)), range(len(scales))):
            xi, scale = noise[member, field], scales[field]
            if pull is not None:
                _weigh(self._field, pull[member, field], scale, through_q)
                basis.forward()
                costs[member] += _shift(xi, modes, self._to_z[through_q])
            _colour(modes, xi, self._colour, basis.conjugates)
            basis.backward()
            _accumulate(states[member, field], self._field, scale)


@kernel()
def _weigh(out: Array, pull: Array, scale: Array, multiply: bool) -> None:
    for n in range(len(out)):
        out[n] = pull[n] * scale[n] if multiply else pull[n] / scale[n]


@kernel(fastmath={"reassoc"})  # the sum runs over one field, whose size no rank count changes
def _shift(xi: Array, modes: Array, to_z: Array) -> float:
    """Add z to ξ, and return ½zᵀz + zᵀξ."""
    cost = 0.0
    for n in range(len(xi)):
        z = np.float64(modes[n]) * to_z[n]
        cost += z * (0.5 * z + xi[n])
        xi[n] += z
    return cost


@kernel()
def _colour(modes: Array, xi: Array, gain: Array, conjugates: IntArray) -> None:
    """The coefficients of C^½ξ, with conjugate modes made to agree as a real field's do."""
    for n in range(len(modes)):
        modes[n] = gain[n] * xi[n]
    for n in range(len(conjugates)):
        one, other = conjugates[n, 0], conjugates[n, 1]
        modes[one] = gain[one] * (xi[one] + xi[other]) / 2
        modes[one + 1] = gain[one] * (xi[one + 1] - xi[other + 1]) / 2


@kernel()
def _accumulate(state: Array, field: Array, scale: Array) -> None:
    for n in range(len(state)):
        state[n] += scale[n] * field[n]
