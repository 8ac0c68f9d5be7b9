"""An analysis with no model gives the same bits on any ranks, and fails alike on all."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
from mpi4py import MPI

import hpcda
from hpcda.operations.offline import bands
from hpcda.operations.offline.driver import analyse_files
from tests.filters.local.test_real_grids import at_cells, scattered
from tests.offline import contents, frame, laid_out, small_ocean, untimed
from tests.states import Mesh

pytestmark = pytest.mark.mpi(min_size=3)


def speed(at, rows):
    return np.hypot(at("ssh"), at("temp", column=True)[..., 0])


def small_mesh(members):
    prior = scattered(Mesh(300).template, members)
    return prior, at_cells(prior, "temp", range(3, 600, 31)) + at_cells(prior, "ssh", [40, 299])


COARSE = {"radius": "2500 km", "coarsen": 2}


def outcome(out):
    return contents(out / "members"), untimed(xr.load_dataset(out / "results.nc"))


@pytest.mark.parametrize(
    ("case", "members", "name", "options"),
    [
        (small_ocean, 4, "hybrid", {}),
        pytest.param(small_ocean, 4, "letkf", COARSE, marks=pytest.mark.slow),
        pytest.param(small_ocean, 4, "hybrid", COARSE, marks=pytest.mark.slow),
        pytest.param(small_mesh, 2, "letkf", {}, marks=pytest.mark.slow),
        pytest.param(small_mesh, 4, "enkf", {}, marks=pytest.mark.slow),
        pytest.param(small_mesh, 4, "sir", {}, marks=pytest.mark.slow),
    ],
)
def test_equal_bits_also_after_an_analysis_on_other_ranks(
    world, shared_path, monkeypatch, case, members, name, options
):
    prior, reports = case(members)
    reports = [one._replace(value=one.value + 4, error_std=2.0) for one in reports]  # an alarm
    filter_ = {"name": name} | ({} if name == "sir" else {"radius": "1300 km"}) | options
    settings = None if world.rank else laid_out(shared_path, prior, reports, filter=filter_)
    settings = world.bcast(settings)
    settings["observations"]["by_kind"] = {"ssh": {"observe": speed, "outlier": 4}}
    settings["variables"]["ssh"] = {"max": 1}
    one, many = shared_path / "one", shared_path / "many"
    if world.rank == 0:
        analyse_files(settings, shared_path / "first", MPI.COMM_SELF)
        analyse_files(settings, one, MPI.COMM_SELF, previous=shared_path / "first")
    monkeypatch.setattr(bands, "WIDEST", 400)
    analyse_files(settings, many, world)
    analyse_files(settings, many, world, previous=many, overwrite=True)
    if world.rank == 0:
        (expected, results), (found, same) = outcome(one), outcome(many)
        assert found == expected != contents(shared_path / "prior")
        xr.testing.assert_identical(same, results)


@pytest.mark.slow
def test_every_rank_gets_the_whole_dataset(groups):
    prior, reports = small_mesh(4)
    given = prior, frame(reports), {"name": "letkf", "radius": "1300 km"}
    expected = hpcda.analyse(*given, comm=MPI.COMM_SELF)
    for comm in groups:
        xr.testing.assert_identical(hpcda.analyse(*given, comm=comm), expected)


@pytest.mark.slow
def test_a_fault_that_one_rank_meets_in_a_late_band_is_raised_on_all(
    world, shared_path, monkeypatch
):
    prior, reports = small_ocean(4)
    settings = None
    if world.rank == 0:
        settings = laid_out(shared_path, prior.fillna(0), reports)
        with netCDF4.Dataset(shared_path / "prior" / "mem4" / "restart.nc", "r+") as file:
            file["tke"][1, 12, 3] = np.inf
    monkeypatch.setattr(bands, "WIDEST", 400)
    with pytest.raises(hpcda.InputError, match=r"mem4/restart.nc: tke\[1, 12, 3\]"):
        analyse_files(world.bcast(settings), shared_path / "out", world)
    world.Barrier()
    assert not list((shared_path / "out").iterdir())
