"""Data that nobody here made, on two ranks."""

import pytest

import hpcda

pytestmark = pytest.mark.mpi(min_size=2)


def test_the_niles_likelihood_and_last_level_are_the_exact_ones(data, world, groups):
    experiment = {
        "start_time": 1871,
        "model": {"name": "linear", "matrix": 1.0},
        "noise": {"variance": 1469.1},
        "ensemble": {"size": 100_000, "start": 0, "std": 1e7**0.5},
        "observations": {
            "file": data / "nile.csv",
            "columns": {"time": "year", "value": "volume"},
            "error_std": 15099**0.5,
        },
        "filter": {"name": "sir"},
    }
    if world.rank < 2:
        result = hpcda.run(experiment, comm=groups[1])
        last = result.to_xarray().isel(time=-1, x=0)
        assert result.summary["log_likelihood"] == pytest.approx(-641.5856, abs=0.15)
        assert float(last.analysis_mean) == pytest.approx(798.370, abs=1.5)
        assert float(last.analysis_spread) ** 2 == pytest.approx(4032.16, rel=0.03)


def test_darts_lorenz63_observations_are_tracked(data, world, groups):
    experiment = {
        "burn_in": 100,
        "model": {"name": "lorenz63", "dt": 0.01, "scheme": "heun"},
        "noise": {"variance": 0.09},
        "ensemble": {"size": 2000, "start": "climatology"},
        "observations": {
            "file": data / "dart" / "lorenz_63.obs_seq.final",
            "seconds_per_step": 3600,
        },
        "filter": {"name": "sir"},
    }
    if world.rank < 2:
        summary = hpcda.run(experiment, comm=groups[1]).summary
        assert summary["scored_cycles"] == 100 and summary["observation_rmse"] < 0.5
