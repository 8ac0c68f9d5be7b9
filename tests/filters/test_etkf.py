import numpy as np
import pytest

from hpcda.filters.kalman.etkf import ETKF
from tests.filters.local.scenes import CHANNEL, RING, analysed, scene


# Fewer observations than members, more, and so many that they are compressed in groups.
@pytest.mark.parametrize("members, count", [(2, 1), (20, 5), (6, 30), (9, 2500)])
@pytest.mark.parametrize("grid", [RING, CHANNEL])
@pytest.mark.parametrize("rotate", [False, True])
def test_it_is_the_kalman_update_of_its_own_ensemble(grid, members, count, rotate):
    states, observations = scene(grid, members, count)
    before = states.reshape(members, -1)
    H = observations.network.sample(np.eye(grid.state_size)).T
    P, information = np.cov(before.T), H.T / observations.errors.std**2
    covariance = np.linalg.solve(np.eye(len(P)) + P @ information @ H, P)
    mean = before.mean(0) + covariance @ information @ (observations.values - H @ before.mean(0))

    after = analysed(ETKF(inflation=1.1, rotate=rotate), states, observations).reshape(members, -1)
    np.testing.assert_allclose(after.mean(axis=0), mean, atol=1e-10)
    np.testing.assert_allclose(np.cov(after.T), 1.1**2 * covariance, atol=1e-10)
