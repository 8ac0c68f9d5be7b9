import numpy as np
import pytest

import hpcda
from hpcda.experiment.assembly import assemble
from hpcda.experiment.starting import Start
from hpcda.filters.particle.jitter import resample_with_jitter
from hpcda.filters.window import Window
from hpcda.parallel.communicator import connect
from hpcda.settings.loading import load
from tests.cases import ring


@pytest.mark.parametrize(("members", "size", "trials"), [(400, 4, 40), (6, 9, 2500)])
def test_jitter_has_the_stated_covariance_and_spares_single_copies(members, size, trials):
    system = assemble(load(ring(members=members), {"model.size": size}))
    first, rng = Start(system).ensemble(connect()), np.random.default_rng(0)
    first.states[:, 1] += 2 * first.states[:, 0]
    first.reweight(rng.standard_normal(members))
    ancestors = np.concatenate([[0, 1], np.arange(2, members) // 2 * 2])
    noise = []
    for step in range(trials):
        ensemble = first.copy()
        resample_with_jitter(ensemble, Window(system.dynamics, 0, step, None), ancestors, 0.7)
        noise.append(ensemble.states - first.states[ancestors])
    noise = np.array(noise)
    assert not noise[:, :2].any()
    bandwidth = 0.7 * members ** (-1 / (size + 4))
    expected = bandwidth**2 * np.cov(first.states.T, aweights=first.weights.values)
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert np.abs((np.cov(noise[:, 2:].reshape(-1, size).T) - expected) / scale).max() < 0.06


@pytest.mark.parametrize(
    ("options", "rule"),
    [
        ({"resample_below": 0.3}, lambda results: results.ess <= 0.3 * 50),
        ({"resample_below": 0, "resample_above": 0.2}, lambda results: results.max_weight > 0.2),
    ],
)
def test_resampling_follows_its_trigger(options, rule):
    changes = {"cycles": 30, "model.size": 4, "ensemble.std": 0.1}
    results = hpcda.run(ring(members=50, **options), overrides=changes).to_xarray()
    assert np.array_equal(results.resampled, rule(results)) and 0 < results.resampled.sum() < 30


def test_a_collapse_and_a_divergence_are_reported_with_a_remedy(caplog):
    summary = hpcda.run(ring("sis"), overrides={"cycles": 60}).summary
    assert summary["diverged"]
    assert "collapsed" in caplog.text and "diverged" in caplog.text and "Try" in caplog.text
    assert not hpcda.run("lorenz63-sir", overrides={"cycles": 100}).summary["warnings"]


@pytest.mark.slow
def test_lorenz63_meets_the_published_score():
    (row,) = hpcda.sweep("lorenz63-sir", {}, seeds=3)
    assert row["rmse"] == pytest.approx(0.28, abs=0.04)
