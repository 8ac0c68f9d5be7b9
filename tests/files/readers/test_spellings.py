"""One set of observations, written in many ways, is read as itself or refused by name."""

import re
from datetime import UTC, datetime, timedelta, timezone
from random import Random
from zoneinfo import ZoneInfo

import netCDF4
import numpy as np
import pytest

from hpcda.errors import InputError
from hpcda.observations.records import Clock, Fate

START = datetime(2024, 3, 9, tzinfo=UTC)  # New York's clocks change on the next day
CLOCK = Clock(START, 1.0, 1800.0)
#: The step, the place, the value, and the fate.
ROWS = [
    (1, 0, 1.5, Fate.USED),
    (12, 3, -20.25, Fate.USED),
    (13, 7, 1234.5, Fate.FLAGGED),
    (48, 2, None, Fate.MISSING),
    (75, 2, 0.125, Fate.USED),
    (300, 5, 999.0, Fate.USED),
]
LAYOUTS = [
    {"time": "%Y-%m-%dT%H:%M:%S"},
    {"Timestamp": "%Y/%m/%d %H:%M"},
    {"datetime": "%d.%m.%Y %H:%M"},
    {"time": "%m/%d/%Y %I:%M %p"},
    {"time": "%d %b %Y %H:%M"},
    {"time": "%Y%m%d%H%M"},
    {"time": "%d/%m/%y %H:%M"},
    {"date": "%Y-%m-%d", "time": "%H:%M"},
    {"date": "%Y%m%d", "time": "%H%M"},
    {"Date": "%d/%m/%Y", "Hour": "%H", "Minute": "%M"},
    {"year": "%Y", "month": "%b", "day": "%d", "hhmm": "%H%M"},
    {"YY": "%y", "MM": "%m", "DD": "%d", "hh": "%H", "mm": "%M"},
    {"yr": "%Y", "mo": "%m", "dy": "%d", "hr": "%H", "mn": "%M"},
    {"year": "%Y", "doy": "%j", "time": "%H:%M:%S"},
]
ZONES = {
    "UTC": UTC,
    "UTC+05:30": timezone(timedelta(hours=5.5)),
    "EST": timezone(timedelta(hours=-5)),
    "America/New_York": ZoneInfo("America/New_York"),
    "IST": timezone(timedelta(hours=5.5)),
}
FILLS = ["NaN", "NA", "-999", "-999.9", "-9999.0", "1e20", "1.0E+30", "9.96921e36", "#N/A"]
#: A column's name, its good and its bad flag, and the settings that they need.
FLAGS = [
    ("flag", 0, 4, {}),
    ("qc", 1, 4, {"good_flags": (1,)}),
    ("QC flag", 2, 3, {"max_flag": 2}),
    ("quality", "good", "bad", {}),
    ("value_qc", "G", "B", {"good_flags": ("G",)}),
    ("flag", "G", "B", {}),
]


def as_text(random):
    layout, zone = dict(random.choice(LAYOUTS)), random.choice(list(ZONES))
    flag, good, bad, options = random.choice(FLAGS)
    separator = random.choice(",;\t| ")
    mark = "." if separator == "," else random.choice(".,")
    stated_in = random.choice(["column", "heading", "units", "key", "title", "cell"])
    *_, last = layout
    if stated_in == "cell" and ":" in layout[last]:
        layout[last] += random.choice(["%z", " %Z"] if zone != "UTC+05:30" else ["%z"])
    elif stated_in == "heading":
        layout[f"{last} ({zone})"] = layout.pop(last)
    elif stated_in in ("column", "cell"):
        layout["time_zone"] = zone
    elif stated_in == "key":
        options = options | {"time_zone": zone}
    table = [[*layout, "x", "value", flag]]
    if stated_in == "units":
        table.append([*["-"] * (len(layout) - 1), zone, "-", "m", "-"])
    for step, place, value, fate in random.sample(ROWS, len(ROWS)):
        local = (START + timedelta(minutes=30 * step)).astimezone(ZONES[zone])
        if zone in ("EST", "IST"):
            local = local.astimezone(timezone(local.utcoffset(), zone))
        cell = (random.choice(FILLS) if value is None else repr(value)).replace(".", mark)
        times = [local.strftime(form) for form in layout.values()]
        table.append([*times, str(place), cell, str(bad if fate == Fate.FLAGGED else good)])
    quoted = random.random() < 0.2
    lines = [
        separator.join(f'"{cell}"' if quoted or separator in cell else cell for cell in row)
        for row in table
    ]
    titles = ["# Station Orléans", *[f"# time zone: {zone}"] * (stated_in == "title")]
    text = random.choice(["\n", "\r\n"]).join(titles + lines)
    return text.encode(random.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])), options


def as_netcdf(random, path):
    flag, good, bad, options = random.choice(FLAGS[:2])
    unit, per_step = random.choice([("seconds", 1800), ("minutes", 30), ("days", 1 / 48)])
    since = random.choice(["2024-03-09", "2024-3-9 00:00:00 0:00", "2024-03-08T19:00:00-05:00"])
    steps, places, values, fates = zip(*random.sample(ROWS, len(ROWS)), strict=True)
    fill = random.choice([np.nan, -999.9, 1e20])
    columns = {
        "time": np.multiply(steps, per_step, dtype=float),
        "x": np.array(places, "i4"),
        "value": np.array([fill if v is None else v for v in values], random.choice(["f4", "f8"])),
        flag: np.array([bad if fate == Fate.FLAGGED else good for fate in fates], "i1"),
    }
    with netCDF4.Dataset(path, "w", format=random.choice(["NETCDF4", "NETCDF3_CLASSIC"])) as file:
        file.createDimension("row", len(ROWS))
        for name, column in columns.items():
            file.createVariable(name, column.dtype, "row")[:] = column
        file["time"].units = f"{unit} since {since}"
        file["time"].calendar = random.choice(["standard", "gregorian", "noleap"])
    return path, options


@pytest.mark.parametrize("trials", [100, pytest.param(1500, marks=pytest.mark.slow)])
def test_every_spelling_gives_the_same_observations_or_a_named_refusal(read, tmp_path, trials):
    refused = 0
    for seed in range(trials):
        random = Random(seed)
        file, options = as_text(random) if seed % 10 else as_netcdf(random, tmp_path / f"{seed}")
        try:
            found = read(file, clock=CLOCK, error_std=0.5, **options)
        except InputError as error:
            # The three doubts that are planted: IST, years of two digits, and unexplained letters.
            cause = r"'IST'.*(?:time_zone|offset)|line \d.*date_format|'B', 'G'.*good_flags"
            assert re.search(cause, str(error)), (seed, file, error)
            refused += 1
            continue
        values = [None if np.isnan(value) else value for value in found.value]
        rows = zip(found.step, found.place[:, 0], values, found.fate, strict=True)
        assert list(rows) == ROWS, (seed, file)
    assert 0 < refused < 0.4 * trials
