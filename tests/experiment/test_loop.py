import numpy as np
import pytest

import hpcda
from tests.cases import ring


class Decay(hpcda.Model):
    """Halves its state. A member above `fails_above` fails, and `constrain` keeps it positive."""

    shape, dt = (1,), 1.0

    def __init__(self, fails_above: float = 1e9):
        self.fails_above = fails_above

    def step(self, states, time):
        states[:] = np.where(states > self.fails_above, np.nan, states / 2)


class Positive(Decay):
    def constrain(self, states):
        np.maximum(states, 0, out=states)


def scalar(path, rows, name="sir", **observations):
    path.write_text("time,value\n" + "".join(f"{time},{value}\n" for time, value in rows))
    return {
        "model": {"name": Decay},
        "noise": {"variance": 1},
        "ensemble": {"size": 400, "start": 0, "std": 1},
        "observations": {"file": path, "error_std": 1, **observations},
        "filter": {"name": name},
    }


def test_the_truth_and_its_observations_ignore_the_filter_and_the_ensemble():
    first, second, reseeded = (
        hpcda.run(experiment | {"output": {"observations": True}}).to_xarray()
        for experiment in (ring("ewpf", 5), ring("none", 12), ring() | {"seed": 9})
    )
    for name in ("truth", "observation_value"):
        assert first[name].equals(second[name]) and not first[name].equals(reseeded[name])


def test_one_step_adds_variance_times_dt():
    experiment = ring("none", 20_000) | {"model": {"name": "linear", "dt": 0.1}}
    spread = hpcda.run(experiment).to_xarray().spread
    np.testing.assert_allclose(spread**2, 0.5**2 + 0.3 * 0.1 * np.array([3, 6, 9]), rtol=0.04)


@pytest.mark.parametrize("name", ["sir", "ewpf"])
def test_any_times_and_counts_and_an_empty_cycle_is_a_forecast(name, tmp_path):
    rows = [(0, 1), (1, 0.5), (1, 0.7), (4, "nan"), (11, -1), (-3, 2)]
    result = hpcda.run(scalar(tmp_path / "obs.csv", rows, name))
    results = result.to_xarray()
    assert results.time.values.tolist() == [0, 1, 4, 11]
    assert results.observations_used.values.tolist() == [1, 2, 0, 1]
    assert results.observations_rejected.values.tolist() == [0, 0, 1, 0]
    assert results.analysis_mean[2] == results.forecast_mean[2]
    assert float(results.analysis_mean[0, 0]) == pytest.approx(0.5, abs=0.15)
    assert "before start_time" in result.summary["warnings"][0]


@pytest.mark.parametrize("name", ["sir", "relaxation", "ewpf"])
def test_an_outlier_leaves_no_trace(name, tmp_path):
    rows = [(4, 0.3), (8, -0.2), (12, 0.1)]
    clean = hpcda.run(scalar(tmp_path / "a.csv", [*rows, (10, "nan")], name, outlier=4))
    dirty = hpcda.run(scalar(tmp_path / "b.csv", [*rows, (8, 50), (10, -70)], name, outlier=4))
    assert dirty.summary["ensemble_digest"] == clean.summary["ensemble_digest"]
    results = dirty.to_xarray()
    assert results.observation_value[results.observation_fate == 6].values.tolist() == [50, -70]
    departures = results.observation_value - results.forecast_mean[results.observation_cycle, 0]
    np.testing.assert_allclose(results.forecast_departure, departures)


@pytest.mark.parametrize("name", ["sis", "ewpf", "none"])
def test_failed_members_are_replaced_and_counted(name, tmp_path):
    experiment = scalar(tmp_path / "obs.csv", [(0, 0), (1, 0), (3, 0)], name)
    result = hpcda.run(experiment, overrides={"model.fails_above": 1.8})
    assert 5 < result.summary["members_replaced"] < 150
    assert np.isfinite(result.to_xarray().analysis_mean).all()


def test_too_many_failures_stop_the_run_and_keep_its_finished_cycles(tmp_path):
    import xarray

    experiment = scalar(tmp_path / "obs.csv", [(0, 0), (1, 0)])
    with pytest.raises(hpcda.RunError, match=r"of 400 members failed.*max_failed"):
        hpcda.run(experiment, tmp_path / "run", overrides={"model.fails_above": -0.5})
    assert xarray.load_dataset(tmp_path / "run" / "results.nc").sizes["time"] == 1


def test_a_constraint_is_applied_and_counted(tmp_path):
    experiment = scalar(tmp_path / "obs.csv", [(1, 0)], "sis") | {"output": {"ensemble": True}}
    result = hpcda.run(experiment, overrides={"model.name": Positive, "noise": None})
    members = result.to_xarray().ensemble
    assert members.min() == 0 and result.summary["values_constrained"] == (members == 0).sum()
    noisy = hpcda.run(experiment, overrides={"model.name": Positive})
    by_noise = noisy.summary["values_constrained"] - result.summary["values_constrained"]
    assert by_noise == (noisy.to_xarray().ensemble == 0).sum() > 0


def test_ancestors_lead_back_to_the_members_before():
    experiment = ring(members=30, resample_below=0.8, jitter=0) | {
        "model": {"name": "linear", "size": 2}
    }
    experiment |= {"cycles": 8, "noise": None, "output": {"ensemble": True}, "smoother": {"lag": 2}}
    results = hpcda.run(experiment).to_xarray()
    members, ancestors = results.ensemble.values, results.ancestors.values
    assert 0 < results.resampled.sum() < 8
    for cycle in range(2, 8):
        assert np.array_equal(members[cycle], members[cycle - 1][ancestors[cycle]])
        lineage = ancestors[cycle - 1][ancestors[cycle]]
        assert results.distinct_ancestors[cycle - 2] == len(set(lineage))
        smoothed = results.weights.values[cycle] @ members[cycle - 2][lineage]
        np.testing.assert_allclose(results.smoothed_mean[cycle - 2], smoothed)
