"""Every consistent filter tends to the Kalman filter as 1/√N, and the equal-weight ones do not."""

import numpy as np
import pytest

import hpcda
from hpcda.numerics.covariance import Covariance
from hpcda.numerics.grid import Grid
from tests import kalman

TABLE = kalman.simulate()
EXACT = kalman.kalman_filter(TABLE)
KALMAN_FAMILY = ("enkf", "rhf", "etkf")


@pytest.fixture
def linear(tmp_path):
    return kalman.experiment(TABLE, tmp_path)


@pytest.mark.parametrize(
    "options",
    [
        *({"name": name} for name in ("sis", "sir", "relaxation", "genetic", "optimal")),
        *({"name": name} for name in ("auxiliary", "implicit", "enkf-proposal", *KALMAN_FAMILY)),
        {"name": "genetic", "kernel": "genetic", "resample_below": 0.7},
        {"name": "optimal", "span": "window"},
        {"name": "auxiliary", "first_stage": {"matrix": 0.8, "size": 3}, "resample_below": 0.7},
        {"name": "enkf-proposal", "error_scale": 0.7, "radius": 1},
    ],
    ids=lambda options: "-".join(map(str, options.values())),
)
def test_mean_variance_and_likelihood_converge_as_the_root_of_the_size(options, linear):
    name, experiment = options["name"], linear | {"filter": options}
    small, large = (16, 256) if name == "etkf" else (200, 12800)  # the ETKF costs N³
    coarse = kalman.typical_errors(experiment, EXACT, small, seeds=3)
    fine = kalman.typical_errors(experiment, EXACT, large, seeds=2)
    known = slice(2 if name in KALMAN_FAMILY else 3)
    rate = np.log(coarse / fine)[known] / np.log(large / small)
    assert np.all(fine[known] * large**0.5 < (10 if name == "sis" else 4))
    assert rate == pytest.approx(0.5, abs=0.25)


@pytest.mark.parametrize("name", ["sir", "optimal", "implicit", "enkf-proposal", "enkf"])
def test_correlated_errors_are_taken_in_full(name, linear):
    field = Covariance(Grid((3,), (True,)), 0.8, "soar", 1.0).apply(np.eye(3))
    exact = kalman.kalman_filter(TABLE, field + 0.2 * np.eye(3))
    linear["observations"] |= {"correlation": "soar", "length": 1.0, "nugget": 0.2}
    found = kalman.typical_errors(linear | {"filter": {"name": name}}, exact, 10_000, seeds=3)
    assert np.all(found[: 2 if name == "enkf" else 3] < 0.05)
    assert np.sqrt(np.mean((exact.mean - EXACT.mean) ** 2 / exact.variance)) > 0.1


@pytest.mark.parametrize(
    "options", [{"name": "ewpf"}, {"name": "iewpf"}, {"name": "iewpf", "stages": 1}], ids=str
)
def test_equal_weight_filters_keep_a_bias(options, linear):
    mean, variance, _ = kalman.typical_errors(linear | {"filter": options}, EXACT, 12800, seeds=1)
    assert 0.1 < mean < 1 and variance > 0.1


def test_the_smoother_tends_to_rauch_tung_striebel(linear):
    exact, size = kalman.fixed_lag_smoother(TABLE, 3), 40_000
    changes = {"ensemble.size": size, "smoother.lag": 3, "filter.name": "auxiliary"}
    results = hpcda.run(linear, overrides=changes).to_xarray()
    found = kalman.errors({name: results[name].values for name in results}, exact, "smoothed")
    assert np.all(np.sqrt(found[:2] * size) < 6)
    assert np.sqrt(np.mean((exact.mean - EXACT.mean) ** 2 / exact.variance)) > 0.1
    assert size / 10 < results.distinct_ancestors[0] < size


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["genetic", "optimal", "auxiliary", "implicit", "enkf-proposal", "enkf", "rhf"]
)
def test_the_nile(name, data):
    results = kalman.run(
        {
            "start_time": 1871,
            "model": {"name": "linear", "matrix": 1.0},
            "noise": {"variance": 1469.1},
            "ensemble": {"size": 20_000, "start": 0, "std": 1e7**0.5},
            "observations": {
                "file": data / "nile.csv",
                "columns": {"time": "year", "value": "volume"},
                "error_std": 15099**0.5,
            },
            "filter": {"name": name},
        }
    )
    assert results["analysis_mean"][-1] == pytest.approx(798.370, abs=5)
    assert results["analysis_spread"][-1] ** 2 == pytest.approx(4032.16, rel=0.08)
    if name not in KALMAN_FAMILY:
        assert results["log_likelihood"].sum() == pytest.approx(-641.5856, abs=0.6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "options", "published"),
    [
        (40, {"name": "enkf", "inflation": 1.06, "radius": 1e6}, 0.22),
        (3000, {"name": "sir", "jitter": 0.7, "resample_below": 0.5}, 0.26),
    ],
    ids=["enkf", "sir"],
)
def test_dappers_lorenz96_scores(size, options, published):
    changes = {f"filter.{key}": value for key, value in options.items()}
    # DAPPER starts its members close to the truth; the bootstrap filter could not find it.
    changes |= {"ensemble.size": size, "ensemble.std": 0.001**0.5}
    summary = hpcda.run("lorenz96-letkf", overrides=changes).summary
    assert summary["rmse"] == pytest.approx(published, rel=0.1)
