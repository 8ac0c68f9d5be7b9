"""Observations of a template's variables, and of a `shape` with absent cells."""

from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest
import xarray as xr

from hpcda.errors import InputError
from hpcda.numerics.grid import Grid
from hpcda.observations.network import Network
from hpcda.observations.records import Clock, Fate
from hpcda.space.rectangle import rectangular
from hpcda.space.state import Space
from hpcda.space.template import templated
from tests.states import EAST, NORTH, Ocean

OCEAN = templated(Ocean().template)
NAN = np.nan


def globe(level=None, values=(), **attributes):
    """`temp` on a 10° globe, with these levels if they are named."""
    coordinates = {level: (level, np.array(values, float), attributes)} if level else {}
    coordinates["lat"] = ("lat", np.arange(-85.0, 90, 10), NORTH)
    coordinates["lon"] = ("lon", np.arange(0.0, 360, 10), EAST)
    zeros = np.zeros([len(one[1]) for one in coordinates.values()])
    variables = {"temp": (tuple(coordinates), zeros, {"units": "K"})}
    return templated(xr.Dataset(variables, coordinates))


def in_file_order(reading):
    return reading.records[np.argsort(reading.origins.number)]


def test_each_row_gets_its_variable_place_and_fate(reading):
    rows = {
        "temp,-30,10,0,1": (0, [330, 10, 0], Fate.USED),
        "ssh,200.1,10,,2": (2, [200.1, 10, NAN], Fate.USED),
        "ssh,-159.9,10,,2": (2, [200.1, 10, NAN], Fate.DUPLICATE),
        "ssh,10,10,900,3": (2, [10, 10, NAN], Fate.USED),
        "u,359.99999,0,50,4": (1, [359.99999, 0, 50], Fate.USED),
        "u,0,0,50,4": (1, [359.99999, 0, 50], Fate.DUPLICATE),
        "temp,10,10,,5": (0, [10, 10, NAN], Fate.MISSING),
        "temp,90,20,5,6": (0, [90, 20, 5], Fate.OFF_GRID),  # on land
        "temp,150,0,180,7": (0, [150, 0, 180], Fate.OFF_GRID),  # under the shelf
        "temp,10,10,400,8": (0, [10, 10, 400], Fate.OFF_GRID),
        "ssh,10,91,,9": (2, [10, 91, NAN], Fate.OFF_GRID),
    }
    text = "time,field,lon,lat,depth,value\n" + "".join(f"1,{row}\n" for row in rows)
    found = in_file_order(reading(text, grid=OCEAN, error_std=1))
    field, place, fate = zip(*rows.values(), strict=True)
    assert found.field.tolist() == list(field) and found.fate.tolist() == list(fate)
    np.testing.assert_allclose(found.place, place, atol=1e-9)


def test_a_wide_table_with_other_names_and_units_reads_like_a_plain_one(read):
    plain = "time,kind,lon,lat,depth,value\n1,temp,10,5,50,20\n1,ssh,10,5,,0.25\n"
    wide = "time,Longitude,Latitude,DEPH (km),T (K),ssh [cm]\n1,370,5,0.05,293.15,25\n"
    first = read(plain, grid=OCEAN, error_std=1)
    second = read(wide, grid=OCEAN, error_std=1, fields={"T": "temp"})
    for name in ("field", "place", "value", "fate"):
        np.testing.assert_allclose(getattr(second, name), getattr(first, name), atol=1e-12)


@pytest.mark.parametrize(
    ("space", "heading", "given", "level"),
    [
        (
            globe(level="z_t", values=[500, 1500], units="centimeters", positive="down"),
            "depth (m)",
            7,
            700,
        ),
        (
            globe(level="z_t", values=[500, 1500], units="centimeters", positive="down"),
            "z_t",
            700,
            700,
        ),
        (globe(level="zt", values=[-90, -10], units="m", positive="up"), "depth", 30, -30),
        (globe(level="zt", values=[-90, -10], units="m", positive="up"), "zt", -30, -30),
        (globe(level="level", values=[850, 500], units="millibars"), "pressure (Pa)", 7e4, 700),
        (globe(level="z", values=[0, 10], units="m"), "z", 1, 1),
        (globe(level="bottom_top", values=[0, 1, 2]), "level", 1.5, 1.5),
    ],
)
def test_levels_come_in_the_coordinates_unit_and_sign(reading, space, heading, given, level):
    found = reading(
        f"time,kind,lon,lat,{heading},value\n1,buoy,3,4,{given},1\n", grid=space, error_std=1
    )
    assert found.records.fate.tolist() == [Fate.USED] and not found.warnings
    np.testing.assert_allclose(found.records.place, [[3, 4, level]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("field,lon,lat,value\n1,temp,1,1,1", "'temp' has levels, and nothing is named 'depth'"),
        ("field,lon,lat,depth (hPa),value\n1,temp,1,1,1,1", "'depth' is in 'hPa'"),
        ("field,x,y,value\n1,ssh,1,1,1", "'ssh' have no place: nothing is named lon"),
        ("field,lon,lat,value\n1,shh,1,1,1", "line 2: the model has no field 'shh'.*ssh"),
        ("lon,lat,value\n1,1,1,1", "Add a column named field"),
        ("lon,lat,ssh (K)\n1,1,1,1", "'ssh' is in 'K'"),
    ],
)
def test_what_cannot_be_placed_is_refused_by_name(read, text, message):
    with pytest.raises(InputError, match=message):
        read(f"time,{text}\n", grid=OCEAN, error_std=1)


