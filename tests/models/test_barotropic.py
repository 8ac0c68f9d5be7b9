import numpy as np
import pytest
from scipy import fft
from scipy.ndimage import gaussian_filter

from hpcda.errors import InputError
from hpcda.models.advection import Advection
from hpcda.models.barotropic import Barotropic, Stepper


def start(size, seed=0, count=1):
    return Barotropic(size).initial(
        np.random.default_rng(seed).standard_normal((count, size, size))
    )


def stepped(model, states, steps=1):
    states = states.copy()
    for _ in range(steps):
        model.step(states, 0.0)
    return states


def rms(x):
    return np.sqrt(np.mean(x**2))


def pseudo_spectral(q, duration, steps):
    """The same equation by RK4 on Fourier modes, with the two-thirds rule."""
    n, dt = len(q), duration / steps
    ky, kx = 2 * np.pi * fft.fftfreq(n, 1 / n)[:, None], 2 * np.pi * fft.rfftfreq(n, 1 / n)
    inverse = -1 / np.where(kx**2 + ky**2 == 0, np.inf, kx**2 + ky**2)
    kept = np.maximum(np.abs(kx), np.abs(ky)) < 2 * np.pi * n / 3

    def tendency(modes):
        u, v = fft.irfft2(-1j * ky * inverse * modes), fft.irfft2(1j * kx * inverse * modes)
        return -fft.rfft2(u * fft.irfft2(1j * kx * modes) + v * fft.irfft2(1j * ky * modes)) * kept

    modes = fft.rfft2(q)
    for _ in range(steps):
        a = tendency(modes)
        b = tendency(modes + dt / 2 * a)
        c = tendency(modes + dt / 2 * b)
        modes = modes + dt / 6 * (a + 2 * b + 2 * c + tendency(modes + dt * c))
    return fft.irfft2(modes)


def plain_advection(tracer, stream, walls):
    rows, columns = tracer.shape

    def padded(field):
        across = {"mode": "reflect", "reflect_type": "odd"} if walls else {"mode": "wrap"}
        return np.pad(np.pad(field, ((2, 2), (0, 0)), **across), ((0, 0), (2, 2)), "wrap")

    def psi(up, right):
        return padded(stream)[2 + up : 2 + up + rows, 2 + right : 2 + right + columns]

    def lagrange(t, node):
        return np.prod([(t - other) / (node - other) for other in range(-1, 3) if other != node], 0)

    u = -(8 * (psi(1, 0) - psi(-1, 0)) - psi(2, 0) + psi(-2, 0)) / 12
    v = (8 * (psi(0, 1) - psi(0, -1)) - psi(0, 2) + psi(0, -2)) / 12
    xx, yy = psi(0, 1) + psi(0, -1) - 2 * stream, psi(1, 0) + psi(-1, 0) - 2 * stream
    xy = (psi(1, 1) - psi(1, -1) - psi(-1, 1) + psi(-1, -1)) / 4
    y, x = np.indices(tracer.shape)
    x, y = x - u - (u * xy + v * yy) / 2, y - v + (u * xx + v * xy) / 2
    y = np.clip(y, 0, rows - 1) if walls else y
    row, column = np.floor(y).astype(int) % rows, np.floor(x).astype(int) % columns
    return sum(
        lagrange(y % 1, j) * lagrange(x % 1, i) * padded(tracer)[row + 2 + j, column + 2 + i]
        for j in range(-1, 3)
        for i in range(-1, 3)
    )


@pytest.mark.parametrize("walls", [False, True])
@pytest.mark.parametrize(
    ("strength", "smoothing"),
    [(0.5, 0), (20, 0), (100, 7), (1000, 7)],  # single points, long runs, and many laps
)
def test_advection_matches_its_twin(walls, strength, smoothing):
    tracer, stream = np.random.default_rng(0).standard_normal((2, 41, 99))
    stream = gaussian_filter(stream, smoothing, mode="wrap")
    advection, out = Advection(tracer.shape, float, walls), np.empty_like(tracer)
    advection.tracer[...], advection.stream[...] = tracer, strength * stream
    advection.carry(out)
    np.testing.assert_allclose(out, plain_advection(tracer, strength * stream, walls), atol=1e-10)


