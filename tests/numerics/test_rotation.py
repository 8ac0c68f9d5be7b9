import numpy as np
import pytest

from hpcda.numerics.rotation import Rotation


@pytest.mark.parametrize("size", [2, 3, 6])
def test_rotations_are_orthogonal_keep_the_mean_and_are_uniform(size):
    draws = np.random.default_rng(0).normal(size=(4000, size, size))
    matrices = np.tile(np.eye(size), (len(draws), 1, 1))
    for matrix, draw in zip(matrices, draws, strict=True):
        Rotation(draw).apply(matrix)
    assert np.abs(matrices @ matrices.transpose(0, 2, 1) - np.eye(size)).max() < 1e-12
    np.testing.assert_allclose(matrices.sum(axis=1), 1)
    # Under Haar's measure on the N − 1 other directions, the trace has mean 0 and variance 1.
    traces = np.trace(matrices, axis1=1, axis2=2) - 1
    assert np.abs(matrices.mean(axis=0) - 1 / size).max() < 0.04
    assert traces.var() == pytest.approx(1, abs=0.08)