def test_doubtful_levels_draw_a_warning(reading):
    space = globe(level="z_t", values=[500, 1500], units="cm", positive="down")
    (warning,) = reading("time,lon,lat,depth,value\n1,3,4,7,1\n", grid=space, error_std=1).warnings
    assert "taken to be in cm" in warning
    profile = "time,lon,lat,depth,ssh\n1,3,4,7,1\n1,3,4,70,2\n"
    (warning,) = reading(profile, grid=OCEAN, error_std=1).warnings
    assert "'ssh' has no levels" in warning


def test_x_and_y_come_in_the_templates_unit(read):
    axes = {name: (name, np.arange(5.0), {"units": "km"}) for name in "yx"}
    space = templated(xr.Dataset({"h": (("y", "x"), np.zeros((5, 5)))}, axes))
    found = read("time,x (m),y,value\n1,1500,2,1\n1,9000,2,2\n", grid=space, error_std=1)
    assert found.fate.tolist() == [Fate.USED, Fate.OFF_GRID]
    np.testing.assert_allclose(found.place, [[1.5, 2, NAN], [9, 2, NAN]])


def test_the_template_read_as_a_gridded_file_observes_itself(read, tmp_path):
    template = Ocean().template
    template.expand_dims(time=[1.0]).to_netcdf(tmp_path / "all.nc", engine="netcdf4")
    found = read(tmp_path / "all.nc", grid=OCEAN, error_std=1)
    found = found[found.fate == Fate.USED]
    member = np.concatenate(
        [one.pack(template[one.name].values[None]) for one in OCEAN.variables], axis=1
    )
    network = Network(OCEAN, found.place, found.field)
    assert len(found) == OCEAN.state_size and network.distinct_points
    np.testing.assert_array_equal(network.sample(member)[0], found.value)


def test_argo_and_ioda_and_dart_files_land_where_they_do_on_a_shape(read, data):
    lat, lon = np.arange(-85.0, 90, 10), np.arange(0.0, 360, 10)
    clock = Clock(datetime(2000, 1, 1), 1.0, 86400.0)
    files = [
        ("more/argo_2900313_prof.nc", "TEMP", "depth", [0, 500, 3000], "m"),
        ("more/ioda_sfc_tv_obs_2018041500.nc4", None, None, (), ""),
        ("dart/obs_seq.final.ascii.small", "ACARS_TEMPERATURE", "plev", [1100, 500, 10], "hPa"),
    ]
    for path, kind, level, values, unit in files:
        space = globe(level=level, values=values, units=unit)
        axes = ({level: np.array(values, float)} if level else {}) | {"lat": lat, "lon": lon}
        shape, wraps = tuple(map(len, axes.values())), tuple(name == "lon" for name in axes)
        grid = Grid(shape, wraps, ("temp",), axes, {level: unit} if level else {}, "K")
        options = (
            {"kinds": (kind,), "fields": {kind: "temp"}}
            if kind
            else {"variable": "virtualTemperature"}
        )
        state, samples = np.random.default_rng(0).normal(size=(1, grid.state_size)), []
        for where in (space, grid):
            found = read(data / path, grid=where, clock=clock, error_std=1, **options)
            found = found[found.fate == Fate.USED]
            samples.append(
                np.sort(Network(where, found.place, found.field).sample(state)[0] + found.value)
            )
        assert len(samples[0])
        np.testing.assert_allclose(*samples, atol=2e-3)


def test_land_in_a_shape_is_off_the_grid(read):
    grid = Grid((10,), (False,))
    sea = replace(rectangular(grid).variables[0], present=np.arange(10) > 2)
    found = read("time,x,value\n1,1.5,1\n1,2.6,2\n1,9,3\n", grid=Space.of([sea], grid), error_std=1)
    assert found.fate.tolist() == [Fate.OFF_GRID, Fate.USED, Fate.USED]
    assert found.place[:, 0].tolist() == [0, 2.6, 9]


@pytest.mark.parametrize(("columns", "fate"), [(72, Fate.USED), (30, Fate.OFF_GRID)])
def test_a_pole_is_on_a_shape_that_goes_round_it(read, columns, fate):
    axes = {"lat": np.arange(87.5, -90, -5), "lon": 5.0 * np.arange(columns)}
    grid = Grid((36, columns), (False, columns == 72), coordinates=axes)
    found = read("time,lon,lat,value\n1,0,-90,1\n1,0,90,2\n1,0,91,3\n", grid=grid, error_std=1)
    assert found.fate[np.argsort(found.value)].tolist() == [fate, fate, Fate.OFF_GRID]
