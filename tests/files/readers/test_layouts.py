"""Argo, IODA and CF's discrete sampling geometries."""

import shutil
from datetime import datetime

import netCDF4
import numpy as np
import pytest
import xarray

from hpcda.errors import InputError
from hpcda.numerics.grid import Grid
from hpcda.observations.records import Clock, Fate
from tests.files.readers.netcdf import GLOBE, HOURS, SINCE, layered, warnings_of, write

ARGO, IODA = "more/argo_2900313_prof.nc", "more/ioda_sfc_tv_obs_2018041500.nc4"
DAYS = Clock(datetime(2003, 8, 1), 1.0, 86400.0)
SEA = layered("depth", [0, 100], "m")
DOWN = {"standard_name": "depth", "units": "m", "positive": "down"}
# Two stations; the first has two profiles and the second one. The last profile is shorter.
PROFILES = "time,lon,lat,depth,value\n" + "\n".join(
    ["3600,45,15,0,1", "3600,45,15,50,2", "7200,45,15,0,3", "7200,45,15,50,4", "3600,90,30,0,5"]
)
STATIONS = {"lon": ("station", [45.0, 90], {}), "lat": ("station", [15.0, 30], {})}
HOUR = ("profile", [1.0, 2, 1], SINCE)
SAMPLES = {"z": ("obs", [0.0, 50, 0, 50, 0], DOWN), "temp": ("obs", [1.0, 2, 3, 4, 5], {})}
COUNTS = ("profile", [2, 2, 1], {"sample_dimension": "obs"})
TRACK = {"lon": ("profile", [45.0, 45, 90], {}), "lat": ("profile", [15.0, 15, 30], {})}
GAP = np.nan
GEOMETRIES = {
    "point": SAMPLES
    | {
        "time": ("obs", [1.0, 1, 2, 2, 1], SINCE),
        "lon": ("obs", [45.0] * 4 + [90], {}),
        "lat": ("obs", [15.0] * 4 + [30], {}),
    },
    "contiguous profile": SAMPLES | TRACK | {"time": HOUR, "row_size": COUNTS},
    "indexed profile": SAMPLES
    | TRACK
    | {"time": HOUR, "parent": ("obs", [0, 0, 1, 1, 2], {"instance_dimension": "profile"})},
    "ragged timeSeriesProfile": SAMPLES
    | STATIONS
    | {
        "time": HOUR,
        "row_size": COUNTS,
        "owner": ("profile", [0, 0, 1], {"instance_dimension": "station"}),
        "bottom": ("station", [900.0, 800], {}),
        "id": ("profile", [7, 8, 9], {"cf_role": "profile_id"}),
    },
    "ragged trajectoryProfile": SAMPLES
    | TRACK
    | {
        "time": HOUR,
        "row_size": COUNTS,
        "owner": ("profile", [0, 0, 1], {"instance_dimension": "trajectory"}),
        "trajectory": ("trajectory", [4, 5], {"cf_role": "trajectory_id"}),
    },
    "incomplete profile": TRACK
    | {
        "time": HOUR,
        "z": ("profile level", [[0, 50], [0, 50], [0, GAP]], DOWN),
        "temp": ("profile level", [[1, 2], [3, 4], [5, GAP]], {}),
    },
    "incomplete timeSeriesProfile": STATIONS
    | {
        "time": ("station profile", [[1, 2], [1, GAP]], SINCE),
        "z": ("z", [0.0, 50], DOWN),
        "temp": ("station profile z", [[[1, 2], [3, 4]], [[5, GAP], [GAP, GAP]]], {}),
    },
}


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_every_geometry_equals_its_csv(read, bits, tmp_path, geometry):
    about = {"featureType": geometry.split()[-1]}
    path = write(tmp_path / "a", about=about, **GEOMETRIES[geometry])
    options = {"grid": SEA, "clock": HOURS, "error_std": 1.0}
    records = read(path, **options)
    assert bits(records[records.fate != Fate.MISSING]) == bits(read(PROFILES, **options))

    options["grid"] = GLOBE
    with pytest.raises(InputError, match=r"select = \{ (z|level) = 0 \}") as refusal:
        read(path, **options)
    key = "z" if "{ z" in str(refusal.value) else "level"
    top = read(path, select={key: 0}, **options)
    assert sorted(top.value[top.fate == Fate.USED]) == [1, 3, 5]


