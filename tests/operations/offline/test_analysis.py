"""`hpcda analyse` and `hpcda.analyse`, against a plain LETKF and against `run`."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hpcda
from hpcda.observations.records import Fate
from hpcda.operations.offline import bands
from hpcda.operations.offline.driver import analyse_files
from tests.filters.local import test_real_grids as real
from tests.filters.local.test_real_grids import Report, at_cells, flat, plain_letkf, scattered
from tests.offline import (
    LETKF,
    analysed,
    contents,
    frame,
    laid_out,
    members_in,
    small_ocean,
    untimed,
)
from tests.states import Mesh, Ocean

slow = pytest.mark.slow


@pytest.fixture
def narrow(monkeypatch):
    """Bands of a few rows, so that even a small state is streamed."""
    monkeypatch.setattr(bands, "WIDEST", 700)


def is_plain(after, prior, reports, radius, vertical=None, slack=1e-9):
    for name, array in prior.items():
        found, before = flat(after[name]), flat(array)
        expected, reached = plain_letkf(array.astype(float), reports, radius, vertical)
        assert reached.any() and np.isfinite(before[0, ~reached]).any()
        np.testing.assert_array_equal(found[:, ~reached], before[:, ~reached])
        np.testing.assert_allclose(found, expected, rtol=0, atol=slack)


@pytest.mark.parametrize(
    ("form", "vertical"), [("NETCDF4", None), pytest.param("NETCDF3_CLASSIC", 60, marks=slow)]
)
def test_files_get_the_plain_letkf(tmp_path, narrow, form, vertical):
    prior, reports = small_ocean(11 if vertical else 4)
    filter_ = LETKF | ({"vertical_radius": vertical} if vertical else {})
    settings = laid_out(tmp_path, prior, reports, form, filter=filter_)
    before = contents(tmp_path / "prior")
    after, summary, results = analysed(settings, tmp_path / "out")
    is_plain(after, prior, reports, 1300, vertical)
    assert contents(tmp_path / "prior") == before
    assert summary["members"] == [f"mem{n + 1}/restart.nc" for n in range(prior.sizes["member"])]
    np.testing.assert_array_equal(after.steps, range(prior.sizes["member"]))
    for name in prior:
        for stage, members in (("forecast", prior[name]), ("analysis", after[name])):
            mean, spread = (results[f"{stage}_{s}_{name}"][0] for s in ("mean", "spread"))
            np.testing.assert_allclose(mean, members.values.mean(axis=0), atol=1e-12)
            np.testing.assert_allclose(spread, members.values.std(axis=0, ddof=1), atol=1e-12)
    copies = contents(tmp_path / "out" / "members")
    assert {p: (len(b), b[:4]) for p, b in copies.items()} == {
        p: (len(b), b[:4]) for p, b in before.items()
    }


def test_a_mesh_in_memory(narrow):
    prior = scattered(Mesh(300).template)
    reports = at_cells(prior, "temp", range(3, 600, 71)) + at_cells(prior, "ssh", [40, 299])
    kept = prior.copy(deep=True)
    is_plain(hpcda.analyse(prior, frame(reports), LETKF), prior, reports, 1300)
    xr.testing.assert_identical(prior, kept)


@slow
def test_pop_in_single_precision(tmp_path, data, monkeypatch):
    monkeypatch.setattr(bands, "WIDEST", 2**16)
    prior = scattered(xr.load_dataset(data / "more" / "pop.nc")[["t", "urot"]]).astype("f4")
    spots = [(0, 90), (320, 75), (180, -80), (180, 0), (359.9, -40), (280, 9)]
    reports = at_cells(prior.astype(float), "t", {real.nearest(prior.t, *one) for one in spots})
    settings = laid_out(tmp_path, prior, reports, filter=LETKF | {"radius": "500 km"})
    after = analysed(settings, tmp_path / "out")[0]
    assert after.t.dtype == np.float32
    is_plain(after, prior, reports, 500, slack=1e-5)


@slow
def test_plain_hdf5(tmp_path):
    prior, reports = small_ocean()
    prior, reports = prior[["ssh"]], reports[-2:]
    variables = {"ssh": {"dims": ["lat", "lon"], "lon": "lon", "lat": "lat"}}
    settings = laid_out(tmp_path, prior, reports, "HDF5", variables=variables)
    analyse_files(settings, tmp_path / "out")
    is_plain(members_in(tmp_path / "out" / "members"), prior, reports, 1300)


@slow
def test_packed_members_keep_their_packing_and_their_bounds(tmp_path, narrow):
    prior, reports = small_ocean()
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 3.0, "_FillValue": -32768}
    settings = laid_out(tmp_path, prior[["ssh"]], reports[-2:], encoding={"ssh": packing})
    prior = members_in(tmp_path / "prior")[["ssh"]]
    reports = at_cells(prior, "ssh", [143, 300])
    frame(reports).to_csv(tmp_path / "obs.csv", index=False)
    after = analysed(settings, tmp_path / "out")[0]
    is_plain(after, prior, reports, 1300, slack=0.00501)
    assert members_in(tmp_path / "out" / "members", mask_and_scale=False).ssh.dtype == np.int16

    bounded = analysed(settings | {"variables": {"ssh": {"min": 0.004}}}, tmp_path / "low")[0]
    changed = (bounded.ssh != prior.ssh).values & np.isfinite(prior.ssh.values)
    assert bounded.ssh.values[changed].min() == pytest.approx(0.01)


def test_bounds_hold_where_the_analysis_reaches_and_nothing_else_changes(caplog):
    prior, reports = small_ocean()
    free = hpcda.analyse(prior, frame(reports), LETKF)
    variables = {"ssh": {"min": 0}, "temp": {}, "u": {"analyse": False}}
    after = hpcda.analyse(prior, frame(reports), LETKF, variables)
    assert (free.ssh.where(free.ssh != prior.ssh) < 0).any()
    np.testing.assert_array_equal(
        after.ssh, free.ssh.clip(0).where(free.ssh != prior.ssh, prior.ssh)
    )
    xr.testing.assert_identical(after[["u", "tke"]], prior[["u", "tke"]])
    xr.testing.assert_identical(after.temp, free.temp)
    assert "left as they were" in caplog.text


def test_observe_and_ready_made_columns_give_the_plain_letkf():
    prior, _ = small_ocean()
    prior, reports = prior[["temp", "ssh"]], []
    for number, (lon, lat) in enumerate([(15, 0), (210, -50), (330, 25)]):
        here = prior.sel(lon=lon, lat=lat)
        x = np.hypot(here.ssh, here.temp.mean("depth") / 10).values
        reports.append(Report("ssh", lon, lat, np.nan, x.mean() + 0.1 * number, 0.1, x))

    def observe(at, rows):
        return np.hypot(at("ssh"), at("temp", column=True).mean(axis=2) / 10)

    table = frame(reports)
    by_kind = {"ssh": {"observe": observe}}
    observed = hpcda.analyse(prior, {"file": table, "by_kind": by_kind}, LETKF)
    columns = {f"hx_{n + 1}": [one.predicted[n] for one in reports] for n in range(6)}
    ready = hpcda.analyse(prior, table.assign(**columns), LETKF)
    xr.testing.assert_allclose(observed, ready, rtol=0, atol=1e-12)
    is_plain(observed, prior, reports, 1300)


@pytest.mark.parametrize(
    "name", ["hybrid", *(pytest.param(name, marks=slow) for name in ("letkf", "etkf", "rhf"))]
)
def test_it_is_a_run_of_one_cycle_whatever_the_bands(tmp_path, monkeypatch, name):
    prior, reports = small_ocean(4)
    reports.append(reports[0]._replace(lon=15.0, value=90.0))
    filter_ = {"name": name} | ({"radius": "1300 km"} if name == "letkf" else {})
    settings = laid_out(tmp_path, prior, frame(reports).assign(time=1), filter=filter_)
    settings["observations"]["outlier"] = 5
    monkeypatch.setattr(bands, "WIDEST", 700)
    after, summary, results = analysed(settings, tmp_path / "out")

    class Still(hpcda.Model):
        dt, stationary, template = 1.0, True, prior.isel(member=0, drop=True)

        def step(self, states, time):
            pass

    run = hpcda.run(settings | {"model": {"name": Still}})
    of_the_model = ["time", "step", "forecast_cost", "biased_cells"]
    both = (untimed(r).drop_vars(of_the_model, errors="ignore") for r in (results, run.to_xarray()))
    xr.testing.assert_allclose(*both, rtol=1e-6)
    assert summary.keys() >= run.summary.keys() - {"costs"}
    assert summary["ensemble_digest"] == run.summary["ensemble_digest"]
    assert (results.observation_fate == Fate.OUTLIER).sum() == summary["observations_rejected"] == 1
    table = {"file": tmp_path / "obs.csv", "outlier": 5}
    xr.testing.assert_equal(hpcda.analyse(prior, table, filter_), after[list(prior)])


@slow
@pytest.mark.parametrize("name", ["letkf", "etkf"])
def test_previous_carries_the_inflation_on_as_a_run_does(tmp_path, narrow, name):
    prior, reports = small_ocean(4)
    table = frame([one._replace(value=one.value + 9, error_std=3.0) for one in reports])
    table = pd.concat([table.assign(time=1), table.assign(time=2)])
    filter_ = {"name": name} | ({} if name == "etkf" else {"radius": "1300 km"})
    settings = laid_out(tmp_path, prior, table, filter=filter_)

    class Still(hpcda.Model):
        dt, stationary, template = 1.0, True, prior.isel(member=0, drop=True)

        def step(self, states, time):
            pass

    expected = hpcda.run(settings | {"model": {"name": Still}}).summary["ensemble_digest"]
    analyse_files(settings, tmp_path / "a", time="1")
    settings["ensemble"] = {"files": str(tmp_path / "a" / "members" / "mem*" / "restart.nc")}
    carried = analyse_files(settings, tmp_path / "b", time="2", previous=tmp_path / "a")
    afresh = analyse_files(settings, tmp_path / "c", time="2")
    assert carried["ensemble_digest"] == expected != afresh["ensemble_digest"]


def test_after_resampling_a_survivor_is_still_itself():
    prior, reports = small_ocean(12)
    variables = {"temp": {}, "ssh": {}, "u": {"analyse": False}}
    after = hpcda.analyse(prior, frame(reports[:2]), {"name": "sir", "jitter": 0}, variables)
    before, now = (np.nan_to_num(flat(one.temp)) for one in (prior, after))
    donors = np.array([np.flatnonzero((before == row).all(axis=1)).item() for row in now])
    assert 1 < len(set(donors)) < 12
    np.testing.assert_array_equal(donors[donors], donors)
    np.testing.assert_array_equal(after.ssh, prior.ssh[donors])
    xr.testing.assert_identical(after.u, prior.u)


@slow
def test_the_argo_file_goes_into_an_ocean_with_no_converter(tmp_path, data):
    prior = scattered(Ocean(72, 31, 7).template[["temp"]].fillna(10.0), 8)
    settings = laid_out(tmp_path, prior, [], filter={"name": "letkf", "radius": "600 km"})
    settings["observations"] = {
        "file": str(data / "more" / "argo_2900313_prof.nc"),
        "error_std": 0.5,
    }
    after, summary, results = analysed(settings, tmp_path / "out")
    used = results.isel(observation=results.observation_fate == Fate.USED)
    argo = xr.load_dataset(settings["observations"]["file"])
    assert results.sizes["observation"] == argo.TEMP_ADJUSTED.count()
    assert summary["observations_used"] >= (prior.depth.max() > argo.PRES_ADJUSTED).sum()
    assert (used.analysis_departure**2).mean() < 0.8 * (used.forecast_departure**2).mean()
    moved = (after.temp != prior.temp).any(["member", "depth"])
    east, north = used.observation_place.values[:, :2].T
    for lat, lon in moved.stack(at=moved.dims).where(lambda x: x, drop=True)["at"].values:
        assert real.kilometres(lon, lat, east, north).min() < 1200
