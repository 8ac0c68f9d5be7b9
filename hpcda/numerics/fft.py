"""Transforms of one field at a time, by FFTW plans and buffers that are made once.

Plans are estimated, never measured, and never span a batch: either would let the bits depend on
the run or on the rank count.
"""

import math

import numpy as np
import pyfftw
from numpy.typing import DTypeLike

from hpcda.types import Array

Kind = str | list[str]


def buffer(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Zeros, aligned for any vector instruction."""
    return pyfftw.zeros_aligned(shape, dtype, n=64)


def plan(
    source: Array, target: Array, axes: tuple[int, ...], kind: Kind, keep: bool = False
) -> pyfftw.FFTW:
    """An unnormalised transform between buffers. It may spoil the source, unless told to `keep`."""
    flags = ["FFTW_ESTIMATE"] if keep else ["FFTW_ESTIMATE", "FFTW_DESTROY_INPUT"]
    return pyfftw.FFTW(source, target, axes=axes, direction=kind, flags=flags, threads=1)


class Basis:
    """Waves in which a stationary covariance is diagonal: `field` ⇄ real `coefficients`.

    They are Fourier modes along the axes that wrap, and cosines along the rest. `backward` after
    `forward` multiplies by `period`, and the inner product of two fields is Σ `weights` × the
    product of their coefficients. Either transform overwrites its source.
    """

    def __init__(
        self, shape: tuple[int, ...], periodic: tuple[bool, ...], dtype: DTypeLike
    ) -> None:
        rings = tuple(axis for axis, wraps in enumerate(periodic) if wraps)
        walls = tuple(axis for axis, wraps in enumerate(periodic) if not wraps)
        self.field = modes = buffer(shape, dtype)
        self.period = math.prod(shape) * 2 ** len(walls)
        self._stages: list[tuple[pyfftw.FFTW, pyfftw.FFTW]] = []
        if walls:
            modes = buffer(shape, dtype)
            there, back = ["FFTW_REDFT10"] * len(walls), ["FFTW_REDFT01"] * len(walls)
            self._join(self.field, modes, walls, there, back)
        if rings:
            halved = tuple(n // 2 + 1 if axis == rings[-1] else n for axis, n in enumerate(shape))
            source, modes = modes, buffer(halved, np.result_type(dtype, np.complex64))
            self._join(source, modes, rings, "FFTW_FORWARD", "FFTW_BACKWARD")
        self.coefficients = modes.view(dtype).reshape(-1)
        self._parts = 2 if rings else 1

        indices = np.ix_(*map(np.arange, modes.shape))
        self._wavenumbers = tuple(
            np.minimum(k, n - k) if wraps else k
            for k, n, wraps in zip(indices, shape, periodic, strict=True)
        )
        weights = np.full(modes.shape, 1 / self.period)
        for axis in walls:
            weights /= 1 + (indices[axis] == 0)
        #: Where pairs of conjugate modes start in `coefficients`. Other modes stand for two.
        self.conjugates = np.empty((0, 2), np.int64)
        if rings:
            paired = np.broadcast_to(2 * indices[rings[-1]] % shape[rings[-1]] == 0, modes.shape)
            weights *= 2 - paired
            partners = places = 2 * np.arange(modes.size).reshape(modes.shape)
            for axis in rings[:-1]:
                partners = np.roll(np.flip(partners, axis), 1, axis)
            self.conjugates = np.stack([places[paired], partners[paired]], axis=1)
        self.weights = np.repeat(weights, self._parts)

    def _join(
        self, source: Array, target: Array, axes: tuple[int, ...], there: Kind, back: Kind
    ) -> None:
        self._stages.append((plan(source, target, axes, there), plan(target, source, axes, back)))

    def forward(self) -> None:
        for there, _ in self._stages:
            there.execute()

    def backward(self) -> None:
        for _, back in reversed(self._stages):
            back.execute()

    def per_coefficient(self, spectrum: Array) -> Array:
        """Spread an even function of wavenumber, in `rfftn` layout, over the coefficients.

        Axes that do not wrap are twice as long in `spectrum`, for the field and its mirror image.
        """
        return np.repeat(spectrum[self._wavenumbers], self._parts)