def test_ragged_series_are_chosen_by_station_and_by_quantity(read, tmp_path):
    series = STATIONS | {
        "name": ("station letters", np.array([list("ab"), list("cd")], "S1"), {}),
        "height": ("station", [5.0, 900], {"units": "m"}),
        "time": ("obs", [1.0, 2, 1], SINCE),
        "temp": ("obs", [1.0, 2, 3], {}),
        "wind": ("obs", [4.0, 5, 6], {}),
        "row_size": ("station", [2, 1], {"sample_dimension": "obs"}),
    }
    path, options = write(tmp_path / "a", **series), {"clock": HOURS, "error_std": 1.0}
    with pytest.raises(InputError, match=r"has 'temp', 'wind'.*variable = \"temp\""):
        read(path, grid=GLOBE, **options)
    records = read(path, grid=GLOBE, variable="temp", **options)
    assert records.value.tolist() == [1, 3, 2]
    assert records.place.tolist() == [[0.5, 0.5], [2, 1], [0.5, 0.5]]
    for select in ({"name": "cd"}, {"station": 1}):
        assert list(read(path, grid=GLOBE, kinds=("wind",), select=select, **options).value) == [6]
    write(path, **series | {"row_size": ("station", [2, 2], {"sample_dimension": "obs"})})
    with pytest.raises(InputError, match="counts in 'row_size'"):
        read(path, grid=GLOBE, variable="temp", **options)


def test_argo_gives_its_adjusted_values_and_errors(read, data):
    grid = layered("pressure", [0, 3e7], "Pa", ("T", "S"), field_units={"T": "K"})
    with pytest.raises(InputError, match=r'fields = { "TEMP" = "T" }'):
        read(data / ARGO, grid=grid, clock=DAYS)
    records = read(data / ARGO, grid=grid, clock=DAYS, fields={"TEMP": "T", "PSAL": "S"})
    with netCDF4.Dataset(data / ARGO) as file:
        for field, name, offset in ((0, "TEMP", 273.15), (1, "PSAL", 0)):
            good = np.isin(file[f"{name}_ADJUSTED_QC"][:], [b"1", b"2"])
            good &= np.isin(file["PRES_ADJUSTED_QC"][:], [b"1", b"2"])
            used = records[(records.fate == Fate.USED) & (records.field == field)]
            for ours, theirs in (
                (used.value - offset, f"{name}_ADJUSTED"),
                (used.error_std, f"{name}_ADJUSTED_ERROR"),
                (used.place[:, 0] * 3000, "PRES_ADJUSTED"),
            ):
                assert good.sum() > 400
                np.testing.assert_allclose(np.sort(ours), np.sort(file[theirs][:][good]), 1e-6, 0)


def test_argo_s_modes_and_letter_flags(read, data, tmp_path):
    path = shutil.copyfile(data / ARGO, tmp_path / "a")
    with netCDF4.Dataset(path, "r+") as file:
        file["DATA_MODE"][0] = b"R"
        file["POSITION_QC"][1], file["JULD_QC"][2], file["POSITION_QC"][3] = b"4", b"3", b"8"
        file["PSAL_ADJUSTED_QC"][4, 0], file["PRES_ADJUSTED_QC"][5, 0] = b"3", b"4"
        file["PSAL_QC"][6, 0], file["PSAL_ADJUSTED_QC"][7, 0] = b"4", b"0"
        raw = float(file["PSAL"][0, 0])
    options = {"grid": GLOBE, "clock": DAYS, "kinds": ("PSAL",), "select": {"N_LEVELS": 0}}
    records = read(path, error_std=0.5, **options)
    assert list(np.flatnonzero(records.fate == Fate.USED)) == [0, 3, 6]
    assert records.value[0] == raw and records.error_std[0] == 0.5 > records.error_std[3]
    lenient = read(path, error_std=0.5, good_flags=("0", 1, 3), **options)
    assert list(np.flatnonzero(lenient.fate == Fate.USED)) == [0, 2, 3, 4, 6, 7]
    assert "1 values have no error" in warnings_of(path, **options)
    with pytest.raises(InputError, match=r"select = { N_LEVELS = 0 }"):
        read(path, grid=GLOBE, clock=DAYS, variable="PSAL")


