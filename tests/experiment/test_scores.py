import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import hpcda
from hpcda.experiment.scoring.scores import Statistics, crps
from hpcda.experiment.scoring.verification import truth_ranks
from hpcda.numerics.grid import Grid
from hpcda.parallel.communicator import connect
from hpcda.parallel.ensemble import Ensemble
from hpcda.parallel.layout import Layout
from tests.cases import ring


@given(st.integers(1, 70) | st.integers(1020, 1030), st.integers(1, 3), st.integers(0, 2**32))
def test_crps_is_the_energy_form(size, width, seed):
    rng = np.random.default_rng(seed)
    block, truth = rng.standard_normal((size, width)).round(1), rng.standard_normal(width)
    block += 1e-7 * rng.standard_normal(block.shape)  # near ties, which short keys cannot order
    weights = rng.dirichlet(np.ones(size))
    pairs = np.einsum("i,j,ijk->k", weights, weights, np.abs(block[:, None] - block))
    expected = [weights @ np.abs(block - truth) - pairs / 2, weights @ (block < truth)]
    np.testing.assert_allclose(
        crps(block, weights, truth).T, expected, atol=1e-6 if size > 128 else 1e-12
    )


@pytest.mark.parametrize("size", [7, 30])
def test_ranks_are_flat_only_for_a_reliable_ensemble(size):
    draws = np.random.default_rng(size).standard_normal((size + 1, 20_000))
    for stretch, flat in ((1, True), (1.2, False)):
        truth, weights = stretch * draws[0], np.append(np.full(size, 1 / size), [0, 0])
        members = np.vstack([draws[1:], draws[:2]])  # the last two have no weight
        analysis = Statistics(truth, truth, *crps(members, weights, truth).T.copy())
        grid = Grid(truth.shape, (True,))
        tile = Ensemble(Layout.even(connect().alone(), len(members)), grid, members).to_tile()
        counts = truth_ranks(tile, analysis, weights, 3)
        assert (stats.chisquare(counts).pvalue > 1e-3) == flat


def test_stored_scores_follow_from_the_stored_ensemble():
    result = hpcda.run(ring(members=9) | {"cycles": 5, "burn_in": 2, "output": {"ensemble": True}})
    results = result.to_xarray()
    mean = (results.weights * results.ensemble).sum("member")
    variance = (results.weights * (results.ensemble - mean) ** 2).sum("member") * 9 / 8
    rmse = np.sqrt(((mean - results.truth) ** 2).mean("x"))
    np.testing.assert_allclose(results.analysis_mean, mean)
    np.testing.assert_allclose(results.analysis_spread**2, variance)
    np.testing.assert_allclose(results.ess, 1 / (results.weights**2).sum("member"))
    np.testing.assert_allclose(results.rmse, rmse)
    assert result.summary["rmse"] == pytest.approx(float(rmse[2:].mean()))
    assert result.summary["spread"] == pytest.approx(float(np.sqrt(variance.mean("x"))[2:].mean()))
    observed = (mean - results.truth)[2:, ::2]
    assert result.summary["observation_rmse"] == pytest.approx(float(np.sqrt((observed**2).mean())))
