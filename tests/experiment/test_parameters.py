import numpy as np
import pytest

import hpcda
from hpcda.errors import InputError


class Drift(hpcda.Model):
    """x ← x + speed, written as a user would, for one value of `speed` at a time."""

    shape, dt = (1,), 1.0

    def __init__(self, speed: float = 0.7):
        self.speed = float(speed)

    def step(self, states, time):
        states += self.speed


class BatchedDrift(Drift):
    batched_parameters = ("speed",)

    def step(self, states, time):
        states += np.reshape(self.speed, (-1, 1))


def drift(model=BatchedDrift, members=50, filter_=None, **parameter):
    return {
        "cycles": 4,
        "model": {"name": model},
        "parameters": {"speed": {"start": 0, "std": 1, **parameter}},
        "ensemble": {"size": members, "start": 0, "std": 0},
        "observations": {"error_std": 2},
        "filter": filter_ or {"name": "sir", "jitter": 0, "resample_below": 1},
        "output": {"observations": True},
    }


@pytest.mark.parametrize(
    ("members", "filter_"),
    [
        (5000, None),
        (5000, {"name": "enkf"}),
        (200, {"name": "letkf", "inflation": 1}),
    ],
)
def test_the_estimate_is_the_exact_posterior_of_a_regression(members, filter_):
    results = hpcda.run(drift(members=members, filter_=filter_)).to_xarray()
    times = np.arange(1, 5)
    variance = 1 / (1 + times @ times / 4)
    mean = variance * times @ results.observation_value.values / 4
    sampling = 4 / np.sqrt(members)
    assert results.parameter_mean[-1].item() == pytest.approx(mean, abs=sampling * variance**0.5)
    assert results.parameter_spread[-1].item() == pytest.approx(variance**0.5, rel=sampling)


def test_a_model_needs_no_batched_parameters():
    plain, batched = (hpcda.run(drift(model, drift=0.1)) for model in (Drift, BatchedDrift))
    assert plain.summary["ensemble_digest"] == batched.summary["ensemble_digest"]


def test_a_parameter_stays_with_its_particle_through_resampling():
    results = hpcda.run(drift(Drift) | {"output": {"ensemble": True}}).to_xarray()
    states, ancestors = results.ensemble.values[..., 0], results.ancestors.values
    assert len(set(ancestors[2])) < 45
    for cycle in (1, 2, 3):  # x = speed × time along every line of descent
        assert np.allclose(states[cycle] / (cycle + 1), states[cycle - 1, ancestors[cycle]] / cycle)


def test_drift_least_spread_and_bounds():
    def free(**parameter):
        experiment = drift(members=4000, filter_={"name": "none"}, **parameter)
        return hpcda.run(experiment | {"output": {"ensemble": True}}).to_xarray()

    assert np.allclose(free(drift=0.5).parameter_spread[:, 0] ** 2, [1.5, 2, 2.5, 3], rtol=0.1)
    assert np.allclose(free(std=0.01, min_std=0.4).parameter_spread, 0.4, rtol=0.05)
    speeds = free(drift=1, bounds=(-0.5, 0.25)).ensemble.diff("time")
    assert (speeds.min(), speeds.max()) == pytest.approx((-0.5, 0.25))


def test_bounds_hold_after_a_kalman_analysis():
    experiment = drift(filter_={"name": "enkf"}, bounds=(-1, 0.1))
    results = hpcda.run(experiment, overrides={"observations.error_std": 0.05}).to_xarray()
    assert results.parameter_mean.max() <= 0.1 + 1e-12


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"filter.name": "enkf", "ensemble.size": 40},
        {"filter.name": "sir", "ensemble.size": 1000, "model.size": 8},
    ],
)
def test_the_forcing_is_recovered_from_a_wrong_start(changes):
    results = hpcda.run("lorenz96-forcing", overrides=changes | {"cycles": 200}).to_xarray()
    assert results.parameter_mean[0].item() < 6.5
    assert results.parameter_mean[100:].mean().item() == pytest.approx(8, abs=0.25)
    assert results.rmse[100:].mean() < 0.4


def test_mistakes_are_named():
    with pytest.raises(InputError, match=r"parameters\.sped.*speed"):
        hpcda.run(drift() | {"parameters": {"sped": {"std": 1}}})
    with pytest.raises(InputError, match=r"parameters\.speed\.bounds"):
        hpcda.run(drift(bounds=(1, 2)))
