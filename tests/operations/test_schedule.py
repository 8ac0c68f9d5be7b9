from datetime import datetime

import pytest

from hpcda.errors import InputError
from hpcda.experiment.assembly import assemble
from hpcda.operations.arrivals import Arrivals
from hpcda.operations.cycling import is_cycling, prepare_cycling
from hpcda.settings.loading import load
from tests.cases import ring

DATED = {
    "start_time": datetime(2024, 1, 1),
    "observations.every": 1,
    "observations.seconds_per_step": 600,
    "observations.file": "%Y%m%d%H.csv",
}


def source(**changes):
    overrides = DATED | {key.replace("__", "."): value for key, value in changes.items()}
    return prepare_cycling(assemble(load(ring(), overrides)), 1, 1)[1]


@pytest.mark.parametrize(
    ("changes", "steps"),
    [
        ({}, 6),
        ({"observations__file": "%Y-%j.nc"}, 144),
        ({"observations__file": "%Y%m%d%H%M.nc"}, 1),
        ({"observations__every": 18}, 18),
        ({"cycling__window": "1h 30min"}, 9),
        ({"cycling__window": "0.25 Days"}, 36),
        ({"cycling__window": "5 steps"}, 5),
    ],
)
def test_the_windows_length(changes, steps):
    assert source(**changes).schedule.steps == steps


@pytest.mark.parametrize(
    "until",
    ["2024-01-02T06:00", "2024-01-02 06:59:59", "2024010206", "202401020600", "2024-01-02T06Z",
     "2024-01-02T08:00+02:00", "2 Jan 2024 06:00", datetime(2024, 1, 2, 6)],
)  # fmt: skip
def test_spellings_of_until(until):
    assert source().schedule.last_window(until) == 30


@pytest.mark.parametrize(
    ("until", "complaint"),
    [
        ("01/02/2024", "ambiguous"),
        ("2023-12-31", "before start_time"),
        ("9999-01-01", "windows away"),
        ("12", "not a date"),
    ],
)
def test_a_bad_until_is_refused(until, complaint):
    with pytest.raises(InputError, match=complaint):
        source().schedule.last_window(until)


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"cycling__window": 6}, "cycling.window.*6h"),
        ({"cycling__window": "0h"}, "cycling.window"),
        ({"cycling__window": "25min"}, "2.5 model steps"),
        ({"cycling__window": "999999 days"}, "cycling.window"),
        ({"cycling__leads": ["90min"]}, "multiple of cycling.window"),
        ({"cycling__missing": "wiat"}, "Did you mean 'wait'"),
        ({"cycling__windows": "1h"}, "Did you mean 'window'"),
        ({"cycling__wait": "long"}, "cycling.wait"),
        ({"cycling__keep": 0}, "cycling.keep"),
        ({"start_time": 0}, "start_time must be a date"),
        ({"observations__seconds_per_step": None}, "seconds_per_step"),
        ({"observations__file": "no such/%Y%m%d.csv"}, "no folder"),
    ],
)
def test_bad_settings_are_refused_by_key(changes, complaint):
    with pytest.raises(InputError, match=complaint):
        source(**changes)


def test_model_times_survive_rounding_and_names_are_read_back():
    plain = source(start_time=0.1, observations__file=None, observations__every=3).schedule
    assert all(plain.last_window(plain.end_of(k)) == k for k in range(2000))
    for schedule in (plain, source().schedule):
        assert schedule.valid_step(schedule.stem(12, 6)) == 18
        assert schedule.valid_step("mine") is schedule.valid_step("20240101T000001") is None


def test_daily_and_numbered_files_are_found(tmp_path):
    for name, hours in {"01.csv": (0, 5, 23), "02.csv": (24, 30), "w004.csv": (20,)}.items():
        (tmp_path / name).write_text(
            "time,index,value\n" + "".join(f"{h * 3600},0,1\n" for h in hours)
        )
    patterns = [f"{tmp_path}/%d.csv", f"{tmp_path}/w{{window:03d}}.c*"]
    found = source(observations__file=patterns, cycling__window="6h")
    arrivals, seen, hours = Arrivals(found.system, found.schedule), {}, []
    for window in range(1, 6):
        arrival = arrivals.read(window, seen)
        seen = arrival.seen
        hours.append((arrival.records.step // 6).tolist())
        assert (arrival.strays, len(arrival.missing)) == (0, window != 4)
    assert hours == [[0, 5], [], [], [20, 23, 24], [30]]
    assert is_cycling(assemble(load(ring(), DATED))) and not is_cycling(assemble(load(ring())))
