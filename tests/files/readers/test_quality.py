import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpcda.errors import InputError
from hpcda.files.readers.ordering import sort_order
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


def fates(read, header, *rows, **options):
    """The fates of some rows, by their first letters. Each row is given a time and a place."""
    text = "\n".join([f"time,x,{header}", *(f"{n},1,{row}" for n, row in enumerate(rows))])
    return "".join(Fate(fate).name[0] for fate in read(text, error_std=1.0, **options).fate)


def test_the_usual_fills_are_missing_and_the_users_own_rule(read):
    fills = [
        "-999.9",
        "-999.900024",
        "-9999.9",
        "-99.99",
        "1e20",
        "1.00000002e+20",
        "-1e34",
        "1e30",
    ]
    assert fates(read, "value", *fills, "-32768", "3.4028235e38") == "M" * 10
    assert fates(read, "value", "999.9", "99999", "-999.8", "-99", "-999.00001", "2e20") == "U" * 6
    own = {"missing_values": (-77.7, 0.0)}
    assert fates(read, "value", "-999.9", "1e20", "-77.699997", "0", **own) == "UUMM"


def test_a_longitude_is_no_fill(read):
    grid = Grid((2,), (False,), coordinates={"lon": np.array([-100.0, -99])})
    found = read("time,lon,value\n0,-99.9,1\n1,-999.9,1", grid=grid, error_std=1.0)
    assert found.fate.tolist() == [Fate.USED, Fate.MISSING]


def test_nines_far_from_all_other_values_draw_a_warning(reading):
    text = "time,x,value\n0,1,{}\n1,1,{}\n2,1,999.9"
    (warning,) = reading(text.format(10, 20), error_std=1.0).warnings
    assert "line 4: 999.9" in warning and "missing_values" in warning
    assert not reading(text.format(1003, 1012), error_std=1.0).warnings


def test_only_a_usable_row_needs_a_sound_error(read):
    text = "time,x,value,error_std,qc\n0,1,2,1,0\n1,1,5,0,9\n2,99,5,-1,0\n3,,5,0,0"
    assert read(text).fate.tolist() == [Fate.USED, Fate.FLAGGED, Fate.OFF_GRID, Fate.MISSING]


@pytest.mark.parametrize(
    ("header", "flags", "options", "expected"),
    [
        ("qc", ["good", "BAD", "", "Probably good", "suspect"], {}, "UFUUF"),
        ("quality", ["pass", "fail"], {}, "UF"),
        ("flag", ["G", "b", "g", ""], {"good_flags": ("G",)}, "UFUF"),
        ("flag", ["", "E"], {"good_flags": ("",)}, "UF"),
        ("qc", ["1", "4", "2.0", "0"], {"good_flags": (1, 2)}, "UFUF"),
        ("value_qc", ["1", "4"], {"good_flags": (1,)}, "UF"),
        ("QC Value", ["1", "4"], {"max_flag": 2}, "UF"),
    ],
)
def test_conventions_of_flags(read, header, flags, options, expected):
    assert fates(read, f"value,{header}", *(f"1,{flag}" for flag in flags), **options) == expected


def test_each_field_may_have_flags_of_its_own(read):
    text = "time,x,y,u,T,u_flag\n0,1,1,1,2,4\n1,1,1,3,4,1"
    found = read(text, grid=TWO_FIELDS, error_std=1.0, good_flags=(1,))
    assert found.value[found.fate == Fate.USED].tolist() == [2, 3, 4]


def test_flags_that_need_explaining_name_the_key(reading):
    with pytest.raises(InputError, match=r"line 2.*'B', 'G'.*good_flags"):
        reading("time,x,value,flag\n0,1,1,G\n1,1,1,B", error_std=1.0)
    with pytest.raises(InputError, match="not both"):
        reading("time,x,value,flag\n0,1,1,0", error_std=1.0, good_flags=(1,), max_flag=1)
    for name, options in (("qc", {}), ("value_qc", {}), ("other", {"good_flags": (1,)})):
        (warning,) = reading(f"time,x,value,{name}\n0,1,1,1", error_std=1.0, **options).warnings
        assert "good_flags" in warning


def test_select_is_exact(read):
    rows = ["1,12345677", "2,12345678", "3,12345679", "4,0.10000000149011612", "5,0.1000001"]
    text = "time,x,value,station\n" + "".join(f"0,1,{row}\n" for row in rows)
    assert read(text, error_std=1.0, select={"station": 12345678}).value.tolist() == [2]
    assert read(text, error_std=1.0, select={"station": 0.1}).value.tolist() == [4]


KINDS = "time,x,kind,level,value\n0,1,ship,500,1\n0,2,buoy,850,2"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"evaluate_only": ("bouy",)}, "evaluate_only.*'bouy'. Did you mean 'buoy'"),
        ({"evaluate_only": ("ship", "drifter")}, "'drifter'. They have 'buoy', 'ship'"),
        ({"kinds": ("buoy", "shp")}, "kinds.*Did you mean 'ship'"),
        ({"fields": {"ships": "u"}}, "fields.*Did you mean 'ship'"),
        ({"select": {"level": 800}}, "no row's level is 800. The nearest is 850"),
        ({"select": {"kind": "shop"}}, "Did you mean 'ship'"),
    ],
)
def test_a_name_that_matches_nothing_is_refused_with_the_nearest(read, options, message):
    with pytest.raises(InputError, match=message):
        read(KINDS, error_std=1.0, **options)


def test_a_name_may_be_in_any_one_file_and_an_absent_kind_draws_a_warning(reading):
    other = "time,x,kind,value\n0,3,plane,3"
    found = reading(KINDS, other, error_std=1.0, evaluate_only=("plane",), kinds=("plane", "sonde"))
    assert found.records.fate.tolist() == [Fate.EVALUATED]
    assert len(found.warnings) == 1 and "'sonde'" in found.warnings[0]


@pytest.mark.parametrize("name", ["temp", "T"])
def test_a_field_is_withheld_by_the_files_name_or_the_models(read, name):
    options = {"fields": {"temp": "T"}, "evaluate_only": (name,), "error_std": 1.0}
    long = "time,x,y,kind,value\n0,1,1,u,1\n0,1,1,temp,2"
    for text in (long, "time,x,y,u,temp (K)\n0,1,1,1,2"):
        assert read(text, grid=TWO_FIELDS, **options).fate.tolist() == [Fate.USED, Fate.EVALUATED]


@pytest.mark.parametrize("seed", range(24))
def test_the_order_is_that_of_lexsort(seed):
    random = np.random.default_rng(seed)
    keys = [random.integers(0, n, 500).astype(float) for n in random.choice([1, 2, 5, 400], 5)]
    keys[seed % 3] *= (1e-17, 0.1, 1e300, 1)[seed % 4]
    keys[-2][random.random(500) < 0.3] = np.nan
    np.testing.assert_array_equal(sort_order(keys), np.lexsort(keys[::-1]))
