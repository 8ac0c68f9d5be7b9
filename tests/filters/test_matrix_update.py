"""A point with many cells is updated by one matrix, which must be the textbook's."""

import numpy as np
import pytest

from hpcda.filters.core.kalman_update import kalman_update
from hpcda.filters.core.matrix_update import matrix_update


def case(count, size, sharpness):
    rng = np.random.default_rng(count)
    seen = rng.normal(size=(count, size))
    seen -= seen.mean(axis=1, keepdims=True)
    precisions, innovations = sharpness * rng.uniform(1, 2, (count, 1)), rng.normal(size=(count, 1))
    pairs = np.array([0, count, count]), np.arange(count, dtype=np.int32), rng.uniform(size=count)
    rest = seen, precisions, innovations, np.zeros(2, np.int64), np.ones(2)
    return 5 + rng.normal(size=(2, 30, size)), pairs, rest


@pytest.mark.parametrize("sharpness", [1e-3, 1.0, 1e4])
@pytest.mark.parametrize("count", [1, 5, 11, 12, 40])
def test_it_is_the_symmetric_square_root(count, sharpness):
    states, pairs, rest = case(count, 12, sharpness)
    scale = np.sqrt(pairs[2] * rest[1][:, 0] / 11)
    seen, misfit = scale[:, None] * rest[0], scale * rest[2][:, 0]
    values, vectors = np.linalg.eigh(np.eye(12) + seen.T @ seen)
    pull = (vectors / values) @ vectors.T @ seen.T @ misfit
    transform = (vectors / np.sqrt(values)) @ vectors.T + pull[:, None]
    mean, after = states[0].mean(axis=1, keepdims=True), states.copy()
    signal = matrix_update(after, *pairs, *rest, np.empty((0, 0)))
    np.testing.assert_allclose(after[0], mean + (states[0] - mean) @ transform, rtol=0, atol=1e-10)
    np.testing.assert_allclose(signal, [(1 - 1 / values).sum(), 0], atol=1e-9)
    assert np.array_equal(after[1], states[1])


@pytest.mark.parametrize("count", [5, 40])
def test_it_follows_a_particle_transform_as_the_update_by_cells_does(count):
    states, pairs, rest = case(count, 12, 1.0)
    roots = np.sqrt(np.random.default_rng(0).dirichlet(np.full(12, 5), 2))
    by_cells = states.copy()
    kalman_update(by_cells, *pairs, *rest, roots)
    matrix_update(states, *pairs, *rest, roots)
    np.testing.assert_allclose(states, by_cells, rtol=0, atol=1e-11)
