"""Kinds, the columns for `observe`, ready-made H(x) and timeless rows in netCDF, IODA and DART."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

from hpcda.errors import InputError
from hpcda.observations.records import COLUMN, KIND, KIND_NAME, READY_MADE, Fate
from hpcda.space.template import templated
from tests.files.readers.netcdf import GLOBE, HOURS, SINCE, write
from tests.files.readers.test_templates import in_file_order

SEEN = {"observe": "f.py:f"}
HX = np.arange(12.0).reshape(4, 3)  # members, observations
TABLE = {"x": ("obs", [1.0, 2, 3], {}), "value": ("obs", [5.0, 6, 7], {})}
ARGO, IODA = "more/argo_2900313_prof.nc", "more/ioda_sfc_tv_obs_2018041500.nc4"


def globe(axis="depth", levels=(5.0, 500, 2500), unit="m", **variables):
    """Each variable is given by its attributes."""
    coordinates = {axis: (axis, list(levels), {"units": unit})}
    coordinates |= {"lat": np.arange(-80.0, 90, 20), "lon": np.arange(0.0, 360, 30)}
    arrays = {n: (list(coordinates), np.ones((3, 9, 12)), own) for n, own in variables.items()}
    return templated(xr.Dataset(arrays, coordinates))


AIR = globe("pressure", (1e5, 5e4, 1e4), "Pa", T={}, u={})


def rows_of(records):
    return {k.removeprefix(COLUMN): v for k, v in records.details.items() if COLUMN in k}


@pytest.mark.parametrize(
    "hx",
    [
        {"hx": ("member obs", HX, {})},
        {"HX": ("obs ens", HX.T, {})},
        {f"hx_{n}": ("obs", HX[at], {}) for at, n in ((3, 10), (0, 1), (2, 9), (1, 2))},
    ],
)
def test_netcdf_gives_hx_in_the_members_order(reading, bits, tmp_path, hx):
    path, asked = write(tmp_path / "a", **TABLE, **hx), {"error_std": 1, "timeless": True}
    found = reading(path, members=4, **asked)
    np.testing.assert_array_equal(found.records.details[READY_MADE], HX.T)
    assert "H(x) of 4 members" in found.files[0].columns
    with xr.open_dataset(path) as dataset:
        assert bits(reading(dataset, members=4, **asked).records) == bits(found.records)
    with pytest.raises(InputError, match="for 4 members, and the ensemble has 3"):
        reading(path, members=3, **asked)
    assert "ignored" in reading(path, **asked).warnings[0]
    assert not reading(path, members=3, ready_made=False, **asked).records.details


def test_hx_is_no_quantity_and_a_fill_in_it_is_a_fate(reading, tmp_path):
    gaps = np.where([[0, 1, 0], [0, 1, 0], [0, 1, 1], [0, 1, 0]], -1.0, HX)
    given = {"x": TABLE["x"], "speed": TABLE["value"]}
    path = write(tmp_path / "a", **given, hx=("member obs", gaps, {"_FillValue": -1.0}))
    fates = reading(path, members=4, error_std=1, timeless=True).records.fate
    assert fates.tolist() == [Fate.USED, Fate.MISSING, Fate.MISSING]
    path = write(tmp_path / "b", **given, hx=("member other", HX, {}))
    with pytest.raises(InputError, match="'hx' must have the dimensions of 'speed'"):
        reading(path, members=4, error_std=1, timeless=True)


def test_netcdf_kinds_take_their_tables_and_rows_has_every_variable(reading, tmp_path):
    path = write(
        tmp_path / "a",
        **TABLE,
        time=("obs", [1, 1, 2], SINCE),
        kind=("obs", [7, 8, 8], {"flag_values": [7, 8], "flag_meanings": "buoy radar"}),
        channel=("obs", [3, 4, 5], {}),
        site=("obs", ["a", "b", "Ås"], {}),
        kernel=("obs layer", HX.T, {}),
        unrelated=("layer", np.ones(4), {}),
    )
    tables = {"radar": SEEN | {"error_std": 3}, "buoy": {"error_std": 2}}
    found = reading(path, by_kind=tables, timeless=True).records
    assert found.details[KIND].tolist() == [2, 1, 1] and found.error_std.tolist() == [2, 3, 3]
    rows = rows_of(found)
    kernel = [f"kernel_{n}" for n in (1, 2, 3, 4)]
    assert rows.keys() == {"x", "value", "time", "kind", "channel", "site", *kernel}
    assert rows["channel"].dtype == np.int64 and rows["site"][2].decode() == "Ås"
    assert rows["time"][2] == np.datetime64("2024-01-01T02") and rows["kind"][0] == b"buoy"
    np.testing.assert_array_equal([rows[name] for name in kernel], HX)
    by_number = reading(path, by_kind={"8": {"error_std": 3}}, error_std=1, timeless=True)
    assert by_number.records.error_std.tolist() == [1, 3, 3]


def test_a_variable_s_name_is_its_kind(reading, tmp_path):
    place = {name: ("obs", [10.0, 20], {}) for name in ("lon", "lat")}
    values = {"T": ("obs", [1.0, 2], {}), "speed": ("obs", [3.0, 4], {})}
    path = write(tmp_path / "a", **place, **values, pressure=("obs", [6e4, 7e4], {"units": "Pa"}))
    tables = {"T": {"error_std": 2}, "speed": SEEN | {"error_std": 3}}
    found = in_file_order(reading(path, grid=AIR, by_kind=tables, timeless=True))
    assert found.value.tolist() == [1, 2, 3, 4] and found.error_std.tolist() == [2, 2, 3, 3]
    assert found.place[:, 2].tolist() == [6e4, 7e4] * 2
    with pytest.raises(InputError, match="'T' has no error"):
        reading(path, grid=AIR, by_kind={"speed": tables["speed"]}, timeless=True)


@pytest.mark.parametrize("group", ["hofx0_{}", "hofx_{}", "HofX_{}", "hofx", "hofx0"])
def test_ioda_s_hofx_groups_are_the_members(reading, data, tmp_path, group):
    with netCDF4.Dataset(data / IODA) as file:
        variables = {
            f"{name}/{leaf}": ("Location", np.array(array[:].tolist()), {})
            for name in ("MetaData", "ObsValue", "ObsError", "ObsType", "GsiHofX")
            for leaf, array in file[name].variables.items()
        }
    station, hx = (
        variables["MetaData/stationIdentification"][1][0],
        np.arange(429.0).reshape(11, 39),
    )
    arrays = {group.format(n + 1): hx[n] for n in range(11)} if "{" in group else {group: hx}
    for name, values in (arrays | {"hofx1_1": -hx[0], "hofx_y_mean_xb0": -hx[0]}).items():
        dimensions = "Location" if values.ndim == 1 else "Member Location"
        variables[f"{name}/virtualTemperature"] = (dimensions, values, {})
    path = write(tmp_path / "a", **variables)
    asked = {"grid": AIR, "timeless": True, "by_kind": {"virtualTemperature": SEEN}}
    found = in_file_order(reading(path, members=11, **asked))
    np.testing.assert_array_equal(found.details[READY_MADE], hx.T)
    assert (found.details[KIND] == 1).all() and Fate.USED in found.fate
    rows = rows_of(found)
    assert {"GsiHofX", "ObsType", "stationElevation", "pressure", "time"} <= rows.keys()
    assert rows["stationIdentification"][0].decode() == station.strip()
    with pytest.raises(InputError, match="for 11 members, and the ensemble has 10"):
        reading(path, members=10, **asked)


def test_ioda_s_radiances_have_a_row_for_each_channel(reading, tmp_path):
    both, values = "Location Channel", HX[:2] + 200
    variables = {f"MetaData/{n}": ("Location", [10.0, 20], {}) for n in ("longitude", "latitude")}
    variables["Channel"] = ("Channel", [4, 7, 9], {})
    for group, array in {"ObsValue": values, "hofx_1": values + 1, "hofx_2": values + 2}.items():
        variables[f"{group}/brightnessTemperature"] = (both, array, {})
    variables["ObsValue/other"] = (both, values, {})
    path, asked = write(tmp_path / "a", **variables), {"grid": AIR, "timeless": True}
    found = reading(path, members=2, error_std=1, **asked).records
    assert found.fate.tolist() == [Fate.USED] * 6
    np.testing.assert_array_equal(found.details[READY_MADE], found.value[:, None] + [1, 2])
    found = reading(path, error_std=1, by_kind={"brightnessTemperature": SEEN}, **asked).records
    assert rows_of(found)["Channel"].tolist() == [4, 7, 9] * 2


def test_dart_s_prior_copies_are_the_members(reading, data):
    path, asked = data / "dart/obs_seq.final.ascii.small", {"grid": AIR, "timeless": True}
    found = in_file_order(reading(path, members=80, by_kind={"ACARS_TEMPERATURE": SEEN}, **asked))
    hx, rows = found.details[READY_MADE], rows_of(found)
    assert found.fate.tolist() == [Fate.USED] * 9 + [Fate.FLAGGED] and rows["Data QC"][9] > 3
    assert hx[0, :2].tolist() == [231.30472501591001, 231.56287396531499]
    np.testing.assert_allclose(hx.mean(axis=1), rows["prior ensemble mean"], rtol=1e-12)
    np.testing.assert_allclose(hx.std(axis=1, ddof=1), rows["prior ensemble spread"], rtol=1e-9)
    assert (found.details[KIND] == (found.details[KIND_NAME] == b"ACARS_TEMPERATURE")).all()
    assert (rows["level"][0], rows["vertical"][0]) == (23950, b"pressure")
    with pytest.raises(InputError, match="for 80 members, and the ensemble has 20"):
        reading(path, members=20, **asked)
    failed = path.read_text().replace("231.30472501591001", "-888888.0")
    assert in_file_order(reading(failed, members=80, **asked)).fate[0] == Fate.MISSING


def test_dart_s_metadata_reaches_observe(reading, data):
    kind = "GPSRO_REFRACTIVITY"
    asked = {"grid": AIR, "timeless": True, "kinds": (kind,), "by_kind": {kind: SEEN}}
    found = reading(data / "dart/obs_seq.final.ascii.medium", members=5, **asked).records
    assert READY_MADE not in found.details and Fate.USED in found.fate
    assert all(words.startswith(b"gpsroref") for words in rows_of(found)["metadata"])


@pytest.mark.parametrize(
    "variables",
    [
        {"temp": {"units": "degC"}, "salt": {"units": "1e-3"}},
        {"thetao": {"units": "degrees_C"}, "so": {"units": "psu"}},
        {"a": {"standard_name": "sea_water_temperature"}, "SALINITY": {}},
    ],
)
def test_argo_finds_an_ocean_s_variables_and_takes_their_errors(reading, bits, data, variables):
    (warm, salty), grid = variables, globe(**variables)
    asked = {"grid": grid, "timeless": True, "by_kind": {warm: {"error_std": 0.5}}}
    read = reading(data / ARGO, **asked)
    found = read.records[read.records.fate == Fate.USED]
    assert ["potential" in warning for warning in read.warnings] == [True] * (warm == "thetao")
    with xr.open_dataset(data / ARGO) as file:
        assert bits(reading(file, **asked).records) == bits(read.records)
        for field, (name, error) in enumerate({"TEMP": 0.5, "PSAL": 0.005}.items()):
            good = file[f"{name}_ADJUSTED"].values[file[f"{name}_ADJUSTED_QC"].values == b"1"]
            assert sorted(found.value[found.field == field]) == sorted(good)
            np.testing.assert_allclose(found.error_std[found.field == field], error, rtol=1e-6)
    with pytest.raises(InputError, match=f"PSAL could be of '{salty}' or of 'sal'"):
        reading(data / ARGO, grid=globe(**variables, sal={}), timeless=True)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_a_decoded_dataset_is_read_as_its_file(reading, bits, tmp_path, calendar):
    packing = {"scale_factor": 0.5, "add_offset": 280.0, "valid_range": np.int16([0, 100])}
    path = write(
        tmp_path / "a",
        time=("time", [0, 36], SINCE | {"calendar": calendar}),
        station=("site", ["a", "b"], {}),
        east=("site", [10.0, 100], {"units": "degrees_east"}),
        north=("site", [15.0, 25], {"units": "degrees_north"}),
        air=("time site", np.int16([[100, 101], [-5, 3]]), packing | {"_FillValue": np.int16(-5)}),
    )
    asked = {"grid": GLOBE, "clock": HOURS, "error_std": 1, "select": {"station": "b"}}
    for changes in ({}, {"select": {}}):
        with xr.open_dataset(path) as dataset:
            found = reading(dataset, **asked | changes)
        assert bits(found.records) == bits(reading(path, **asked | changes).records)
    assert in_file_order(found).fate.tolist() == [Fate.USED, *[Fate.MISSING] * 2, Fate.USED]
