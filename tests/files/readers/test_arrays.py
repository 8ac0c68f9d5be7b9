import contextlib
import fcntl
from datetime import datetime

import h5py
import netCDF4
import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st

from hpcda.errors import InputError
from hpcda.files.readers.datasets import open_dataset
from hpcda.numerics.grid import Grid
from hpcda.observations.records import Clock, Fate
from tests.files.readers.netcdf import GLOBE, HOURS, LAT, LON, SINCE, write

FORMATS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"]


def stations(path, form):
    packing = {"scale_factor": 0.5, "add_offset": 100.0, "_FillValue": -1, "valid_max": 90}
    return write(
        path,
        form,
        t=("obs", [0.0, 0.25, 1, 1, 1, 1], {"units": "days since 2024-1-1 0:0:0"}),
        east=(
            "obs",
            np.float32([90, -45, 1e20, 0, 0, 0]),
            {"units": "degrees_east", "missing_value": 1e20},
        ),
        lat=("obs", [10.0, 25, 10, 10, 10, 10], {}),
        value=("obs", np.int16([2, 4, 6, -1, 91, 8]), packing),
        error_std=("", 2.0, {}),
        qc=("obs", np.int8([0, 0, 0, 0, 0, 1]), {}),
        kind=("obs letters", np.array([list("ship")] * 6, "S1"), {}),
    )


@pytest.mark.filterwarnings("ignore:.*missing_value")
@pytest.mark.parametrize("form", FORMATS)
def test_a_packed_table_equals_its_csv(read, bits, tmp_path, form):
    text = (
        "time,lon,lat,value,flag\n0,90,10,101,0\n21600,315,25,102,0\n86400,,10,103,0\n"
        "86400,0,10,,0\n86400,0,10,,0\n86400,0,10,104,1"
    )
    records = read(stations(tmp_path / "a", form), grid=GLOBE, clock=HOURS, kinds=("ship",))
    assert bits(records) == bits(read(text, grid=GLOBE, clock=HOURS, error_std=2.0))


@given(st.permutations(range(4)), st.sampled_from(FORMATS))
def test_a_gridded_field_in_any_order_of_axes(read, tmp_path_factory, order, form):
    field = np.arange(48.0).reshape(2, 2, 3, 4)
    names = " ".join(np.array(["time", "level", "latitude", "longitude"])[list(order)])
    path = write(
        tmp_path_factory.mktemp("field") / "z.nc",
        form,
        time=("time", [0.0, 6], SINCE),
        level=("level", [850.0, 500], {}),
        latitude=("latitude", LAT[::-1], {}),
        longitude=("longitude", LON - 180, {}),
        z=(names, np.roll(field[:, :, ::-1], 2, axis=-1).transpose(order), {}),
    )
    options = {"grid": GLOBE, "clock": HOURS, "error_std": 1.0}
    records = read(path, select={"level": 500}, **options)
    np.testing.assert_array_equal(records.value, field[:, 1].ravel())
    thinned = read(path, select={"level": 500}, thin=2, **options)
    np.testing.assert_array_equal(thinned.value, field[:, 1, ::2, ::2].ravel())
    with pytest.raises(InputError, match="2 entries along 'level'"):
        read(path, **options)
    with pytest.raises(InputError, match="no level is 700"):
        read(path, select={"level": 700}, **options)


def test_station_series_with_a_variable_for_each_field(read, tmp_path):
    path = write(
        tmp_path / "a.nc",
        time=("time", [0.0, 1], {}),
        x=("station", [2.5, 0], {}),
        u=("station time", [[1.0, 2], [3, 4]], {}),
        temp=("time station", [[5.0, 7], [6, 8]], {}),
    )
    records = read(path, grid=Grid((8,), (True,), ("u", "T")), fields={"temp": "T"}, error_std=1.0)
    assert list(records.value) == [3, 1, 7, 5, 4, 2, 8, 6]


@pytest.mark.parametrize("calendar", ["standard", "proleptic_gregorian"])
@pytest.mark.parametrize(
    "units",
    [
        "hours since 1-1-1 00:00:0.0",
        "days since 1500-03-01",
        "seconds since 1992-10-8 15:15:42 -06:00",
    ],
)
def test_times_agree_with_the_reference_library(read, tmp_path, units, calendar):
    time = netCDF4.date2num([datetime(2024, 1, 3, 6)], units, calendar).astype(float)
    attributes = {"units": units, "calendar": calendar}
    path = write(tmp_path / "a", time=("n", time, attributes), x=("n", [1], {}), v=("n", [1], {}))
    assert list(read(path, clock=HOURS, error_std=1.0).step) == [54]


