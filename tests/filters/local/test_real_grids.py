"""`letkf` with a radius in kilometres, against a plain LETKF with great-circle distances."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hpcda
from hpcda.observations.records import Fate
from tests.states import EAST, NORTH, Mesh, Ocean


class Report(NamedTuple):
    """An observation, with what each member predicts for it."""

    field: str
    lon: float
    lat: float
    depth: float
    value: float
    error_std: float
    predicted: np.ndarray


def kilometres(lon, lat, other_lon, other_lat):
    lon, lat, other_lon, other_lat = map(np.radians, (lon, lat, other_lon, other_lat))
    across = np.cos(lat) * np.cos(other_lat) * np.sin((lon - other_lon) / 2) ** 2
    return 2 * 6371 * np.arcsin(np.sqrt(np.minimum(np.sin((lat - other_lat) / 2) ** 2 + across, 1)))


def taper(z):
    near = 1 - 5 / 3 * z**2 + 5 / 8 * z**3 + z**4 / 2 - z**5 / 4
    far = 4 - 5 * z + 5 / 3 * z**2 + 5 / 8 * z**3 - z**4 / 2 + z**5 / 12 - 2 / 3 / np.maximum(z, 1)
    return np.where(z < 1, near, np.where(z < 2, far, 0))


def places(array):
    """The lon, lat and depth of each of a member's cells, flat. Depths may be NaN."""
    one, found = array.isel(member=0), []
    for start in ("lon", "lat", "depth"):
        name = next((name for name in one.coords if name.startswith(start)), None)
        values = one[name].broadcast_like(one).transpose(*one.dims).values if name else one * np.nan
        radians = name and one[name].attrs.get("units") == "radians"
        found.append((np.degrees if radians else np.array)(np.asarray(values, float)).ravel())
    return found


def flat(array):
    return array.values.reshape(array.sizes["member"], -1)


def plain_letkf(array, reports, radius, vertical=None):
    """Hunt's analysis of one variable, cell by cell, `(N, cells)`; and which cells it reaches."""
    members, table = flat(array).copy(), pd.DataFrame([report[:-1] for report in reports])
    _, lon, lat, depth, value, std = (table[column].to_numpy() for column in table)
    predicted, size = np.array([report.predicted for report in reports]).T, len(members)
    anomalies, innovations = predicted - predicted.mean(axis=0), value - predicted.mean(axis=0)
    east, north, level = (one[:, None] for one in places(array))
    weights = taper(kilometres(east, north, lon, lat) / radius)
    if vertical:
        weights *= taper(np.nan_to_num(np.abs(level - depth)) / vertical)
    reached = (weights > 0).any(axis=1) & np.isfinite(members[0])
    for cell in np.flatnonzero(reached):
        scaled = anomalies * weights[cell] / std**2
        values, vectors = np.linalg.eigh((size - 1) * np.eye(size) + scaled @ anomalies.T)
        shift = vectors / values @ vectors.T @ scaled @ innovations
        root = vectors * np.sqrt((size - 1) / values) @ vectors.T
        mean = members[:, cell].mean()
        members[:, cell] = mean + (members[:, cell] - mean) @ (root + shift[:, None])
    return members, reached


def at_cells(prior, name, cells, seed=0):
    """Reports at the centres of some cells, those of them that exist."""
    rng, members, where = np.random.default_rng(seed), flat(prior[name]), places(prior[name])
    return [
        Report(name, *(one[cell] for one in where), x.mean() + rng.normal() * x.std(), x.std(), x)
        for cell in cells
        if np.isfinite((x := members[:, cell])[0])
    ]


def nearest(array, lon, lat):
    east, north, _ = places(array)
    distances = kilometres(east, north, lon, lat)
    return int(np.argmin(np.where(np.isnan(flat(array)[0]), np.inf, distances)))


def scattered(template, members=6, seed=0):
    rng = np.random.default_rng(seed)
    prior = template.astype(float).expand_dims(member=members).copy(deep=True)
    for array in prior.values():
        shared = rng.normal(size=(members,) + (1,) * (array.ndim - 1))
        array.values += shared + 0.5 * rng.normal(size=array.shape)
    return prior