@pytest.mark.parametrize("size", [4, 6, 50, 256])
def test_poisson_solve_is_exact_to_rounding(size):
    rng, (y, x) = np.random.default_rng(size), 2 * np.pi * np.indices((size, size)) / size
    waves = [(0, 1), (size // 2, size // 2), *rng.integers(-size // 2, size // 2, (8, 2))]
    psi, q = np.zeros((size, size)), np.full((size, size), 3.0)
    for ky, kx in waves:
        if ky or kx:
            wave = np.cos(ky * y + kx * x + rng.random())
            psi, q = psi - wave / (4 * np.pi**2 * (kx**2 + ky**2)), q + wave
    stepper = Stepper(size, 1.0, 1, q.dtype)
    stepper.solve(q)
    np.testing.assert_allclose(stepper.advection.stream / size**2, psi, rtol=0, atol=1e-15)


@pytest.mark.parametrize("order", [1, 2])
def test_steady_flows_stay_steady(order):
    y, x = 2 * np.pi * np.indices((128, 128)) / 128
    jets = np.stack([np.sin(y) + np.cos(3 * y), np.sin(2 * x)])
    cells = np.stack([np.sin(x) * np.sin(y), np.cos(2 * x + y) + np.sin(x - 2 * y)])
    model = Barotropic(128, order=order)
    assert np.abs(stepped(model, jets, 50) - jets).max() < 1e-12
    assert np.abs(stepped(model, cells, 50) - cells).max() < 1e-3


def test_error_against_a_pseudo_spectral_solution():
    q = start(256)
    exact = pseudo_spectral(q[0], 2.0, 75)
    first, second = (stepped(Barotropic(order=order), q, 50) for order in (1, 2))
    single = stepped(Barotropic(order=2), q.astype(np.float32), 50)
    assert rms(exact - q) > 0.5
    assert rms(first - exact) < 0.018
    assert rms(second - exact) < 0.003
    assert single.dtype == np.float32
    assert rms(single - second) < 2e-5


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_errors_from_other_starts(seed):
    q = start(256, seed)
    exact = pseudo_spectral(q[0], 2.0, 75)
    first, halved, second = (
        rms(stepped(Barotropic(dt=2 / steps, order=order), q, steps) - exact)
        for steps, order in ((50, 1), (100, 1), (50, 2))
    )
    print(f"order 1: {first:.4f}, order 2: {second:.4f}")
    assert first / halved == pytest.approx(2, abs=0.15)
    assert second < 0.003


@pytest.mark.slow
@pytest.mark.parametrize(("order", "bound"), [(1, 0.2), (2, 0.02)])
def test_energy_over_600_steps(order, bound):
    def energy(q):
        stepper = Stepper(256, 1.0, 1, q.dtype)
        stepper.solve(q[0])
        return -np.mean(q * stepper.advection.stream)

    change = energy(stepped(Barotropic(order=order), start(256), 600)) / energy(start(256)) - 1
    print(f"order {order}: energy {change:+.1%}")
    assert abs(change) < bound


def test_initial_fields_have_unit_variance_in_wavenumbers_two_to_six():
    q = start(32, count=2)
    np.testing.assert_allclose(q.var(axis=(1, 2)), 1)
    wavenumber = np.hypot(fft.fftfreq(32, 1 / 32)[:, None], np.arange(17))
    assert np.array_equal(np.abs(fft.rfft2(q[0])) > 1e-9, (wavenumber >= 2) & (wavenumber <= 6))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("size", "order"), [(4, 2), (22, 1), (70, 2)])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_wild_members_neither_crash_nor_touch_the_others(size, order, dtype):
    model, states = Barotropic(size, order=order), start(size, count=7).astype(dtype)
    states[0, 1, 1], states[1, 2, 3] = np.nan, np.inf
    states[2:5] *= np.array([1e6, 1e15, np.finfo(dtype).max / 10], dtype)[:, None, None]
    together = stepped(model, states, 2)
    assert not np.isfinite(together[:2]).any()
    assert np.array_equal(together[6:], stepped(Barotropic(size, order=order), states[6:], 2))


def test_an_odd_size_is_refused():
    with pytest.raises(InputError, match=r"model\.size"):
        Barotropic(33)