@pytest.mark.parametrize(("axis", "end"), [("depth", 3000), ("z", -3000)])
def test_argo_s_pressure_becomes_a_depth(read, data, tmp_path, axis, end):
    path = shutil.copyfile(data / ARGO, tmp_path / "a")
    with netCDF4.Dataset(path, "r+") as file:
        file["PRES_ADJUSTED"][0, 0], file["LATITUDE"][0] = 1000, 30
    top = {"variable": "TEMP", "select": {"N_LEVELS": 0}}
    records = read(path, grid=layered(axis, [0, end]), clock=DAYS, **top)
    assert 3000 * records.place[0, 0] == pytest.approx(990.81, abs=0.5)  # UNESCO's table


def test_ioda_s_real_file(read, data):
    grid = Grid(
        (2, 4), (False, True), (), {"lat": np.array([-90.0, 90]), "lon": GLOBE.coordinates["lon"]}
    )
    records = read(data / IODA, grid=grid, clock=Clock(datetime(2018, 4, 14), 1.0, 1.0))
    with netCDF4.Dataset(data / IODA) as file:
        seconds = file["MetaData/dateTime"][:] - 1523664000
        columns = (
            seconds,
            file["ObsValue/virtualTemperature"][:],
            file["ObsError/virtualTemperature"][:],
        )
        good = file["PreQC/virtualTemperature"][:] <= 3
    used = records[records.fate == Fate.USED]
    assert sorted(zip(used.step, used.value, used.error_std, strict=True)) == sorted(
        zip(*(column[good].tolist() for column in columns), strict=True)
    )


@pytest.mark.parametrize("spelling", ["{group}/{name}", "{name}@{group}"])
@pytest.mark.parametrize("time", ["dateTime", "datetime", "time"])
def test_ioda_s_layouts(read, bits, tmp_path, spelling, time):
    dates = np.array([list(f"2024-01-01T0{hour}:00:00Z") for hour in (5, 6, 7)], "S1")
    times = {
        "dateTime": (
            "n",
            1704067200 + 3600 * np.arange(5, 8),
            {"units": "seconds since 1970-01-01T00:00:00Z"},
        ),
        "datetime": ("n letters", dates, {}),
        "time": ("n", [-1.0, 0, 1], {}),
    }
    columns = {
        ("MetaData", "longitude"): [45.0, 45, 90],
        ("MetaData", "latitude"): [15.0, 15, 30],
        ("MetaData", "air_pressure"): [85000.0, 50000, 85000],
        ("MetaData", "height"): [1500.0, 5500, 1500],
        ("ObsValue", "air_temperature"): [280.0, 250, 281],
        ("ObsError", "air_temperature"): [1.0, 2, 3],
        ("PreQC", "air_temperature"): [0, 3, 9],
        ("hofx", "air_temperature"): [0.0, 0, 0],
        ("ObsValue", "eastward_wind"): [5.0, 6, 7],
    }
    named = {spelling.format(group=g, name=n): ("n", v, {}) for (g, n), v in columns.items()}
    named[spelling.format(group="MetaData", name=time)] = times[time]
    path = write(tmp_path / "a", about={"date_time": 2024010106}, **named)
    options = {"grid": layered("plev", [1e5, 1e4]), "clock": HOURS}
    with pytest.raises(InputError, match='variable = "air_temperature"'):
        read(path, **options)
    text = "time,lon,lat,plev,value,error_std,flag\n18000,45,15,85000,280,1,0\n"
    text += "21600,45,15,50000,250,2,0\n25200,90,30,85000,281,3,1"
    assert bits(read(path, variable="air_temperature", **options)) == bits(read(text, **options))
    one = read(path, kinds=("air_temperature",), select={"air_pressure": 50000}, **options)
    assert list(one.value) == [250]


def test_argo_that_xarray_has_saved_again(read, data, tmp_path):
    with xarray.open_dataset(data / ARGO, decode_times=False, mask_and_scale=False) as file:
        kept = file.drop_dims("N_HISTORY").load()
    kept["POSITION_QC"][1] = b"4"
    kept.drop_encoding().to_netcdf(tmp_path / "a")
    options = {"grid": layered("depth", [0, 3000]), "clock": DAYS, "variable": "PSAL"}
    saved, original = read(tmp_path / "a", **options), read(data / ARGO, **options)
    np.testing.assert_array_equal(saved.value, original.value)
    assert set(saved.step[saved.fate != original.fate]) == {np.unique(saved.step)[1]}
