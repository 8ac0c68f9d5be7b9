import re
from datetime import datetime

import numpy as np
import pytest

from hpcda.errors import InputError
from hpcda.numerics.grid import Grid
from hpcda.observations.records import Clock, Fate

POINT = Grid((1,), (True,))
OPTIONS = {"grid": POINT, "clock": Clock(datetime(2024, 1, 1), 1.0, 3600.0), "error_std": 1.0}
BUOY = """\
#YY  MM DD hh mm WDIR WSPD   PRES  ATMP
#yr  mo dy hr mn degT m/s     hPa  degC
2024 01 01 01 00  99  99.0  999.0 999.0
2024 01 01 02 00 999   1.5 9999.0    MM
#YY  MM DD hh mm WDIR WSPD   PRES  ATMP
#yr  mo dy hr mn degT m/s     hPa  degC
2024 01 01 03 00  MM    MM     MM  -3.5
"""
GAUGE = """\
# Data provided for site {site}
#    TS_ID  Parameter Description
#    {ts}1  00060     Discharge, cubic feet per second
#    {ts}2  00065     Gage height, feet
agency_cd\tsite_no\tdatetime\ttz_cd\t{ts}1_00060\t{ts}1_00060_cd\t{ts}2_00065\t{ts}2_00065_cd
5s\t15s\t20d\t6s\t14n\t10s\t14n\t10s
USGS\t{site}\t2024-01-01 00:00\tCST\t{ts}0\tA\t2.5\tP:<
USGS\t{site}\t2024-01-01 01:00\tCST\tIce\tP\t2.6\tP
USGS\t{site}\t2024-01-01 02:00\tCST\t12\tA:e\t\t
USGS\t{site}\t2024-01-01 03:00\tCST\t13\tP:>\t2.8\tA:[91]
"""
ONE, OTHER = GAUGE.format(site="0500", ts=7), GAUGE.format(site="0600", ts=8)


def used(records):
    rows = records[records.fate == Fate.USED]
    return list(zip(rows.step.tolist(), rows.value.tolist(), strict=True))


@pytest.mark.parametrize(
    ("variable", "expected"),
    [("WDIR", (1, 99)), ("wspd", (2, 1.5)), ("PRES", (1, 999)), ("ATMP", (3, -3.5))],
)
def test_each_of_ndbc_s_columns_has_its_own_fill(read, variable, expected):
    assert used(read(BUOY, variable=variable, **OPTIONS)) == [expected]


def test_ndbc_s_older_layout_and_its_choice_of_quantity(read):
    old = "YY MM DD hh WD  WSPD\n98 01 02 03 270 4.5\n"
    clock = Clock(datetime(1998, 1, 1), 1.0, 3600.0)
    assert used(read(old, variable="WSPD", **OPTIONS | {"clock": clock})) == [(27, 4.5)]
    with pytest.raises(InputError, match=r'WDIR, WSPD, PRES, ATMP.*variable = "WDIR"'):
        read(BUOY, **OPTIONS)


def test_a_real_buoy(reading, data):
    path = data / "more/ndbc_46097h201908qc.txt"
    waves, water = np.loadtxt(path, usecols=(8, 14), unpack=True)
    found = reading(
        path,
        grid=Grid((1,), (True,), ("height", "WTMP")),
        clock=Clock(datetime(2019, 8, 1), 1.0, 600.0),
        fields={"WVHT": "height"},
        error_std=1.0,
    )
    real = np.flatnonzero(waves != 99)
    assert used(found.records[found.records.field == 0]) == list(
        zip(real, waves[real], strict=True)
    )
    assert used(found.records[found.records.field == 1]) == list(enumerate(water))
    assert found.files[0].columns["value of WTMP"] == ("WTMP", "degC") and not found.warnings


@pytest.mark.parametrize("variable", ["71_00060", "00060", "Discharge"])
def test_a_gauge_is_read_with_its_zone_codes_and_words(reading, variable):
    found = reading(ONE, variable=variable, **OPTIONS)
    assert used(found.records) == [(6, 70), (8, 12)]
    assert found.records.fate[[1, 3]].tolist() == [Fate.MISSING, Fate.FLAGGED]
    assert found.origins.where(3).endswith("line 10")
    assert found.files[0].columns["value"] == ("71_00060", "ft3 s-1")


def test_each_of_a_gauge_s_series_has_its_own_codes(reading):
    grid, fields = Grid((1,), (True,), ("Q", "H")), {"00060": "Q", "00065": "H"}
    found = reading(ONE, fields=fields, **OPTIONS | {"grid": grid})
    assert used(found.records) == [(6, 70), (7, 2.6), (8, 12), (9, 2.8)] and not found.warnings
    assert used(reading(ONE, variable="00060", good_flags=("A",), **OPTIONS).records) == [(6, 70)]


def test_several_series_or_sites_need_a_choice(read):
    with pytest.raises(InputError, match=r'72_00065 \(Gage height, feet\).*variable = "71_00060"'):
        read(ONE, **OPTIONS)
    for text in (ONE + OTHER, ONE + GAUGE.format(site="0600", ts=7)):
        with pytest.raises(InputError, match=r'0500, 0600.*site_no = "0500"'):
            read(text, variable="00060", **OPTIONS)
    for site, first in (("0500", 70), (600, 80)):
        found = read(ONE + OTHER, variable="00060", select={"site_no": site}, **OPTIONS)
        assert used(found) == [(6, first), (8, 12)]


def test_station_files_survive_titles_spreadsheets_and_joining(read, bits):
    expected = bits(read(BUOY, variable="WSPD", **OPTIONS))
    assert bits(read("Station 46097\n\n" + BUOY, variable="WSPD", **OPTIONS)) == expected
    expected = bits(read(ONE, variable="00060", **OPTIONS))
    for text in (ONE.replace("\t", ";"), re.sub("5s.*\n", "", ONE).replace("\t", ",")):
        assert bits(read(text, variable="00060", **OPTIONS)) == expected
    twice = read(ONE + ONE, variable="00060", **OPTIONS)
    assert used(twice) == [(6, 70), (8, 12)] and len(twice) == 8


def test_a_real_gauge(read, data):
    path, clock = data / "more/usgs_RDB1Example.txt", Clock(datetime(2012, 9, 1), 1.0, 86400.0)
    flows = [float(row.split()[3]) for row in path.read_text().splitlines() if row[:4] == "USGS"]
    assert used(read(path, **OPTIONS | {"clock": clock})) == list(enumerate(flows))
