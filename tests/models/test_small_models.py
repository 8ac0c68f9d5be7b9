import numpy as np
import pytest
from scipy.integrate import solve_ivp

from hpcda.errors import InputError
from hpcda.models.linear import Linear
from hpcda.models.lorenz63 import Lorenz63
from hpcda.models.lorenz96 import Lorenz96

MATRIX = [[0.9, 0.2, 0.0], [-0.3, 0.8, 0.1], [0.5, 0.0, 0.7]]
MODELS = [Lorenz96(4), Lorenz96(), Lorenz96(701), Lorenz63(), Lorenz63(scheme="heun")]
MODELS += [Linear(MATRIX), Linear(0.5, 4)]


def ring(x, forcing=8.0):
    return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + forcing


def butterfly(state):
    x, y, z = state
    return np.array([10 * (y - x), 28 * x - y - x * z, x * y - 8 / 3 * z])


def start(model, count):
    return model.initial(np.random.default_rng(0).standard_normal((count, *model.shape)))


def stepped(model, states, steps=1):
    states = states.copy()
    for _ in range(steps):
        model.step(states, 0.0)
    return states


@pytest.mark.parametrize("size", [4, 40, 701])
def test_lorenz96_matches_plain_rk4_with_a_forcing_for_each_member(size):
    model = Lorenz96(size)
    x, model.forcing = start(model, 33), np.linspace(4, 12, 33)
    forcing = model.forcing[:, None]
    a = ring(x, forcing)
    b = ring(x + 0.025 * a, forcing)
    c = ring(x + 0.025 * b, forcing)
    d = ring(x + 0.05 * c, forcing)
    np.testing.assert_allclose(stepped(model, x), x + (a + 2 * b + 2 * c + d) / 120, atol=1e-13)


@pytest.mark.parametrize(("scheme", "order"), [("rk4", 4), ("heun", 2)])
def test_lorenz63_converges_at_its_order(scheme, order):
    x = np.array([[1.0, 3.0, 20.0]])
    exact = solve_ivp(lambda _, y: butterfly(y), (0, 0.2), x[0], rtol=1e-12, atol=1e-12).y[:, -1]
    errors = [np.abs(stepped(Lorenz63(0.2 / n, scheme), x, n) - exact).max() for n in (50, 100)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)


def test_lorenz63_takes_parameters_for_each_member():
    model, values = Lorenz63(), {"sigma": [9.0, 11.0], "rho": [20.0, 30.0], "beta": [2.0, 3.0]}
    x = start(model, 2)
    vars(model).update({name: np.array(pair) for name, pair in values.items()})
    second = Lorenz63(**{name: pair[1] for name, pair in values.items()})
    assert np.array_equal(stepped(model, x)[1], stepped(second, x)[1])


def test_linear_multiplies_by_its_rows():
    x = start(Linear(MATRIX), 5)
    np.testing.assert_allclose(stepped(Linear(MATRIX), x), x @ np.transpose(MATRIX))
    assert np.array_equal(stepped(Linear(0.5, 3), x), x / 2)


@pytest.mark.parametrize(
    "keys", [{"matrix": m} for m in ([], [[]], [[1, 2]], [[1], [1, 2]], np.nan)] + [{"size": 2}]
)
def test_linear_refuses_a_bad_matrix(keys):
    with pytest.raises(InputError, match=r"model\.matrix"):
        Linear(**{"matrix": MATRIX, **keys})


@pytest.mark.parametrize("model", MODELS)
def test_adjoint_matches_finite_differences(model):
    x = start(model, 3)
    u, v = np.random.default_rng(1).standard_normal((2, *x.shape))
    tangent = (stepped(model, x + 1e-5 * u) - stepped(model, x - 1e-5 * u)) / 2e-5
    np.testing.assert_allclose(
        np.sum(model.adjoint(x, v, 0.0) * u, 1), np.sum(v * tangent, 1), rtol=1e-6
    )


@pytest.mark.parametrize("model", MODELS)
def test_a_members_bits_do_not_depend_on_its_batch(model):
    x = start(model, 37)
    x[20] = np.nan
    whole = stepped(model, x, 3)
    for rows in (slice(0), slice(1), slice(5, 20), slice(21, 37)):
        assert np.array_equal(stepped(model, x[rows], 3), whole[rows])
    strided = x.copy()[1::2]
    model.step(strided, 0.0)
    assert np.array_equal(strided, stepped(model, x[1::2]))
