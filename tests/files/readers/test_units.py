from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest

from hpcda.errors import InputError
from hpcda.files.readers import read_observations
from hpcda.models.base import grid_of
from hpcda.models.channel import Channel
from hpcda.numerics.grid import Grid
from hpcda.observations.records import Clock, Fate
from hpcda.settings.tables import ObservationSettings
from tests.files.readers.netcdf import GLOBE, HOURS, SINCE, layered, warnings_of, write

RING, STEPS = Grid((8,), (True,)), Clock(0.0, 1.0)
PASCALS = [100000, 85000, 50000, 10000, 1000]


def both(tmp_path, **columns):
    """One row as text and as netCDF. Each column is a number and its unit."""
    columns = {"time": (1, "")} | columns
    header = ",".join(f"{name} ({unit})" if unit else name for name, (_, unit) in columns.items())
    (tmp_path / "a.csv").write_text(f"{header}\n{','.join(str(v) for v, _ in columns.values())}\n")
    arrays = {name: ("n", [float(v)], {"units": unit}) for name, (v, unit) in columns.items()}
    return tmp_path / "a.csv", write(tmp_path / "a.nc", **arrays)


@pytest.mark.parametrize(
    ("theirs", "ours", "value", "error"),
    [
        ("degC", "K", 283.15, 2),
        ("deg C", "kelvin", 283.15, 2),
        ("K", "°C", -263.15, 2),
        ("F", "C", -110 / 9, 10 / 9),
        ("mb", "Pa", 1000, 200),
        ("dbar", "hPa", 1000, 200),
        ("km", "m", 1e4, 2000),
        ("knots", "ms-1", 18520 / 3600, 3704 / 3600),
        ("g/kg", "kg kg-1", 0.01, 0.002),
        ("m**2 s**-2", "gpm", 10 / 9.80665, 2 / 9.80665),
        ("m", "m² s⁻²", 98.0665, 19.6133),
        ("degC", "1", 10, 2),
        ("", "K", 10, 2),
    ],
)
def test_values_are_converted_and_errors_only_scaled(read, tmp_path, theirs, ours, value, error):
    for spread in ({"error_std": (2, "")}, {"error_std": (2, theirs)}, {"error_variance": (4, "")}):
        for path in both(tmp_path, x=(0, ""), value=(10, theirs), truth=(10, ""), **spread):
            records = read(path, grid=replace(RING, units=ours))
            found = [records.value[0], records.truth[0], records.error_std[0]]
            assert found == pytest.approx([value, value, error], rel=1e-12)


def test_errors_in_units_of_their_own(read, tmp_path):
    for spread in ({"error_std": (50, "cm")}, {"error_variance": (2500, "cm2")}):
        for path in both(tmp_path, x=(0, ""), value=(10, "m"), **spread):
            assert read(path).error_std[0] == pytest.approx(0.5)


def test_units_that_do_not_convert(read, tmp_path):
    options = {"grid": replace(RING, units="m"), "clock": STEPS, "error_std": 1.0}
    for path in both(tmp_path, x=(0, ""), value=(10, "K")):
        with pytest.raises(InputError, match=r"'value' is in 'K'.*units = "):
            read(path, **options)
        assert read(path, units={"value": "m"}, **options).value[0] == 10
        assert read(path, units={"value": "km"}, **options).value[0] == 10000
        with pytest.raises(InputError, match="Did you mean 'value'"):
            read(path, units={"valeu": "m"}, **options)
    for path in both(tmp_path, x=(0, ""), value=(10, "animals")):
        assert "is not known" in warnings_of(path, **options)


def test_each_column_of_a_wide_table_has_its_units(read):
    grid = Grid((8,), (True,), ("u", "T"), units="m/s", field_units={"T": "K"})
    text = "time,x,u (cm/s),temp (degC)\n0,0,50,1"
    options = {"grid": grid, "error_std": 1.0, "fields": {"temp": "T"}}
    assert list(read(text, **options).value) == [0.5, 274.15]
    assert list(read(text, units={"T": "K"}, **options).value) == [0.5, 1]
    assert list(read(text, units={"temp": "K"}, **options).value) == [0.5, 1]


def test_an_operator_s_values_are_not_converted(save):
    path, grid = save("time,x,value (km)\n1,0,9\n"), replace(RING, units="m")
    for operator, value in (("abs", 9000), ("square", 9)):
        options = ObservationSettings(error_std=0.1, operator=operator)
        assert read_observations([path], options, grid, STEPS).value[0] == value


