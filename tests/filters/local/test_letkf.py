import numpy as np
import pytest

import hpcda
from hpcda.filters.local import region
from hpcda.filters.local.letkf import LETKF
from hpcda.numerics.grid import Grid
from tests.filters.local.scenes import CHANNEL, RING, analysed, dense_etkf, observed, scene, tapers


@pytest.mark.parametrize(
    "grid, members, count, error, tolerance",
    [
        (RING, 2, 9, 0.7, 1e-10),
        (RING, 25, 3, 0.7, 1e-10),  # some points see nothing
        (CHANNEL, 12, 40, 0.7, 1e-10),  # some see fewer than N, and some more
        (CHANNEL, 12, 40, 1e-4, 1e-5),  # both ways lose digits to a condition of 10⁹
    ],
)
def test_each_point_matches_a_dense_twin(grid, members, count, error, tolerance):
    states, observations = scene(grid, members, count, error)
    shape = members, -1, grid.points
    after = analysed(LETKF(radius=1.2, inflation=1), states, observations).reshape(shape)
    predicted, precisions = observations.predict(states), observations.errors.std**-2
    for point, taper in enumerate(tapers(observations, 1.2)):
        values = states.reshape(shape)[..., point]
        expected = dense_etkf(values, predicted, observations.values, taper * precisions)
        np.testing.assert_allclose(after[..., point], expected, atol=tolerance)


def test_the_bits_do_not_depend_on_the_patches(monkeypatch):
    states, observations = scene(CHANNEL, 8, 50)
    whole = analysed(LETKF(radius=1.2, rotate=True), states, observations)
    monkeypatch.setattr(region, "_PATCH_PAIRS", 1)
    assert np.array_equal(analysed(LETKF(radius=1.2, rotate=True), states, observations), whole)


def test_single_precision_states_get_the_same_update():
    states, observations = scene(RING, 8, 10)
    single = analysed(LETKF(), states.astype(np.float32), observations)
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, analysed(LETKF(), states, observations), atol=1e-5)


def test_adaptive_inflation_follows_a_surprise_but_never_widens_a_variable():
    grid = Grid((30,), (False,))
    start = states = np.random.default_rng(0).normal(size=(10, 30))
    memory = {}
    for step in range(30):
        surprise = observed(grid, [2], [30 * (-1) ** step], 1)
        states = analysed(LETKF(radius=3), states, surprise, step, memory)
        if step == 0:  # a plain update would go about half way
            assert states[:, 2].mean() > 27
    assert (states.std(axis=0) <= start.std(axis=0) * (1 + 1e-9)).all()
    assert np.array_equal(states[:, 8:], start[:, 8:])


def test_adaptive_inflation_holds_a_wrong_model_that_fixed_inflation_loses():
    def rmse(inflation):
        wrong = {"parameters.forcing": {"start": 6, "std": 1e-6}, "filter.inflation": inflation}
        short = {"cycles": 250, "burn_in": 100, "ensemble.size": 15, "filter.radius": 4}
        return hpcda.run("lorenz96-letkf", overrides=wrong | short).summary["rmse"]

    assert rmse(None) < 0.7 and rmse(1.02) > 1.2


def test_darts_lorenz96_observations(data):
    experiment = {
        "burn_in": 120,
        "model": {"name": "lorenz96", "size": 40, "dt": 0.05},
        "ensemble": {"size": 20, "start": "climatology"},
        "observations": {"file": data / "dart/obs_seq.final.lorenz_96", "seconds_per_step": 3600},
        "filter": {"name": "letkf", "radius": 6, "inflation": 1.03},
    }
    summary = hpcda.run(experiment).summary
    assert summary["scored_cycles"] == 120 and summary["observation_rmse"] < 0.26


def kalman(name, inflation, **options):
    return {"filter": {"name": name, "inflation": inflation, "rotate": True, **options}}


@pytest.mark.slow
@pytest.mark.parametrize(
    "preset, overrides, published",
    [
        ("lorenz96-letkf", {}, 0.22),
        ("lorenz96-letkf", kalman("etkf", 1.013) | {"ensemble.size": 24}, 0.18),
        ("lorenz63-sir", kalman("etkf", 1.02) | {"ensemble.size": 10, "cycles": 4000}, 0.60),
        ("lorenz96-hard", kalman("letkf", 1.02, radius=7.3, rotate=False), 0.84),
    ],
)
def test_dappers_scores(preset, overrides, published):
    rmse = hpcda.run(preset, overrides=overrides).summary["rmse"]
    assert rmse == pytest.approx(published, rel=0.1)
