"""The barotropic vorticity equation on a doubly periodic square."""

from typing import Annotated, Literal

import numpy as np
from annotated_types import Ge, Le

from hpcda.errors import InputError
from hpcda.models.advection import Advection
from hpcda.models.base import Model
from hpcda.models.batches import contiguous
from hpcda.numerics.fft import buffer, plan
from hpcda.numerics.jit import kernel
from hpcda.types import Array, Positive

PREDICTOR_SIZE = 64  # points a side on which the flow's tendency is found


class Barotropic(Model):
    """∂q/∂t + u·∇q = 0, with ∇²ψ = q and u = (−∂ψ/∂y, ∂ψ/∂x), on the unit square.

    The state is the vorticity q, indexed [y, x] (van Leeuwen 2017, section 5.7). A step solves
    for ψ by FFT and interpolates q at the departure points. The flow is that of the step's start
    at `order` 1, and is predicted for its middle at `order` 2.
    """

    def __init__(
        self,
        size: Annotated[int, Ge(4), Le(16384)] = 256,
        dt: Positive = 0.04,
        order: Literal[1, 2] = 1,
    ) -> None:
        if size % 2:
            raise InputError(f"model.size must be even for the barotropic model, not {size}.")
        self.shape, self.dt, self.order = (size, size), dt, order
        self._steppers: dict[np.dtype, Stepper] = {}

    def initial(self, draws: Array) -> Array:
        """Fields of unit variance with wavenumbers 2 to 6."""
        wavenumber = np.hypot(*_wavenumbers(self.shape[0]))
        band = (wavenumber >= 2) & (wavenumber <= 6)
        states = np.empty_like(draws)
        for state, draw in zip(states, draws, strict=True):
            field = np.fft.irfft2(np.fft.rfft2(draw) * band)
            state[...] = field / field.std()
        return states

    def step(self, states: Array, time: float) -> None:
        if states.dtype not in self._steppers:
            self._steppers[states.dtype] = Stepper(self.shape[0], self.dt, self.order, states.dtype)
        stepper = self._steppers[states.dtype]
        with contiguous(states) as batch:
            for vorticity in batch:
                stepper.solve(vorticity)
                stepper.advection.carry(vorticity)


def _wavenumbers(size: int) -> tuple[Array, Array]:
    """(ky, kx) in whole waves across the square, in `rfft2` layout."""
    return np.fft.ifftshift(np.arange(size) - size // 2)[:, None], np.arange(size // 2 + 1)[None, :]


class Stepper:
    """The plans and buffers of a step, in one precision."""

    def __init__(self, size: int, dt: float, order: int, dtype: np.dtype) -> None:
        self.advection = advection = Advection((size, size), dtype)
        self._modes = buffer((size, size // 2 + 1), np.result_type(dtype, np.complex64))
        self._forward = plan(advection.tracer, self._modes, (0, 1), "FFTW_FORWARD", keep=True)
        self._backward = plan(self._modes, advection.stream, (0, 1), "FFTW_BACKWARD")
        ky, kx = _wavenumbers(size)
        squared = (2 * np.pi) ** 2 * (kx**2 + ky**2)
        squared[0, 0] = np.inf
        # ψ in cells² a step is dt·size²·ψ, and the two transforms supply the size².
        self._inverse_laplacian = np.repeat(-dt / squared, 2, axis=1).astype(dtype)
        self._predictor = Predictor(size) if order == 2 else None

    def solve(self, vorticity: Array) -> None:
        """Give the advection its tracer and its streamfunction."""
        self.advection.tracer[...] = vorticity
        self._forward.execute()
        parts = self._modes.view(vorticity.dtype)
        parts *= self._inverse_laplacian
        if self._predictor:
            self._predictor.advance(self._modes)
        self._backward.execute()


class Predictor:
    """Moves ψ on by half a step, from its long waves alone: ψ is much smoother than q.

    With w = u + iv, ∂q/∂t = (∂xx − ∂yy)(−½ Im w²) + ∂xy Re w², which takes one small complex
    transform each way. Waves up to a third of the small grid are kept, so none is aliased.
    """

    def __init__(self, size: int) -> None:
        self._reach = min(size // 2 - 1, (PREDICTOR_SIZE - 1) // 3)
        self._spacing = 2 * np.pi / size
        shape = (PREDICTOR_SIZE, PREDICTOR_SIZE)
        self._modes, self._flow = buffer(shape, complex), buffer(shape, complex)
        self._backward = plan(self._modes, self._flow, (0, 1), "FFTW_BACKWARD")
        self._forward = plan(self._flow, self._modes, (0, 1), "FFTW_FORWARD")

    def advance(self, stream: Array) -> None:
        self._modes.fill(0)
        _flow_modes(self._modes, stream, self._reach, self._spacing)
        self._backward.execute()
        self._flow *= self._flow
        self._forward.execute()
        _add_half_tendency(stream, self._modes, self._reach)


@kernel()
def _flow_modes(flow: Array, stream: Array, reach: int, spacing: float) -> None:
    """ŵ = −(kx + i ky) ψ̂, on both halves of the plane."""
    for ky in range(-reach, reach + 1):
        for kx in range(reach + 1):
            factor = spacing * complex(kx, ky)
            flow[ky, kx] = -factor * stream[ky, kx]
            flow[-ky, -kx] = factor * stream[ky, kx].conjugate()


@kernel()
def _add_half_tendency(stream: Array, square: Array, reach: int) -> None:
    """ψ̂ += ½ ∂ψ̂/∂t, given the unnormalised transform of w²."""
    for ky in range(-reach, reach + 1):
        for kx in range(ky == 0, reach + 1):
            one, other = square[ky, kx], square[-ky, -kx].conjugate()
            real, imaginary = (one + other) * 0.5, (one - other) * -0.5j
            tendency = kx * ky * real - (kx * kx - ky * ky) / 2 * imaginary
            stream[ky, kx] += tendency * (0.5 / (square.size * (kx * kx + ky * ky)))