def analysed(folder, prior, reports, radius, variables=None, shape=False, **options):
    """The members after one analysis of a model that stands still; and the results."""

    class Still(hpcda.Model):
        dt, stationary = 1.0, True

        def __init__(self):
            if shape:
                self.coordinates = {name: prior[name].values for name in ("lat", "lon")}
                self.shape = (prior.sizes["lat"], prior.sizes["lon"])
            else:
                self.template = prior.isel(member=0, drop=True)

        def step(self, states, time):
            pass

    prior.to_netcdf(folder / "prior.nc", engine="netcdf4")
    table = pd.DataFrame([report[:-1] for report in reports], columns=Report._fields[:-1])
    table = table.dropna(axis=1, how="all").assign(time=1)
    table.to_csv(folder / "obs.csv", index=False, float_format="%.17g")
    settings = {
        "model": {"name": Still},
        "variables": variables or {},
        "ensemble": {"size": prior.sizes["member"], "start": str(folder / "prior.nc")},
        "observations": {"file": str(folder / "obs.csv")},
        "filter": {"name": "letkf", "radius": f"{radius} km", "inflation": 1.0, **options},
        "output": {"ensemble": True, "observations": True},
    }
    results = hpcda.run(settings).to_xarray()
    names = {name: "ensemble" if shape else f"ensemble_{name}" for name in prior}
    return {name: results[key].isel(time=-1) for name, key in names.items()}, results


def compare(folder, prior, reports, radius, vertical=None, carried=(), shape=False):
    options = {"vertical_radius": f"{vertical} m"} if vertical else {}
    variables = {name: {"analyse": False} for name in carried}
    after, _ = analysed(folder, prior, reports, radius, variables, shape, **options)
    for name, array in prior.items():
        found, before = flat(after[name]), flat(array)
        if name in carried:
            np.testing.assert_array_equal(found, before)
            continue
        expected, reached = plain_letkf(array, reports, radius, vertical)
        assert reached.any() and np.isfinite(before[0, ~reached]).any()
        np.testing.assert_array_equal(found[:, ~reached], before[:, ~reached])
        np.testing.assert_allclose(
            found, expected, rtol=0, atol=1e-9 * before[:, reached].std(axis=0).max()
        )


