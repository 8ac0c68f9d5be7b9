"""Levels in any format, and DART's linked list."""

from datetime import datetime

import numpy as np
import pytest

from hpcda.errors import InputError
from hpcda.numerics.grid import Grid
from hpcda.observations.records import Clock, Fate
from tests.files.readers.netcdf import GLOBE, HOURS, SINCE, layered, warnings_of, write

PRESSURE, HEIGHT, SURFACE = 2, 3, -1


def sequence(path, *levels, following=None, spread=0.0):
    """A DART file whose values count its records. Each level is a number and its kind."""
    count = len(levels)
    text = "obs_sequence\nobs_type_definitions\n1\n1 SONDE_T\nnum_copies: 1 num_qc: 0\n"
    text += f"num_obs: {count} max_num_obs: {count}\nobservation\nfirst: 1 last: {count}\n"
    for at, (level, kind) in enumerate(levels):
        link = (following or [*range(2, count + 1), -1])[at]
        text += (
            f"OBS {at + 1}\n{at}\n-1 {link} -1\nobdef\nloc3d\n{at * spread} 0.3 {level} {kind}\n"
        )
        text += "kind\n1\n3600 154497\n1.0\n"
    (path / "a").write_text(text)
    return path / "a"


def used(records):
    return sorted(records.value[records.fate == Fate.USED])


def test_a_record_off_the_linked_list_is_left_out(read, tmp_path):
    path = sequence(tmp_path, *[(50000, PRESSURE)] * 3, following=[3, 3, -1])
    assert list(read(path, grid=GLOBE, clock=HOURS).value) == [0, 2]
    assert "1 records are not on" in warnings_of(path)
    sequence(tmp_path, *[(50000, PRESSURE)] * 3, following=[2, 1, -1])
    assert len(read(path, grid=GLOBE, clock=HOURS)) == 3 and "does not lead" in warnings_of(path)


@pytest.mark.parametrize(
    ("grid", "kept", "place"),
    [
        (layered("pressure", [1e5, 85000, 1000]), 0, 1),
        (layered("lev", [1000, 850, 10], "hPa"), 0, 1),
        (layered("height", [0, 1.5, 90], "km"), 1, 1),
        (layered("z", [0, 3000, 90000]), 1, 0.5),
        (layered("level", [1, 2, 3]), 2, 1),
    ],
)
def test_levels_of_another_kind_are_off_the_grid(read, tmp_path, grid, kept, place):
    path = sequence(tmp_path, (85000, PRESSURE), (1500, HEIGHT), (2, 1), (-888888, -2))
    records = read(path, grid=grid, clock=HOURS)
    assert used(records) == [kept] and (records.fate == Fate.OFF_GRID).sum() == 3
    assert records.place[records.fate == Fate.USED, 0] == place
    assert "3 observations are off the grid" in warnings_of(path, grid)


def test_an_axis_of_no_known_kind_needs_a_choice(read, tmp_path):
    path = sequence(tmp_path, (85000, PRESSURE), (1500, HEIGHT))
    options = {"grid": layered("level", [1e5, 1000]), "clock": HOURS}
    with pytest.raises(InputError, match=r'select = { vertical = "pressure" }'):
        read(path, **options)
    assert used(read(path, select={"vertical": "pressure"}, **options)) == [0]


@pytest.mark.parametrize(
    ("levels", "name"),
    [
        ([(85000, PRESSURE), (50000, PRESSURE)], "pressure"),
        ([(1500, PRESSURE), (1500, HEIGHT)], "pressure"),
        ([(85000, PRESSURE), (10, SURFACE)], "pressure"),
        ([(10, HEIGHT), (200, HEIGHT)], "height"),
    ],
)
def test_a_flat_model_needs_one_level(read, tmp_path, levels, name):
    path, options = sequence(tmp_path, *levels), {"grid": GLOBE, "clock": HOURS}
    with pytest.raises(InputError, match=f"select = {{ {name} = {levels[0][0]} }}"):
        read(path, **options)
    assert used(read(path, select={name: levels[0][0]}, **options)) == [0]
    assert used(read(path, columns={"level": ""}, **options)) == [0, 1]


