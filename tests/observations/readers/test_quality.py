import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpcda.errors import InputError
from hpcda.numerics.grid import Grid
from hpcda.observations.records import Fate

HEADER = "time,x,value,error_std,flag,evaluate\n"
ROWS = {
    "0,1,1,1,0,no": Fate.USED,
    "0,1,2,1,0,no": Fate.USED,  # a second instrument at the same place
    "0.1,1,1,1,0,no": Fate.USED,  # the same step, but another time
    "0,1,1.0,1,,": Fate.DUPLICATE,
    "0,2,3,1,0,yes": Fate.EVALUATED,
    "0,3,NaN,0,0,no": Fate.MISSING,
    "0,3,-9999,1,0,no": Fate.MISSING,
    "0,3,inf,1,0,no": Fate.MISSING,
    "0,3,4,,0,no": Fate.MISSING,
    "0,9.96921e36,5,1,0,no": Fate.MISSING,
    "#N/A,3,6,1,0,no": Fate.MISSING,
    "0,4,7,1,2,no": Fate.FLAGGED,
    "0,80,8,1,0,no": Fate.OFF_GRID,
    "-1,5,9,1,0,no": Fate.USED,
}
TWO_FIELDS = Grid((3, 4), (False, True), ("u", "T"))


def test_each_row_gets_its_fate(read):
    for row, fate in ROWS.items():
        assert read(HEADER + row).fate[0] == (Fate.USED if fate == Fate.DUPLICATE else fate), row
    records = read(HEADER + "\n".join(ROWS))
    assert sorted(records.fate) == sorted(ROWS.values())
    assert list(records.step) == [-2] + [0] * (len(ROWS) - 1)


def test_options_change_fates(read):
    records = read(HEADER + "\n".join(ROWS), max_flag=2, duplicates="keep", error_std=3.0)
    assert not {Fate.FLAGGED, Fate.DUPLICATE} & set(records.fate)
    assert records.error_std[records.value == 4] == 3


@given(st.permutations(list(ROWS)), st.integers(0, len(ROWS)))
def test_row_order_and_file_split_change_nothing(read, bits, rows, cut):
    parts = [HEADER + "\n".join(part) for part in (rows[:cut], rows[cut:])]
    assert bits(read(*parts)) == bits(read(HEADER + "\n".join(ROWS)))


def test_every_way_to_give_a_place_and_field_agrees(read, bits):
    tables = [
        "time,index,value\n0,6,1\n0,21,2",
        "time,x,y,field,value\n0,2,1,U,1\n0,1,2,t,2",
        "time,x,y,field,index,value\n0,2,1,0,6,1\n0,,,1,21,2",
        "time,x,y,kind,value\n0,2,1,u,1\n0,1,2,SONDE,2",
    ]
    found = [read(t, grid=TWO_FIELDS, error_std=1.0, fields={"sonde": "T"}) for t in tables]
    assert found[0].place.tolist() == [[1, 2], [2, 1]] and list(found[0].field) == [0, 1]
    assert all(bits(records) == bits(found[0]) for records in found)


def test_kinds_are_chosen_and_withheld(read):
    text = "time,index,kind,level,value\n0,0,ship,1,1\n0,1,buoy,1,2\n0,2,plane,1,3\n0,3,ship,2,4"
    options = {"kinds": ("SHIP", "buoy"), "evaluate_only": ("buoy",), "select": {"level": 1}}
    records = read(text, error_std=1.0, scale=10.0, **options)
    assert list(records.value) == [10, 20] and list(records.fate) == [Fate.USED, Fate.EVALUATED]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,value\n0,1", "no place.*index; or y and x"),
        ("time,lon,lat,value\n0,1,1,1", "no lon and lat"),
        ("time,x,y,value\n0,1,1,1", "Add a column named field"),
        ("time,x,y,field,value\n0,1,1,uu,1", "line 2.*Did you mean 'u'"),
        ("time,x,y,field,value\n0,1,1,0.1,1", "no field '0.1'"),
        ("time,index,value\n0,1.5,1", "line 2: the index 1.5 is not a whole"),
        ("time,index,x,y,value\n0,0,2,2,1", "line 2: the place is ambiguous"),
        ("time,index,field,value\n0,13,u,1", "not in the field"),
    ],
)
def test_doubtful_places_are_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text, grid=TWO_FIELDS, error_std=1.0)


@given(st.floats(0, 4), st.floats(0, 11.99), st.sampled_from([0, -180, 15]), st.booleans())
def test_longitudes_and_latitudes_come_back_as_their_grid_points(read, y, x, west, descending):
    lat = np.linspace(60, 20, 5) if descending else np.linspace(20, 60, 5)
    coordinates = {"latitude": lat, "longitude": west + 30.0 * np.arange(12)}
    grid = Grid((5, 12), (False, True), coordinates=coordinates)
    lon = (west + 30 * x) % 360
    rows = "".join(f"0,{e},{np.interp(y, range(5), lat)},{e}\n" for e in (lon, lon - 360))
    records = read("time,lon,lat,value\n" + rows, grid=grid, error_std=1.0)
    assert not records.fate.any()
    assert grid.distance(records.place, np.array([y, x])).max() < 3e-4


def test_a_region_across_the_meridian_has_edges(read):
    coordinates = {"lat": np.array([40.0, 50]), "lon": np.array([350.0, 0, 10])}
    grid = Grid((2, 3), (False, False), coordinates=coordinates)
    text = "time,lon,lat,value\n0,-5,45,0\n0,10,50,1\n0,11,45,2\n0,349,45,3\n0,0,51,4\n0,720,45,5"
    records = read(text, grid=grid, error_std=1.0)
    inside = records[records.fate == Fate.USED]
    assert inside.place.tolist() == [[0.5, 0.5], [1, 2]]
    assert (records.fate == Fate.OFF_GRID).sum() == 4
