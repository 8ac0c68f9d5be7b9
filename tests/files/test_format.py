"""Every later release must open, and go on from, the run in format-1.tar.xz.

It was written by `python -m tests.files.test_format`. Never write it again after a release:
store a new format beside it.
"""

import subprocess
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pytest
import xarray

import hpcda
from tests.cases import science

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


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, tarfile.open(STORED, "w:xz") as archive:
        hpcda.run(EXPERIMENT, folder)
        archive.add(folder, "run")