@pytest.mark.parametrize("shape", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_era5_at_the_poles_and_over_the_seam(tmp_path, data, shape):
    whole = xr.load_dataset(data / "era5_z500_members.nc").isel(time=0, drop=True).astype(float)
    prior = whole.isel(lat=slice(None, None, 2), lon=slice(None, None, 2)).drop_vars("member")
    spots = [(0, 90), (120, -90), (354, 42), (0, 48), (180, 0), (90, 84)]
    reports = at_cells(prior, "z", [nearest(prior.z, *spot) for spot in spots])
    x = (0.25 * prior.z.sel(lon=354) + 0.75 * prior.z.sel(lon=0)).interp(lat=-31.0).values
    reports.append(Report("z", -1.5, -31, np.nan, x.mean() + 20, 10, x))
    compare(tmp_path, prior, reports, 900, shape=shape)


@pytest.mark.parametrize("thin", [6, pytest.param(1, marks=pytest.mark.slow)])
def test_pop_with_land_a_displaced_pole_and_a_carried_variable(tmp_path, data, thin):
    pop = xr.load_dataset(data / "more" / "pop.nc")
    pop = pop.isel(nlat=slice(None, None, thin), nlon=slice(None, None, thin))
    # The file has one set of places. The velocity is given its own, a row further north.
    u = pop.urot.isel(nlat=slice(1, None)).rename(nlat="ulat", lon2d="lon_u", lat2d="lat_u")
    prior = scattered(xr.Dataset({"t": pop.t, "u": u, "v": pop.vrot}))
    for array in prior.values():
        array.encoding.clear()
    seam = [
        (float(pop.lon2d[j // thin, i]), float(pop.lat2d[j // thin, i]))
        for j in (60, 120)
        for i in (0, -1)
    ]
    spots = [*seam, (0, 90), (320, 75), (180, -80), (180, 0), (359.9, -40), (280, 9)]
    reports = [
        report
        for seed, name in enumerate("tuv")
        for report in at_cells(prior, name, {nearest(prior[name], *spot) for spot in spots}, seed)
    ]
    compare(tmp_path, prior, reports, 500, carried=("v",))


def test_a_mesh(tmp_path):
    prior = scattered(Mesh(300).template)
    reports = at_cells(prior, "temp", range(3, 600, 71)) + at_cells(prior, "ssh", [40, 299])
    compare(tmp_path, prior, reports, 1200)


@pytest.mark.parametrize("vertical", [pytest.param(None, marks=pytest.mark.slow), 60])
def test_levels_beside_a_surface_and_a_staggered_variable(tmp_path, vertical):
    prior = scattered(Ocean(24, 13).template)
    reports = at_cells(prior, "temp", range(0, 936, 101)) + at_cells(prior, "u", [23, 500])
    reports += at_cells(prior, "ssh", [143, 300])
    x = prior.temp.interp(lon=200.0, lat=10.0, depth=80.0).values
    reports.append(Report("temp", -160, 10, 80, x.mean() + 1, 0.5, x))
    compare(tmp_path, prior, reports, 1300, vertical, carried=("tke",))


def globe(**dims):
    """Members on a 5° globe whose variables are the same everywhere."""
    axes = {
        "lat": ("lat", np.arange(-87.5, 90, 5), NORTH),
        "lon": ("lon", np.arange(0.0, 360, 5), EAST),
    }
    axes["depth"] = ("depth", np.arange(5.0), {"units": "m"})
    sizes, members = (
        {name: len(one[1]) for name, one in axes.items()},
        xr.DataArray([-1.0, 0, 1], dims="member"),
    )
    arrays = {
        name: members * xr.DataArray(np.ones([sizes[d] for d in own]), dims=own)
        for name, own in dims.items()
    }
    return xr.Dataset(arrays, {name: axes[name] for own in dims.values() for name in own})


@pytest.mark.parametrize("shape", [pytest.param(False, marks=pytest.mark.slow), True])
def test_the_reach_is_the_same_at_the_equator_and_from_the_south_pole(tmp_path, shape):
    prior, x = globe(a=("lat", "lon")), np.array([-1.0, 0, 1])
    spots = [(0, 2.5), (100, 87.5), (0, -90)]
    compare(
        tmp_path, prior, [Report("a", *spot, np.nan, 1, 1, x) for spot in spots], 500, shape=shape
    )


def test_the_cells_of_a_pole_get_one_analysis(tmp_path):
    prior = globe(a=("lat", "lon"))
    prior = prior.assign_coords(lat=("lat", np.linspace(-90, 90, 36), NORTH))
    report = Report("a", 40, 86, np.nan, 1, 1, None)
    pole = analysed(tmp_path, prior, [report], 500)[0]["a"].values[:, -1]
    assert np.ptp(pole, axis=1).max() < 1e-12 and pole.mean() > 0.1


@pytest.mark.slow
def test_surface_pressure_is_one_variable_that_every_level_informs(tmp_path):
    prior = globe(t=("depth", "lat", "lon"), ps=("lat", "lon")).isel(lat=slice(15, 21))
    x = np.array([-1.0, 0, 1])
    compare(tmp_path, prior, [Report("t", 10, 2.5, 4, 1, 1, x)], 500, vertical=1)


def test_a_perfect_report_at_the_coast_leaves_the_sea_as_it_is(tmp_path):
    sea = np.where(np.arange(10) > 2, 20 + np.linspace(-1, 1, 5)[:, None], np.nan)
    prior = xr.Dataset({"t": (("member", "lat", "lon"), np.stack([sea, sea], axis=1))})
    prior = prior.assign_coords(lon=("lon", np.arange(10.0), EAST), lat=("lat", [0.0, 1], NORTH))
    reports = [Report("t", lon, 0, np.nan, value, 0.5, None) for lon, value in ((2.6, 20), (1, 0))]
    after, results = analysed(tmp_path, prior, reports, 200)
    np.testing.assert_allclose(after["t"].values.mean(axis=0)[:, 3:], 20, atol=1e-12)
    assert after["t"].values[:, 0, 3].std() < 0.8 * sea[:, 3].std()
    assert sorted(results["observation_fate"].values) == [Fate.USED, Fate.OFF_GRID]


def test_a_start_files_fills_are_the_land_of_a_model_with_a_shape(tmp_path):
    class Line(hpcda.Model):
        shape, dt, stationary, coordinates = (10,), 1.0, True, {"km": np.arange(10.0)}
        periodic = False

        def step(self, states, time):
            pass

    sea = np.where(np.arange(10) > 2, 20 + np.linspace(-1, 1, 5)[:, None], np.nan)
    np.save(tmp_path / "start.npy", sea)
    (tmp_path / "obs.csv").write_text("time,km,value\n1,2.6,20\n1,1,0\n")
    settings = {
        "model": {"name": Line},
        "ensemble": {"size": 5, "start": str(tmp_path / "start.npy")},
        "observations": {"file": str(tmp_path / "obs.csv"), "error_std": 0.5},
        "filter": {"name": "letkf", "radius": 2, "inflation": 1.0},
    }
    results = hpcda.run(settings).to_xarray()
    np.testing.assert_allclose(results["analysis_mean"][-1], sea.mean(axis=0), atol=1e-12)
    assert results["analysis_spread"][-1, 3] < 0.8 * results["forecast_spread"][-1, 3]