def test_era5_s_geopotential_is_the_channel_s_height(read, data):
    path = data / "era5_z500_members.nc"
    model, clock = Channel(path), Clock(datetime(2017, 1, 1), 1800, 1800)
    options = {"grid": grid_of(model), "clock": clock, "error_std": 10.0}
    options["select"] = {"member": 0, "time": 0}
    heights = model.initial(np.zeros(model.shape)).ravel()
    for scale, tolerance in ((1.0, 1e-15), (0.10197, 2e-5)):
        records = read(path, scale=scale, **options)
        used = records[records.fate == Fate.USED]
        np.testing.assert_allclose(used.value, heights, tolerance)
        assert set(used.error_std) == {10} and not warnings_of(path, scale=scale, **options)
    assert "in place of the conversion" in warnings_of(path, scale=2.0, **options)


def test_hectopascals_never_land_as_pascals(read, tmp_path):
    level = {"units": "hPa", "standard_name": "air_pressure"}
    row = {"time": ("n", [1.0], SINCE), "lat": ("n", [10.0], {}), "lon": ("n", [0.0], {})}
    path = write(tmp_path / "a", value=("n", [1.0], {}), level=("n", [850.0], level), **row)
    options = {"clock": HOURS, "error_std": 1.0}
    for axis in ("pressure", "level", "lev"):
        assert read(path, grid=layered(axis, PASCALS, "Pa"), **options).place[0, 0] == 1
        with pytest.raises(InputError, match=f"coordinate_units = {{'{axis}': 'Pa'}}"):
            read(path, grid=layered(axis, PASCALS), **options)
    grid = layered("pressure", [1000, 850, 10])
    assert read(path, grid=grid, **options).place[0, 0] == 1
    assert "taken to be so too" in warnings_of(path, grid, **options)
    text = "time,lon,lat,pressure (Pa),value\n0,0,10,85000,1\n0,0,10,850,1"
    with pytest.raises(InputError, match="reaches 85000 Pa"):
        read(text, grid=grid, **options)
    assert read(text, grid=grid, units={"pressure": ""}, **options).place[1, 0] == 1


@pytest.mark.parametrize(
    ("end", "unit", "given"), [(10, "", (5, "km")), (10, "km", (5000, "m")), (1e4, "m", (5, "km"))]
)
@pytest.mark.parametrize("axis", ["x", "z"])
def test_a_length_lands_alike_from_either_format(read, tmp_path, axis, end, unit, given):
    grid = Grid((21,), (False,), (), {axis: np.linspace(0, end, 21)}, {axis: unit})
    for path in both(tmp_path, **{axis: given}, value=(1, "")):
        assert read(path, grid=grid, error_std=1.0).place[0, 0] == 10


def test_a_length_needs_a_coordinate_that_it_can_be_on(read, tmp_path):
    metres = Grid((21,), (False,), (), {"x": np.linspace(0, 1e4, 21)})
    for path in both(tmp_path, x=(5, "km"), value=(1, "")):
        for grid, message in ((RING, "no coordinate named x"), (metres, "reaches 5 km")):
            with pytest.raises(InputError, match=message):
                read(path, grid=grid, error_std=1.0)
        assert read(path, error_std=1.0, units={"x": "points"}).place[0, 0] == 5
        assert read(path, grid=metres, error_std=1.0, units={"x": "1"}).place[0, 0] == 0.01


def test_a_coordinate_named_z(read, tmp_path):
    column = Grid((21,), (False,), (), {"z": np.linspace(0, 200, 21)})
    for grid in (column, layered("z", np.linspace(0, 200, 21))):
        for path in both(tmp_path, z=(10, ""), lon=(0, ""), lat=(10, ""), value=(1, "")):
            assert read(path, grid=grid, error_std=1.0).place[0, 0] == 1
            assert read(path, grid=grid, error_std=1.0, units={"z": "points"}).place[0, 0] == 10
            assert '"points"' in warnings_of(path, grid, STEPS, error_std=1.0)
    box = Grid((21,) * 3, (False,) * 3, (), dict.fromkeys("zyx", np.linspace(0, 200, 21)))
    assert read("time,x,y,z,value\n0,1,2,3,1", grid=box, error_std=1.0).place.tolist() == [
        [3, 2, 1]
    ]


def test_degrees_west_and_radians(read, tmp_path):
    for lon in ((90, "degrees_west"), (1.5 * np.pi, "rad")):
        for path in both(tmp_path, lon=lon, lat=(20, "degrees"), value=(1, "")):
            assert read(path, grid=GLOBE, error_std=1.0).place.tolist() == [[1, 3]]
