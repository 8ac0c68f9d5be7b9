import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats

from hpcda.numerics.grid import Grid
from hpcda.numerics.random import Draw, Streams
from hpcda.observations.errors import Errors, Law
from hpcda.observations.network import Network, mesh


@given(st.lists(st.integers(2, 7), min_size=1, max_size=3), st.booleans(), st.integers(0, 2**32))
def test_sampling_interpolates_and_spreading_is_its_transpose(shape, periodic, seed):
    rng = np.random.default_rng(seed)
    grid = Grid(tuple(shape), (periodic,) * len(shape), ("u", "v"))
    places, field = (
        rng.random((9, len(shape))) * (np.array(shape) - (not periodic)),
        rng.integers(2, size=9),
    )
    places[0] = np.array(shape) - 1
    network = Network(grid, places, field)
    states, vectors = rng.standard_normal((3, *grid.state_shape)), rng.standard_normal((3, 9))
    coordinates = np.vstack([field, places.T])
    expected = [ndimage.map_coordinates(s, coordinates, order=1, mode="grid-wrap") for s in states]
    np.testing.assert_allclose(network.sample(states), expected, atol=1e-13)
    assert np.vdot(network.spread(vectors), states) == pytest.approx(np.vdot(vectors, expected))


def test_only_a_lattice_that_tiles_the_grid_counts_as_regular():
    grid = Grid((8, 6), (True, True))
    regular = mesh([np.arange(1, 8, 2), np.arange(0, 6, 3)])
    assert Network(grid, regular).lattice == (4, 2)
    for places in (
        regular[:-1],
        regular[::-1],
        regular + 0.5,
        mesh([np.arange(0, 8, 3), np.arange(6)]),
    ):
        assert Network(grid, places).lattice is None


@pytest.mark.parametrize(
    ("law", "exact"),
    [
        (Law("gaussian"), stats.norm(scale=2)),
        (Law("laplace"), stats.laplace(scale=2**0.5)),
        (Law("student-t", 5), stats.t(5, scale=2 * 0.6**0.5)),
    ],
)
@pytest.mark.parametrize("count", [1, 3])
def test_error_laws_have_the_stated_deviation_and_density(law, exact, count):
    assert exact.std() == pytest.approx(2)
    errors = Errors(np.full(count, 2.0), law)
    sample = errors.sample(Draw(Streams(4), "test", 0, np.arange(5000)))
    assert stats.kstest(sample.ravel(), exact.cdf).pvalue > 1e-3
    np.testing.assert_allclose(
        errors.log_likelihood(np.ones(count), 1 - sample), exact.logpdf(sample).sum(axis=1)
    )
    np.testing.assert_allclose(law.cumulative(sample / 2), exact.cdf(sample), atol=1e-12)