@pytest.mark.parametrize("kind", [SURFACE, HEIGHT])
def test_stations_may_list_their_heights(read, tmp_path, kind):
    path = sequence(tmp_path, (10, kind), (2500, kind), spread=0.1)
    assert used(read(path, grid=GLOBE, clock=HOURS)) == [0, 1]
    assert used(read(path, grid=GLOBE, clock=HOURS, select={"level": 2500})) == [1]


def test_the_real_file_on_pressure_and_on_height(read, data):
    path = data / "dart/obs_seq.final.ascii.medium"
    kinds = ("GPSRO_REFRACTIVITY", "ACARS_TEMPERATURE")
    options = {"clock": Clock(datetime(2019, 12, 1), 1.0, 3600.0), "kinds": kinds, "max_flag": 99}
    lat = np.array([-90.0, 90])
    records = read(path, grid=layered("pressure", [11e4, 0], lat=lat), **options)
    assert (records.fate == Fate.OFF_GRID).sum() == 503  # the file's occultations
    flat = Grid((2, 4), (False, True), (), {"lat": lat, "lon": GLOBE.coordinates["lon"]})
    for kind in kinds:
        with pytest.raises(InputError, match="several levels"):
            read(path, grid=flat, **options | {"kinds": (kind,)})
    assert 230.16 in read(path, grid=flat, select={"level": 23950}, **options).value


@pytest.mark.parametrize(
    ("name", "levels", "unit", "lon", "refused"),
    [
        ("height", [2, 900], "m", [0, 90], False),
        ("pressure", [1010, 870], "hPa", [0, 90], False),
        ("height", [2, 900], "m", [0, 0], True),
        ("depth", [2, 50], "m", [0, 0], True),
        ("pressure", [850, 200], "hPa", [0, 1], True),
    ],
)
@pytest.mark.parametrize("text", [False, True])
def test_soundings_in_tables(read, tmp_path, name, levels, unit, lon, refused, text):
    rows = {"time": ("n", [1, 1], SINCE), "lon": ("n", lon, {}), "lat": ("n", [10, 10], {})}
    rows[name] = ("n", levels, {"units": unit})
    path = write(tmp_path / "a", value=("n", [0, 1], {}), **rows)
    if text:
        lines = "".join(f"1,{lon[at]},10,{levels[at]},{at}\n" for at in range(2))
        path.write_text(f"time,lon,lat,{name} ({unit}),value\n{lines}")
    options = {"grid": GLOBE, "clock": HOURS, "error_std": 1.0}
    if refused:
        with pytest.raises(InputError, match=f"select = {{ {name} = {levels[0]} }}"):
            read(path, **options)
        assert used(read(path, select={name: levels[0]}, **options)) == [0]
    assert used(read(path, columns={"level": ""} if refused else {}, **options)) == [0, 1]


def test_levels_may_be_words_or_have_another_name(read):
    text, options = "time,x,level,km,value\n0,0,low,1,0\n0,0,high,2,1", {"error_std": 1.0}
    assert used(read(text, **options)) == [0, 1]
    with pytest.raises(InputError, match="km from 1 to 2"):
        read(text, columns={"level": "km"}, **options)


def test_a_column_model_s_levels_are_its_points(read, tmp_path):
    rows = {"time": ("n", [1, 1], {}), "x": ("n", [0, 1], {}), "lon": ("n", [5, 5], {})}
    levels = ("n", [850, 200], {"units": "hPa"})
    path = write(tmp_path / "a", value=("n", [0, 1], {}), pressure=levels, **rows)
    assert used(read(path, error_std=1.0)) == [0, 1]
