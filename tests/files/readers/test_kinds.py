"""Kinds with settings of their own, the columns that `observe` gets, and ready-made H(x)."""

import io
import itertools
from datetime import datetime

import numpy as np
import pandas as pd
import pytest

from hpcda.errors import InputError
from hpcda.numerics.grid import Grid
from hpcda.observations.records import COLUMN, KIND, KIND_NAME, READY_MADE, Clock, Fate
from tests.files.readers.test_templates import OCEAN, in_file_order

NAN = np.nan
SEEN = {"observe": "f.py:f", "error_std": 2.0}
HOURS = Clock(datetime(2024, 1, 1), 1.0, 3600.0)
HEADER = "time,kind,field,Longitude,lat,depth,value,channel,site,hx_1,hx_2\n"
ROWS = [
    "2024-01-01T01:00,buoy,temp,10,5,50,20,,Ås,,\n",
    "2024-01-01T01:00,ship,temp,10,5,50,20,,b,,\n",
    "2024-01-01T01:00,ship,temp,10,5,50,20,,c,,\n",
    "2024-01-01T01:00,,radiance,10,5,,7,1,,,\n",
    "2024-01-01T01:00,,radiance,10,5,,7,2,,,\n",
    "2024-01-01T01:00,,radiance,10,5,,7,2,,,\n",
    "2024-01-01T02:00,,speed,10,5,180,1,,,1.5,2.5\n",
    "2024-01-01T02:00,,speed,10,5,180,1,,,1.5,3.5\n",
    "2024-01-01T02:00,,ssh,20,5,,1,,,1.5,\n",
    "2024-01-01T02:00,,radiance,90,20,,7,1,,,\n",
]
MIXED = {
    "grid": OCEAN,
    "clock": HOURS,
    "members": 2,
    "error_std": 9.0,
    "by_kind": {"Buoy": {"error_std": 0.1}, "temp": {"error_std": 0.5}, "radiance": SEEN},
}


def test_each_row_gets_its_table_anchor_and_fate(reading):
    found = in_file_order(read := reading(HEADER + "".join(ROWS), **MIXED))
    assert not read.warnings
    assert found.details[KIND].tolist() == [1, 2, 2, 3, 3, 3, 0, 0, 0, 3]
    assert found.error_std.tolist() == [0.1, 0.5, 0.5, 2, 2, 2, 9, 9, 9, 2]
    names = b"buoy ship ship radiance radiance radiance speed speed  radiance".split(b" ")
    assert found.details[KIND_NAME].tolist() == names
    used, twice = Fate.USED, Fate.DUPLICATE
    fates = [used, used, twice, used, used, twice, used, used, Fate.MISSING, Fate.OFF_GRID]
    assert found.fate.tolist() == fates
    np.testing.assert_array_equal(found.place[[3, 6]], [[10, 5, NAN], [10, 5, 180]])
    np.testing.assert_array_equal(found.details[READY_MADE][5:7], [[NAN, NAN], [1.5, 2.5]])
    columns = {k.removeprefix(COLUMN): v for k, v in found.details.items() if COLUMN in k}
    assert columns.keys() == {*HEADER.split(",")[:-2], "lon"}
    assert columns["site"][0].decode() == "Ås" and columns["channel"][4] == 2
    assert columns["time"][0] == np.datetime64("2024-01-01T01")


