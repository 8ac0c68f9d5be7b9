"""Every later release must open, and go on from, the runs in the format-*.tar.xz files.

`python -m tests.files.test_format NAME` wrote each, with the release that it is named for. Never
write one again: store a new format beside them.
"""

import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pytest
import xarray

import hpcda
from tests.cases import ring, science

STORED = Path(__file__).with_name("format-1.tar.xz")
EXPERIMENT = {
    "seed": 4,
    "cycles": 3,
    "model": {"name": "linear", "size": 3, "matrix": 0.9},
    "noise": {"variance": 0.2},
    "ensemble": {"size": 5, "start": 0.0},
    "observations": {"every": 2, "error_std": 1.0},
    "filter": {"name": "sir"},
    "smoother": {"lag": 1},
    "output": {"ensemble": True, "observations": True},
}


@pytest.fixture
def stored(tmp_path):
    subprocess.run(["tar", "-xf", STORED, "-C", tmp_path], check=True)
    return tmp_path / "run"


def test_a_stored_run_opens_and_resumes(stored):
    old = xarray.load_dataset(stored / "results.nc", engine="h5netcdf")
    assert old.format_version == 1 and old.ensemble.shape == (3, 5, 3)
    resumed = science(hpcda.run(EXPERIMENT, stored, overrides={"cycles": 5}, resume=True))
    np.testing.assert_array_equal(resumed.ensemble[:3], old.ensemble)
    # Another processor may round differently, so the new cycles are only close.
    unbroken = science(hpcda.run(EXPERIMENT, overrides={"cycles": 5}))
    for name in ("ensemble", "weights", "truth", "smoothed_mean", "observation_value"):
        np.testing.assert_allclose(resumed[name], unbroken[name], rtol=1e-9, atol=1e-12)


def test_the_netcdf_library_reads_a_file_that_was_added_to(stored):
    netcdf = pytest.importorskip("netCDF4")
    result = hpcda.run(EXPERIMENT, stored, overrides={"cycles": 5}, resume=True)
    with netcdf.Dataset(stored / "results.nc") as file:
        assert file["ensemble"].dimensions == ("time", "member", "x")
        assert len(file.dimensions["observation"]) == 15 and '"cycles": 5' in file.experiment
        np.testing.assert_array_equal(file["rmse"][:], result.to_xarray().rmse)


def test_a_newer_format_is_refused(stored):
    manifest = next(stored.glob("checkpoints/*/manifest.json"))
    manifest.write_text(manifest.read_text().replace('"format_version": 1', '"format_version": 99'))
    with pytest.raises(hpcda.InputError, match="needs a newer hpcda"):
        hpcda.run(EXPERIMENT, stored, resume=True)


@pytest.mark.parametrize("name", ["format-1-local", "format-2"])
def test_a_local_filter_goes_on_with_what_its_inflation_had_learnt(name, tmp_path):
    subprocess.run(["tar", "-xf", STORED.with_name(f"{name}.tar.xz"), "-C", tmp_path], check=True)
    old = xarray.load_dataset(tmp_path / "run" / "results.nc", engine="h5netcdf")
    experiment, longer = experiment_of(name), {"cycles": 6}
    resumed = science(hpcda.run(experiment, tmp_path / "run", overrides=longer, resume=True))
    assert old.format_version == int(name[7])
    for variable in old.keys() & resumed.keys() - {"observation_fate"}:
        np.testing.assert_array_equal(resumed[variable][: len(old[variable])], old[variable])
    unbroken = science(hpcda.run(experiment, overrides=longer))
    for variable in (one for one in unbroken if one.startswith(("analysis_", "truth"))):
        np.testing.assert_allclose(resumed[variable], unbroken[variable], rtol=1e-7, atol=1e-9)


def test_a_hybrid_goes_on_from_before_it_learnt_its_radius(tmp_path):
    stored = STORED.with_name("format-1-hybrid.tar.xz")
    subprocess.run(["tar", "-xf", stored, "-C", tmp_path], check=True)
    old = xarray.load_dataset(tmp_path / "run" / "results.nc", engine="h5netcdf")
    experiment, longer = experiment_of("format-1-hybrid"), {"cycles": 12}
    resumed = science(hpcda.run(experiment, tmp_path / "run", overrides=longer, resume=True))
    for name in ("analysis_mean", "rmse", "reruns", "particle_share"):
        np.testing.assert_array_equal(resumed[name][: len(old.time)], old[name])
    unbroken = science(hpcda.run(experiment, overrides=longer))
    np.testing.assert_allclose(resumed.truth, unbroken.truth, atol=1e-7)
    assert resumed.rmse[6:].mean() < 1.5 * unbroken.rmse[6:].mean()


def experiment_of(name):
    """The local filters' forecasts are too narrow, which their inflation must learn."""
    if name == "format-1":
        return EXPERIMENT
    if name == "format-1-hybrid":
        return ring("hybrid")
    if name == "format-1-local":
        more = {"truth": {"forcing": 30.0}, "ensemble": {"size": 7, "start": "climatology"}}
        return ring("letkf", radius=2) | more
    from tests.states import ocean

    experiment = ocean("letkf", radius="2000 km") | {"cycles": 3}
    experiment["observations"]["error_std"] = 0.01
    return experiment


if __name__ == "__main__":
    target = STORED.with_name(f"{sys.argv[1]}.tar.xz")
    with tempfile.TemporaryDirectory() as folder, tarfile.open(target, "x:xz") as archive:
        hpcda.run(experiment_of(sys.argv[1]), folder)
        archive.add(folder, "run")
