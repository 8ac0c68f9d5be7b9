"""What hpcda writes passes IOOS's CF checker, for the version that it names."""

import os
import re
import shutil
import subprocess

import numpy as np
import pytest
import xarray

import hpcda
from tests import states, templates
from tests.cases import ring


class Air(hpcda.Model):
    shape, dt, fields, units, stationary = (2, 3, 4, 5), 1.0, ("day", "night"), "K", True
    coordinates = {"pressure": [1e5, 5e4, 1e4], "lat": np.arange(4.0), "lon": np.arange(5.0)}
    coordinate_units = {"pressure": "Pa"}

    def step(self, states, time):
        pass


def complaints(path):
    runner = pytest.importorskip("compliance_checker.runner")
    suite = runner.CheckSuite()
    suite.load_all_available_checkers()
    with suite.load_dataset(str(path)) as file:
        version = file.Conventions.lower().replace("-", ":")
        results, crashes = suite.run_all(file, [version])[version]
    # That check subtracts the names in `field` and `parameter`, which CF counts as mere labels.
    assert results and crashes.keys() <= {"check_coordinate_variables_strict_monotonicity"}
    failed = [result for result in results if result.value[0] < result.value[1]]
    return sorted({message for result in failed for message in result.msgs or [result.name]})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The ioos_sos checker")
def test_runs_and_cycles_pass_a_cf_checker(tmp_path):
    everything = {
        "output": {"ensemble": True, "observations": True},
        "smoother.lag": 1,
        "parameters.forcing.std": 1.0,
    }
    hpcda.run(ring(), tmp_path / "ring", overrides=everything)
    dated = {"start_time": "2024-01-01T00:00:00", "observations.seconds_per_step": 3600}
    air = ring("letkf") | {"model": {"name": Air}}
    hpcda.cycle(air, tmp_path / "air", "2024-01-01T06:00", overrides=dated)
    hpcda.cycle(ring(), tmp_path / "cycled", 0.06)
    files = sorted(tmp_path.rglob("*.nc"))
    assert len(files) == 9
    assert not {path: found for path in files if (found := complaints(path))}


#: Each template, one of its variables, and what cdo should call that one's grid.
TEMPLATES = {
    "staggered": (lambda: states.Ocean().template[["u", "ssh"]], "u", "lonlat"),
    "curvilinear": (
        lambda: states.Curvilinear().template.rename(depth="deptht"),
        "temp",
        "curvilinear",
    ),
    "mesh": (lambda: states.Mesh().template, "temp", "unstructured"),
    "levels first": (
        lambda: states.Mesh().template.transpose().rename(depth="nz"),
        "temp",
        "unstructured",
    ),
    "bare": (templates.bare, "t", "lonlat"),
    "plane": (templates.plane, "h", "generic"),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The ioos_sos checker")
@pytest.mark.parametrize("name", TEMPLATES)
def test_a_templates_results_pass_a_cf_checker(tmp_path, name):
    assert not complaints(templates.stored(tmp_path / "run", TEMPLATES[name][0]()) / "results.nc")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The ioos_sos checker")
def test_all_that_cycling_writes_of_a_template_passes_a_cf_checker(tmp_path):
    everything = {"output": {"ensemble": True, "observations": True}, "smoother.lag": 1}
    hpcda.cycle(states.mesh("sir"), tmp_path, 7200, overrides=everything)
    files = sorted(tmp_path.rglob("*.nc"))
    assert len(files) == 3
    assert not {path: found for path in files if (found := complaints(path))}
    assert "rmse_temp" in cdo("infon", tmp_path / "results.nc")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The ioos_sos checker")
def test_depth_before_a_curvilinear_grid_draws_only_the_advice_on_order(tmp_path):
    path = templates.stored(tmp_path / "run", states.Curvilinear().template[["temp"]])
    assert all("recommended order" in found for found in complaints(path / "results.nc"))
    with xarray.open_dataset(path / "results.nc") as results:
        assert (results.depth.standard_name, results.depth.positive) == ("depth", "down")


def cdo(*words):
    if not shutil.which("cdo"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("cdo is not installed")
    return subprocess.run(["cdo", "-s", *words], capture_output=True, text=True, check=True).stdout


def check_with_cdo(folder, template, variable, grid):
    path = templates.stored(folder, template) / "results.nc"
    chosen = f"-selname,analysis_mean_{variable}"
    assert re.search(rf"1 : {grid} ", cdo("sinfo", chosen, path))
    lines = cdo("info", "-seltimestep,1", chosen, path).splitlines()
    rows = [line.split(" : ") for line in lines if "Gridsize" not in line]
    assert sum(int(row[1].split()[-1]) for row in rows) == template[variable].isnull().sum()
    largest = max(float(row[2].split()[-1]) for row in rows)
    assert largest == pytest.approx(float(template[variable].max()), rel=1e-4)
    return path


@pytest.mark.slow
@pytest.mark.parametrize("name", TEMPLATES)
def test_cdo_reads_each_variable_on_its_grid(tmp_path, name):
    make, variable, grid = TEMPLATES[name]
    check_with_cdo(tmp_path / "run", make(), variable, grid)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The ioos_sos checker")
def test_a_real_oceans_results_suit_both(tmp_path, data):
    template = xarray.load_dataset(data / "more" / "pop.nc")
    assert not complaints(check_with_cdo(tmp_path / "run", template, "t", "curvilinear"))


def test_model_time_stays_a_number_for_xarray_and_for_our_readers(tmp_path):
    hpcda.run(ring(), tmp_path)
    with xarray.open_dataset(tmp_path / "results.nc") as results:
        np.testing.assert_allclose(results.time, [0.06, 0.12, 0.18])
    observed = {"file": str(tmp_path / "results.nc"), "variable": "truth", "error_std": 1.0}
    again = hpcda.run(ring() | {"observations": observed}).to_xarray()
    assert again.step.values.tolist() == [3, 6, 9]