def test_a_time_s_calendar_and_its_parts_are_passed_on(read, tmp_path):
    row = {"x": ("n", [1], {}), "v": ("n", [1], {})}
    since = {"units": "days since 2023-12-01", "calendar": "360_day"}
    path = write(tmp_path / "a", time=("n", [31], since), **row)
    assert list(read(path, clock=HOURS, error_std=1.0).step) == [24]
    parts = {"year": 2024, "month": 1, "day": 2, "hour": 6}
    write(path, **{name: ("n", [part], {}) for name, part in parts.items()}, **row)
    assert list(read(path, clock=HOURS, error_std=1.0).step) == [30]


def test_plain_hdf5_tables_and_fields(read, bits, tmp_path):
    with h5py.File(tmp_path / "compound", "w") as file:
        columns = [("Time", "f8"), ("Index", ">i4"), ("Value", "f4")]
        file["run/obs"] = np.array([(t, i, 8 * t + i) for t in (0, 1) for i in range(8)], columns)
    with h5py.File(tmp_path / "field", "w", userblock_size=512) as file:
        file["time"], file["height"] = [0, 1], np.arange(16.0).reshape(2, 8)
    first, second = (read(tmp_path / name, error_std=1.0) for name in ("compound", "field"))
    assert bits(first) == bits(second) and list(first.value) == list(range(16))


def test_xarray_s_missing_time_is_missing(read, tmp_path):
    times = ("n", np.array([2, np.iinfo(np.int64).min]), SINCE)
    path = write(tmp_path / "a", time=times, x=("n", [1, 2], {}), v=("n", [1, 2], {}))
    assert list(read(path, clock=HOURS, error_std=1.0).fate) == [Fate.USED, Fate.MISSING]
    with pytest.raises(InputError, match="thin needs a gridded field"):
        read(path, clock=HOURS, error_std=1.0, thin=2)


def test_a_huge_field_is_refused_unread(read, tmp_path):
    with h5py.File(tmp_path / "a", "w") as file:
        for name in ("time", "index", "value"):
            file.create_dataset(name, (10**11,), "f8", chunks=(1024,))
    with pytest.raises(InputError, match="over the limit"):
        read(tmp_path / "a", error_std=1.0)


@pytest.mark.filterwarnings("ignore:.*missing_value")
@pytest.mark.parametrize("form", FORMATS)
def test_a_file_cut_short_is_refused(read, tmp_path, form):
    whole = stations(tmp_path / "a", form).read_bytes()
    for length in np.linspace(4, len(whole) - 8, 15).astype(int):
        with pytest.raises(InputError):
            read(whole[:length], grid=GLOBE, clock=HOURS)


@pytest.mark.filterwarnings("ignore:.*missing_value")
def test_flipped_bytes_give_no_traceback(read, tmp_path):
    whole = stations(tmp_path / "a", FORMATS[0]).read_bytes()
    random = np.random.default_rng(1)
    for _ in range(150):
        damaged = bytearray(whole)
        damaged[random.integers(len(whole))] ^= 1 << random.integers(8)
        with contextlib.suppress(InputError):
            records = read(bytes(damaged), grid=GLOBE, clock=HOURS)
            assert np.isfinite(records.value[records.fate == Fate.USED]).all()


def test_era5(read, data):
    path = data / "era5_z500_members.nc"
    band = {"lat": np.arange(21.0, 76, 3), "lon": np.arange(0.0, 360, 3)}
    grid, clock = Grid((19, 120), (False, True), (), band), Clock(datetime(2017, 1, 1), 1, 1800)
    records = read(path, grid=grid, clock=clock, select={"member": 3}, scale=0.1, error_std=10.0)
    used = records[records.fate == Fate.USED]
    with netCDF4.Dataset(path) as file:
        expected = file["z"][:, 3, 23:4:-1].astype(float) * 0.1
    np.testing.assert_array_equal(used.value, expected.ravel())
    assert set(used.step) == {0, 24, 48, 72}