def test_neither_order_nor_split_nor_a_dataframe_changes_a_bit(reading, bits):
    whole = bits(reading(HEADER + "".join(ROWS), **MIXED).records)
    for cut, rows in itertools.product((1, 3, 6), (ROWS, ROWS[::-1])):
        files = (HEADER + "".join(part) for part in (rows[:cut], rows[cut:]))
        assert bits(reading(*files, **MIXED).records) == whole
    frame = pd.read_csv(io.StringIO(HEADER + "".join(ROWS)), parse_dates=["time"])
    zoned = frame.assign(time=frame.time.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"))
    typed = frame.astype({"kind": "category", "channel": "Int64", "depth": "Float32"})
    for one in (frame, zoned, typed, frame.set_index(["time", "field"])):
        assert bits(reading(one[::-1], **MIXED).records) == whole
    lacking = frame[:3].drop(columns=["channel", "hx_1", "hx_2"]), frame[3:].drop(columns="site")
    assert bits(reading(*lacking, **MIXED).records) == whole


def test_a_plain_file_has_no_details_and_kinds_alone_make_no_new_observation(reading):
    assert not reading("time,x,value,site\n1,2,3,a\n", error_std=1).records.details
    records = reading("time,x,value,kind\n1,2,3,a\n1,2,3,b\n", error_std=1).records
    assert records.fate.tolist() == [Fate.USED, Fate.DUPLICATE]
    assert records.details.keys() == {KIND_NAME}


@pytest.mark.parametrize(
    "times", ["1 2 2", "2024-01-01 2024-01-02 2024-01-02", "1/2/24 1/3/24 1/3/24"]
)
def test_timeless_rows_are_of_step_zero_and_repeat_only_at_the_same_time(reading, times):
    text = "time,x,value\n" + "".join(f"{time},2,3\n" for time in times.split()) + ",4,3\n"
    found = reading(text, error_std=1, timeless=True)
    assert found.records.step.tolist() == [0] * 4 and not found.warnings
    assert sorted(found.records.fate) == [Fate.USED] * 3 + [Fate.DUPLICATE]


def test_timeless_tables_need_no_time(reading):
    for table in (
        "a title\nx,value\n,K\n1,\n2,1\n",
        pd.DataFrame({"x": [1, 2], "value": [NAN, 1]}),
    ):
        assert reading(table, error_std=1, timeless=True).records.fate.tolist() == [2, 0]
        with pytest.raises(InputError, match="nothing is named 'time'"):
            reading(table, error_std=1)


def test_hx_columns_are_in_natural_order_and_follow_the_value(reading):
    text = "time,x,value (m),HX10,hx_02 (cm),hx 0\n1,1,5,3,200,1\n1,2,5,-9999,-9999,-9999\n"
    found = reading(text, error_std=1, scale=2, members=3).records
    np.testing.assert_array_equal(found.details[READY_MADE], [[2, 4, 6], [NAN] * 3])
    assert found.fate.tolist() == [Fate.USED, Fate.MISSING]


def test_a_loose_value_keeps_its_unit(reading):
    text = "time,kind,field,lon,lat,value (cm),hx_1\n1,a,ssh,10,5,50,\n1,b,ssh,20,5,50,40\n"
    assert reading(text, grid=OCEAN, error_std=1, members=1).records.value.tolist() == [0.5, 50]


def test_ready_made_is_read_ignored_or_refused_as_the_settings_say(reading):
    text = "time,x,value,error_std,hx_1,hx_2\n1,1,5,1,3,4\n"
    assert "'hx_1' and the columns like it are ignored" in reading(text).warnings[0]
    ignored = reading(text, members=3, ready_made=False)
    assert not ignored.warnings and not ignored.records.details
    assert READY_MADE in reading(text, ready_made=True).records.details
    with pytest.raises(
        InputError, match=r"for 2 members, and the ensemble has 3.*ready_made = false"
    ):
        reading(text, members=3)
    with pytest.raises(InputError, match="both 'hx_1' and 'hx_01'"):
        reading(text.replace("hx_2", "hx_01"), members=2)
    with pytest.raises(InputError, match="ready_made is true, but"):
        reading(text.replace("hx", "other"), ready_made=True)


def test_tables_that_do_nothing_are_reported(reading):
    text = "time,x,kind,value,error_std\n1,1,buoy,5,1\n"
    (idle,) = reading(text, by_kind={"buoy": {"error_std": 2}}).warnings
    assert "by_kind.buoy.error_std is not used" in idle
    assert (
        "by_kind: nothing in the files is named 'ship'"
        in reading(text, by_kind={"ship": {}}).warnings[0]
    )
    with pytest.raises(InputError, match=r"named 'bouy'\. Did you mean 'buoy'"):
        reading(text, by_kind={"bouy": {}})
    with pytest.raises(InputError, match="line 3: this observation has no error"):
        reading("time,x,kind,value\n1,1,a,5\n1,2,b,5\n", by_kind={"a": {"error_std": 2}})


def test_a_wide_table_may_have_a_column_for_a_kind(reading):
    grid = Grid((8,), (True,), ("u", "v"))
    records = reading(
        "time,x,v,speed\n1,2,3,4\n", grid=grid, error_std=1, by_kind={"speed": SEEN}
    ).records
    assert records.value.tolist() == [4, 3] and records.details[KIND].tolist() == [1, 0]


def test_a_row_of_totals_is_no_observation_although_it_needs_no_time(reading):
    text, asked = (
        "kind,x,value\nbuoy,1,5\nbuoy,2,6\nTotal,3,11\n",
        {"timeless": True, "error_std": 1},
    )
    with pytest.raises(InputError, match="line 4: this row begins with 'Total'"):
        reading(text, **asked)
    assert len(reading(text, by_kind={"total": {}}, **asked).records) == 3
    assert len(reading(text.replace("buoy", "Total"), **asked).records) == 3


def test_a_kind_is_one_however_it_is_typed(reading):
    text = "x,kind,value,hx_1\n1,sea ré,5,4\n2,sea\u00a0re\u0301,5,\n"
    found = reading(text, error_std=1, members=1, timeless=True).records
    assert set(found.details[KIND_NAME]) == {"sea ré".encode()}
    assert found.fate.tolist() == [Fate.USED, Fate.MISSING]
