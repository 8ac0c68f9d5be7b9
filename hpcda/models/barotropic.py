"""The barotropic vorticity equation on a doubly periodic square."""

from typing import Annotated, Literal

import numpy as np
from annotated_types import Ge, Le

from hpcda.errors import InputError
from hpcda.models.advection import INSIDE, Advection
from hpcda.models.base import Model
from hpcda.models.batches import contiguous
from hpcda.numerics.fft import PairedBasis, buffer, plan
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
        self._basis = basis = PairedBasis(advection.padded_tracer, advection.padded_stream, INSIDE)
        ky, kx = _wavenumbers(size)
        squared = (2 * np.pi) ** 2 * (kx**2 + ky**2)
        squared[0, 0] = np.inf
        # The advection takes ψ in cells² a step.
        self._inverse_laplacian = basis.gains(-1 / squared, dt * size**2 / basis.period)
        self._predictor = Predictor(size) if order == 2 else None

    def solve(self, vorticity: Array) -> None:
        """Give the advection its tracer and its streamfunction."""
        basis = self._basis
        basis.field[...] = vorticity
        basis.forward()
        basis.multiply(basis.analysed, self._inverse_laplacian)
        if self._predictor:
            self._predictor.advance(basis.modes.view(np.result_type(basis.modes, np.complex64)))
        basis.backward()


class Predictor:
    """Moves ψ on by half a step, from its long waves alone: ψ is much smoother than q.

    With w = u + iv, ∂q/∂t = ∂xy Re w² − ½(∂xx − ∂yy) Im w², which takes one small complex
    transform each way. Waves up to a third of the small grid are kept, so none is aliased.
    """

    def __init__(self, size: int) -> None:
        reach = min(size // 2 - 1, (PREDICTOR_SIZE - 1) // 3)
        self._turns = np.exp(-2j * np.pi * np.arange(reach + 1) / size)
        shape = (min(PREDICTOR_SIZE, 2 * size),) * 2
        self._modes, self._flow = buffer(shape, complex), buffer(shape, complex)
        self._backward = plan(self._modes, self._flow, (0, 1), "FFTW_BACKWARD")
        self._forward = plan(self._flow, self._modes, (0, 1), "FFTW_FORWARD")

    def advance(self, stream: Array) -> None:
        """`stream` holds ψ's complex coefficients in a `PairedBasis`."""
        self._modes.fill(0)
        _flow_modes(self._modes, stream, self._turns)
        self._backward.execute()
        self._flow *= self._flow
        self._forward.execute()
        _add_half_tendency(stream, self._modes, self._turns)


@kernel()
def _flow_modes(flow: Array, stream: Array, turns: Array) -> None:
    """ŵ = −(kx + i ky) ψ̂ on both halves of the plane, with ψ̂ unpacked from Z(k) and Z̄(−k)."""
    size, reach = 2 * len(stream), len(turns) - 1
    for kx in range(reach + 1):
        own, other = (1 - 1j * turns[kx]) / 4, (1 + 1j * turns[kx]) / 4
        for ky in range(-reach, reach + 1):
            up, down = ky + size * (ky < 0), size * (ky > 0) - ky
            psi = own * stream[kx, up] + other * stream[-kx, down].conjugate()
            factor = 2 * np.pi / size * complex(kx, ky)
            flow[kx, ky], flow[-kx, -ky] = -factor * psi, factor * psi.conjugate()


@kernel()
def _add_half_tendency(stream: Array, square: Array, turns: Array) -> None:
    """ψ̂ += ½ ∂ψ̂/∂t, given the unnormalised transform of w²."""
    size, reach = 2 * len(stream), len(turns) - 1
    for kx in range(reach + 1):
        for ky in range(-reach if kx else 1, reach + 1):
            one, other = square[kx, ky], square[-kx, -ky].conjugate()
            real, imaginary = (one + other) * 0.5, (one - other) * -0.5j
            change = kx * ky * real - (kx * kx - ky * ky) / 2 * imaginary
            change *= 0.5 / (square.size * (kx * kx + ky * ky))
            up, down = ky + size * (ky < 0), size * (ky > 0) - ky
            stream[kx, up] += change * (1 + 1j * turns[kx].conjugate())
            stream[-kx, down] += change.conjugate() * (1 + 1j * turns[kx])