@pytest.mark.parametrize("engine", ["netcdf4", "h5netcdf"])
def test_a_file_that_xarray_has_open_is_read(read, tmp_path, engine):
    path = write(tmp_path / "a", time=("n", [1], {}), x=("n", [1], {}), v=("n", [7.0], {}))
    with xarray.open_dataset(path, engine=engine) as held:
        assert list(read(path, error_std=1.0).value) == [7] == list(held.v.values)


def test_no_lock_is_taken_and_no_name_is_an_address(read, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for form in (FORMATS[0], "NETCDF4"):
        path = write(
            tmp_path / "a", form, time=("n", [1.0], {}), x=("n", [1.0], {}), v=("n", [7.0], {})
        )
        (tmp_path / "file:").mkdir(exist_ok=True)
        path = path.rename("file:/a#mode=zarr")
        with path.open("rb") as held:
            fcntl.flock(held, fcntl.LOCK_EX)
            assert list(read(path, error_std=1.0).value) == [7]


@pytest.mark.parametrize("form", FORMATS[:3])
@pytest.mark.parametrize("types", [["f8"], ["i2"], ["i2", "f8"]])
def test_a_classic_file_that_lacks_its_last_byte_is_refused(tmp_path, form, types):
    with netCDF4.Dataset(tmp_path / "a", "w", format=form) as file:
        file.history = "a long header " * 500
        file.createDimension("n", None)
        for name in types:
            file.createVariable(name, name, ("n",))[:] = [1, 2, 3, 4]
    with open_dataset(tmp_path / "a") as variables:
        assert list(variables[types[-1]].read()) == [1, 2, 3, 4]
    (tmp_path / "a").write_bytes((tmp_path / "a").read_bytes()[:-1])
    with pytest.raises(InputError, match="cut short"), open_dataset(tmp_path / "a"):
        pass


@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (
            np.int16([3, -32767]),
            {"scale_factor": np.float32(0.1)},
            [3 * float(np.float32(0.1)), np.nan],
        ),
        (np.int8([-2, -1]), {"_Unsigned": "true", "_FillValue": -1}, [254, np.nan]),
        (np.int8([-9, -2]), {"_Unsigned": "true", "valid_max": np.int8(-6)}, [247, np.nan]),
        (np.int16([5, 9]), {"scale_factor": -2.0, "valid_range": np.int16([0, 8])}, [-10, np.nan]),
        (np.int16([5, 9]), {"add_offset": 100.0, "valid_max": 106.0}, [105, np.nan]),
        (np.float32([1, -999.9]), {"missing_value": "-999.9"}, [1, np.nan]),
        (np.float32([1, 9.96921e36]), {}, [1, np.nan]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*(missing_value|valid_)")
def test_packing_and_masks(tmp_path, stored, attributes, expected):
    with open_dataset(write(tmp_path / "a", v=("n", stored, attributes))) as variables:
        np.testing.assert_array_equal(variables["v"].read(), expected)


@pytest.mark.parametrize(
    "form", ["degrees_{}", "degree_{}", "degree{}", "degrees{}", "deg{}", "°{}"]
)
@pytest.mark.parametrize("words", [("N", "E"), ("north", "east")])
def test_units_mark_longitude_and_latitude(read, tmp_path, form, words):
    north, east = ({"units": form.format(word)} for word in words)
    path = write(
        tmp_path / "a",
        time=("n", [1.0], SINCE),
        wind=("n", [7.0], {"units": "degrees"}),
        phi=("n", [15.0], north),
        lam=("n", [135.0], east),
    )
    assert read(path, grid=GLOBE, clock=HOURS, error_std=1.0).place.tolist() == [[0.5, 1.5]]


def test_select_tells_long_numbers_apart_and_takes_single_precision(read, tmp_path):
    path = write(
        tmp_path / "a",
        time=("n", [1, 1], {}),
        x=("n", [1, 2], {}),
        value=("n", [5, 6], {}),
        kind=("n", [12345678, 12345679], {}),
        depth=("n", np.float32([9.8, 20.1]), {}),
    )
    assert list(read(path, error_std=1.0, kinds=("12345679",)).value) == [6]
    assert list(read(path, error_std=1.0, select={"depth": 9.8}).value) == [5]
