"""A point with many cells is updated by one matrix, which must be the textbook's."""

import numpy as np
import pytest

from hpcda.filters.core import kalman_update
from hpcda.filters.core.kalman import Split, transform
from hpcda.filters.core.likelihood import Gaussians
from hpcda.filters.core.matrix_update import apply_matrices
from hpcda.filters.core.region import Patch

NO_ROOTS = np.empty((0, 0))


def updated(states, pairs, rest, roots=NO_ROOTS, by_matrix=None):
    """The states after the update, and each site's signal."""
    after, patch = states.copy(), Patch(np.empty((len(states), 0)), *pairs)
    split = Split(roots, np.ones(len(states)))
    return after, transform(after, patch, Gaussians(*rest, None), split, None, by_matrix)


def case(count, size, sharpness):
    rng = np.random.default_rng(count)
    seen = rng.normal(size=(count, size))
    seen -= seen.mean(axis=1, keepdims=True)
    precisions, innovations = sharpness * rng.uniform(1, 2, (count, 1)), rng.normal(size=(count, 1))
    pairs = np.array([0, count, count]), np.arange(count, dtype=np.int32), rng.uniform(size=count)
    rest = seen, precisions, innovations
    return 5 + rng.normal(size=(2, 30, size)), pairs, rest


@pytest.mark.parametrize("sharpness", [1e-3, 1.0, 1e4])
@pytest.mark.parametrize("count", [1, 5, 11, 12, 40])
@pytest.mark.parametrize("by_matrix", [None, False, True])
def test_it_is_the_symmetric_square_root(count, sharpness, by_matrix):
    states, pairs, rest = case(count, 12, sharpness)
    scale = np.sqrt(pairs[2] * rest[1][:, 0] / 11)
    seen, misfit = scale[:, None] * rest[0], scale * rest[2][:, 0]
    values, vectors = np.linalg.eigh(np.eye(12) + seen.T @ seen)
    pull = (vectors / values) @ vectors.T @ seen.T @ misfit
    matrix = (vectors / np.sqrt(values)) @ vectors.T + pull[:, None]
    mean, sites = states[0].mean(axis=1, keepdims=True), 1 if by_matrix else 2
    after, signal = updated(states[:sites], pairs, rest, by_matrix=by_matrix)
    np.testing.assert_allclose(after[0], mean + (states[0] - mean) @ matrix, rtol=0, atol=1e-10)
    np.testing.assert_allclose(signal, [(1 - 1 / values).sum(), 0][:sites], atol=1e-9)
    assert np.array_equal(after[1:], states[1:sites])


@pytest.mark.parametrize("count", [5, 40])
def test_it_follows_a_particle_transform_as_the_update_by_cells_does(count):
    states, pairs, rest = case(count, 12, 1.0)
    roots = np.sqrt(np.random.default_rng(0).dirichlet(np.full(12, 5), 2))
    by_matrix, by_cells = (updated(states, pairs, rest, roots, way)[0] for way in (None, False))
    np.testing.assert_allclose(by_matrix, by_cells, rtol=0, atol=1e-11)
    assert np.abs(by_cells - updated(states, pairs, rest)[0]).max() > 0.01


@pytest.mark.parametrize("cells", [1, 3, 30])
@pytest.mark.parametrize("size", [2, 13])
def test_a_sites_bits_do_not_depend_on_the_others_in_its_batch(size, cells, monkeypatch):
    """Its neighbours have other counts, weights or none, an extreme spread, and a NaN."""
    rng, counts = np.random.default_rng(1), np.tile(np.arange(20), 2)
    states, rest = rng.normal(size=(len(counts), cells, size)), case(30, size, 1.0)[2]
    states[3, 0], rest[0][28], rest[0][29] = -0.0, np.nan, 1e7 * rest[0][29]
    near = [rng.permutation(28)[:count].astype(np.int32) for count in counts]
    near[5][0], near[15][0], near[7][0], near[17][0] = 28, 28, 29, 29
    tapers = [rng.uniform(size=count) for count in counts]
    roots = np.sqrt(rng.dirichlet(np.full(size, 5), len(counts)))
    roots[::2] = size**-0.5

    def of(sites, roots):
        start = np.append(0, np.cumsum(counts[sites]))
        pairs = start, *(np.concatenate([part[i] for i in sites]) for part in (near, tapers))
        return updated(states[sites], pairs, rest, roots)

    everyone = np.arange(len(counts))
    together, signal = of(everyone, roots)
    assert list(np.flatnonzero(np.isnan(together).any(axis=(1, 2)))) == [5, 15]
    for site in np.delete(everyone, [5, 15]):
        alone = of([site], roots[[site]] if site % 2 else NO_ROOTS)
        assert alone[0].tobytes() == together[site].tobytes() and alone[1][0] == signal[site]
    monkeypatch.setattr(kalman_update, "_BATCH", 1)
    np.testing.assert_array_equal(of(everyone, roots)[0], together)


@pytest.mark.parametrize("size", [3, 8, 21])
def test_matrices_are_blended_and_each_cell_is_multiplied_on_its_own(size):
    rng = np.random.default_rng(size)
    states, matrices = 5 + rng.normal(size=(3, 70, size)), rng.normal(size=(4, size, size))
    corners, shares = np.array([[0, 1], [3, 2], [1, 1]]), np.array([[0.3, 0.7], [0, 1], [0, 0]])
    after, few = states.copy(), states[:, 33:38].copy()
    for some in (after, few):
        apply_matrices(some, matrices, corners, shares)
    change = (shares[..., None, None] * (matrices[corners] - np.eye(size))).sum(axis=1)
    expected = states + (states - states.mean(axis=2, keepdims=True)) @ change
    np.testing.assert_allclose(after, expected, rtol=0, atol=1e-12)
    apply_matrices(single := states[:, :2].copy(), matrices, corners, shares)
    np.testing.assert_allclose(single, expected[:, :2], rtol=0, atol=1e-12)
    assert np.array_equal(few, after[:, 33:38]) and np.array_equal(after[2], states[2])
