import numpy as np
import pytest

import hpcda
from hpcda.errors import InputError
from hpcda.report.systems import front_errors
from tests.cases import ring

SMALL = {"cycles": 4, "ensemble.size": 20}


def run(**changes):
    return hpcda.run("burgers-nested", overrides=SMALL | changes)


def test_without_feedback_it_is_the_enkf_to_the_bit():
    alone = run(**{"filter.name": "enkf"}).summary["ensemble_digest"]
    assert run(**{"filter.feedback": 0}).summary["ensemble_digest"] == alone
    assert run().summary["ensemble_digest"] != alone


def test_feedback_stays_inside_the_area():
    nested, alone = (
        run(cycles=1, **changes).to_xarray().analysis_mean[0]
        for changes in ({"filter.left": 0.1}, {"filter.name": "enkf"})
    )
    assert np.array_equal(nested != alone, (nested.x > 0.1) & (nested.x < 0.5))


def test_where_errors_are_gaussian_the_particles_give_the_kalman_answer():
    # Small smooth perturbations of a uniform flow: the EnKF is then exact.
    linear = {
        "cycles": 1,
        "model.size": 40,
        "truth": None,
        "noise.length": 4,
        "ensemble": {"size": 2000, "start": 0.5, "std": 0.02},
        "observations": {"every": 2, "stride": 20, "error_std": 0.02},
    }
    area = {"filter.left": 0.2, "filter.right": 0.8, "filter.points": 49}
    nested, alone = (
        run(**linear, **changes).to_xarray().isel(time=0, x=slice(15, 26))
        for changes in (area, {"filter.name": "enkf"})
    )
    increment = np.abs(alone.analysis_mean - alone.forecast_mean).max()
    assert np.abs(nested.analysis_mean - alone.analysis_mean).max() < 0.002 < increment / 2
    assert np.allclose(nested.analysis_spread, alone.analysis_spread, rtol=0.08)


def test_the_nest_moves_on_through_a_cycle_without_observations(tmp_path):
    rows = ["0.02,10,0.5", "0.08,10,0.5"]
    digests = []
    for lines in (rows, [*rows, "0.04,10,nan"]):
        (tmp_path / "y.csv").write_text("\n".join(["time,index,value", *lines]))
        changes = {"observations.file": tmp_path / "y.csv", "truth": None, "cycles": None}
        digests.append(run(**changes).summary["ensemble_digest"])
    assert digests[0] == digests[1]


@pytest.mark.slow
def test_the_nest_lowers_the_error_at_the_front():
    def error(name):
        settings = ({"seed": seed, "filter.name": name} for seed in range(1, 13))
        runs = (hpcda.run("burgers-nested", overrides=changes) for changes in settings)
        return np.mean([front_errors(result.to_xarray()) for result in runs])

    assert error("nested") < 0.9 * error("enkf")


def test_what_it_cannot_do_is_refused():
    with pytest.raises(InputError, match=r"needs model.name = 'burgers'"):
        hpcda.run(ring("nested"))
    with pytest.raises(InputError, match=r"filter.right must exceed"):
        run(**{"filter.left": 0.6})
    with pytest.raises(InputError, match=r"filter.points"):
        run(**{"filter.points": 10**6})
