import numpy as np
import pytest

from hpcda.errors import InputError
from hpcda.numerics.correlation import CORRELATIONS
from hpcda.numerics.covariance import Covariance
from hpcda.numerics.grid import Grid
from hpcda.numerics.random import Draw, Streams

CASES = {
    "white": (Grid((3,), (True,)), [1.0, 2.0, 0.5]),
    "white fields": (Grid((2, 3), (True, False), ("u", "v")), [1.0, 2.0]),
    "ring": (Grid((12,), (True,)), 2.0, "soar", 1.5),
    "odd torus": (Grid((4, 7), (True, True)), 0.3, "soar", 0.8),
    "torus fields": (Grid((5, 6), (True, True), ("u", "v")), [1.0, 4.0], "gaspari-cohn", 1.2),
    "torus": (Grid((6, 2), (True, True)), 1.0, "soar", 0.6),
    "box": (Grid((3, 4, 2), (True, True, True)), 1.0, "gaussian", 0.5),
    "line": (Grid((9,), (False,)), 2.0, "soar", 2.0),
    "channel": (Grid((5, 8), (False, True)), 2.0, "soar", 1.0),
    "upright channel": (Grid((5, 4), (True, False), ("h",)), 2.0, "gaussian", 0.7),
}


@pytest.fixture(params=CASES)
def covariance(request):
    return Covariance(*CASES[request.param])


def dense(covariance, method):
    n = covariance.grid.state_size
    units = np.eye(n).reshape(n, *covariance.grid.state_shape)
    return getattr(covariance, method)(units).reshape(n, n).T


def batch(covariance, count):
    return np.random.default_rng(0).standard_normal((count, *covariance.grid.state_shape))


def draw(ids):
    return Draw(Streams(1), "noise", 3, np.asarray(ids, np.int64))


class UnitDraws:
    """Member i draws the i-th unit vector, so that `add` writes out its own linear map."""

    def __init__(self, ids):
        self.ids = ids

    def part(self, rows):
        return UnitDraws(self.ids[rows])

    def normal(self, size):
        return (self.ids[:, None] == np.arange(size)).astype(float)


def test_factors_agree_and_the_variance_is_right_everywhere(covariance):
    q, root = dense(covariance, "apply"), dense(covariance, "root")
    np.testing.assert_allclose(root @ root.T, q, atol=1e-12)
    np.testing.assert_allclose(dense(covariance, "root_transpose"), root.T, atol=1e-12)
    np.testing.assert_allclose(dense(covariance, "whiten") @ root, np.eye(len(q)), atol=1e-10)
    variance = np.broadcast_to(covariance.variance, covariance.grid.state_shape)
    np.testing.assert_allclose(np.diag(q), variance.ravel())


def test_added_noise_has_exactly_the_covariance(covariance):
    states = 0 * batch(covariance, 2 * covariance.grid.state_size)
    covariance.add(states, UnitDraws(np.arange(len(states))))
    columns = states.reshape(len(states), -1)
    np.testing.assert_allclose(columns.T @ columns, dense(covariance, "apply"), atol=1e-12)


@pytest.mark.parametrize("through_q", [True, False])
def test_steer_returns_the_log_density_ratio(covariance, through_q):
    direction = batch(covariance, 4)
    noise, moved = np.zeros_like(direction), np.zeros_like(direction)
    covariance.add(noise, draw(range(4)))
    costs = covariance.steer(moved, direction, draw(range(4)), through_q)
    pull = covariance.apply(direction) if through_q else direction
    np.testing.assert_allclose(moved, noise + pull, atol=1e-11)
    precision = np.linalg.inv(dense(covariance, "apply"))
    p, q = (np.sum(x.reshape(4, -1) @ precision * x.reshape(4, -1), 1) for x in (moved, noise))
    np.testing.assert_allclose(costs, (p - q) / 2, rtol=1e-8)


@pytest.mark.parametrize("case", ["ring", "odd torus", "torus"])
def test_shaping_a_direction_equals_filtering_it_first(case):
    covariance = Covariance(*CASES[case])
    direction = batch(covariance, 3)
    for error in (0.3, 2.0):  # the second must not find the first's gains
        s = dense(covariance, "apply") + error * np.eye(covariance.grid.state_size)
        solved = np.linalg.solve(s, direction.reshape(3, -1).T).T.reshape(direction.shape)
        fused, plain = np.zeros_like(direction), np.zeros_like(direction)
        shaping = 1 / (covariance.spectrum + error)
        costs = covariance.steer(fused, direction, draw(range(3)), True, shaping)
        np.testing.assert_allclose(costs, covariance.steer(plain, solved, draw(range(3)), True))
        np.testing.assert_allclose(fused, plain, atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_members_bits_do_not_depend_on_its_batch(covariance, dtype):
    def results(rows, dtype):
        x = batch(covariance, 11).astype(dtype)[rows]
        moved = x.copy()
        costs = covariance.steer(moved, x, draw(np.arange(11)[rows]), True)
        return moved, covariance.apply(x), covariance.whiten(x), costs

    whole = results(slice(None), dtype)
    assert [part.dtype for part in whole] == [dtype, dtype, dtype, np.float64]
    for rows in (slice(0), slice(1), slice(3, 10)):
        for part, expected in zip(results(rows, dtype), whole, strict=True):
            assert np.array_equal(part, expected[rows])
    np.testing.assert_allclose(whole[0], results(slice(None), np.float64)[0], atol=1e-4)


@pytest.mark.parametrize("name", CORRELATIONS)
@pytest.mark.parametrize("periodic", [(True, True), (False, True), (False, False)])
def test_correlation_follows_its_function(name, periodic):
    grid = Grid((64, 60), periodic)
    covariance = Covariance(grid, 3.0, name, 1.5)
    impulse = np.zeros((1, *grid.shape))
    impulse[0, 32, 30] = 1
    distance = grid.distance(grid.places(np.arange(grid.points)), np.array([32, 30]))
    column = covariance.apply(impulse)[0]
    np.testing.assert_allclose(column.ravel(), 3 * CORRELATIONS[name](distance / 1.5), atol=1e-6)
    if all(periodic):
        centred = np.roll(column, (-32, -30), (0, 1))
        np.testing.assert_allclose(covariance.spectrum, np.fft.rfft2(centred).real, atol=1e-12)
    else:
        assert covariance.spectrum is None


def test_refusals():
    ring = Grid((64,), (True,))
    assert Covariance(Grid((32, 32), (True, True)), 1.0, "soar", 4).invertible
    for singular in (Covariance(ring, 1.0, "gaussian", 5), Covariance(ring, 0.0)):
        with pytest.raises(InputError, match="singular"):
            singular.whiten(np.ones((1, 64)))
    with pytest.raises(InputError, match="64 variables"):
        Covariance(ring, [1.0, 2.0])
    with pytest.raises(InputError, match=r"noise\.length"):
        Covariance(ring, 1.0, "soar")
