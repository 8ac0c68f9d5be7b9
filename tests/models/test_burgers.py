import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ive

from hpcda.errors import InputError
from hpcda.models.burgers import Burgers


def cole_hopf(x, time, viscosity, speed):
    """The exact solution from u = speed + sin 2πx, as a Fourier series of Bessel functions."""
    n, phase = np.arange(1, 80)[:, None], 2 * np.pi * (x - speed * time)
    argument = 1 / (4 * np.pi * viscosity)
    terms = 2 * ive(n, argument) * np.exp(-viscosity * (2 * np.pi * n) ** 2 * time)
    heat = ive(0, argument) + (terms * np.cos(n * phase)).sum(axis=0)
    return speed + 4 * np.pi * viscosity * (n * terms * np.sin(n * phase)).sum(axis=0) / heat


def test_it_converges_at_second_order_to_the_cole_hopf_solution():
    errors = []
    for size in (80, 160, 320):
        model = Burgers(size, dt=0.1, viscosity=0.015, speed=0.3, fronts=1)
        states = model.initial(np.zeros((1, size)))
        for _ in range(3):
            model.step(states, 0.0)
        errors.append(np.abs(states - cole_hopf(np.arange(size) / size, 0.3, 0.015, 0.3)).max())
    assert errors[0] > 3.3 * errors[1] > 3.3**2 * errors[2] and errors[2] < 1.5e-3


def test_a_limited_area_follows_the_exact_solution_from_its_ends():
    model, x = Burgers(dt=0.002, viscosity=0.015), np.linspace(0.2, 0.62, 161)
    states = cole_hopf(x, 0, 0.015, 0.3)[None]
    for step in range(200):  # the front reaches the right end
        ends = [cole_hopf(x[[0, -1]], 0.002 * at, 0.015, 0.3) for at in (step, step + 1)]
        model.step_area(states, x[1] - x[0], np.array([ends]), np.array([0.015]))
    assert np.abs(states - cole_hopf(x, 0.4, 0.015, 0.3)).max() < 2e-3


def plain_substep(u, ratio, conductance):
    def at(values, offset):
        return np.roll(values, -offset)

    def face(far, near):
        slope = np.min(np.abs([far, near, (far + 2 * near) / 6]), axis=0)
        return np.where(far * near > 0, np.sign(near) * slope, 0)

    def euler(u):
        jump = at(u, 1) - u
        left, right = u + face(at(jump, -1), jump), at(u, 1) - face(at(jump, 1), jump)
        flux = np.maximum(np.maximum(left, 0) ** 2, np.minimum(right, 0) ** 2) / 2
        flux -= conductance * jump
        return u - ratio * (flux - at(flux, -1))

    return u / 3 + 2 / 3 * euler(3 / 4 * u + euler(euler(u)) / 4)


def test_the_kernel_is_its_plain_twin_with_each_members_viscosity():
    states = np.random.default_rng(0).normal(size=(3, 20))
    model = Burgers(20, dt=0.002)
    model.viscosity = np.array([0, 0.01, 0.1])
    expected = [
        plain_substep(u, 0.04, 20 * nu) for u, nu in zip(states, model.viscosity, strict=True)
    ]
    model.step(states, 0.0)
    assert np.allclose(states, expected, rtol=0, atol=1e-13)


@given(st.integers(0, 1000), st.floats(0, 0.05), st.floats(0.1, 30))
def test_any_state_keeps_its_mean_and_its_bounds(seed, viscosity, scale):
    before = scale * np.random.default_rng(seed).normal(size=(1, 31))
    after = before.copy()
    Burgers(31, dt=0.05, viscosity=viscosity).step(after, 0.0)
    assert after.mean() == pytest.approx(before.mean(), abs=1e-11)
    assert before.min() <= after.min() and after.max() <= before.max()


def test_work_without_end_is_refused_or_marked_as_failed():
    with pytest.raises(InputError, match="substeps"):
        Burgers(size=10**6)
    states = np.array([[1e30] * 8, [1.0] * 8])
    Burgers(8).step(states, 0.0)
    assert np.isnan(states[0]).all() and np.allclose(states[1], 1)
