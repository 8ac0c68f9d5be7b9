import contextlib
from datetime import datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcda.errors import InputError
from hpcda.numerics.grid import Grid
from hpcda.observations.records import Clock, Fate

CLOCK = Clock(0.0, 0.05, 3600.0)
GLOBE = {"lat": np.arange(90.0, -91, -3), "lon": np.arange(0.0, 360, 3)}


def sequence(*records):
    """Each record is a value, a flag, a location, a type, a time and a variance."""
    header = (
        " obs_sequence\nobs_type_definitions\n 2\n 1 RAW_STATE_VARIABLE\n 2 INTEGRAL\n"
        f" num_copies: 2 num_qc: 2\n num_obs: {len(records)} max_num_obs: 9\n"
        "truth\nobservations\nData QC\nDART quality control\n first: 1 last: 2\n"
    )
    form = " OBS {}\n 0.5D+01\n {}\n {}\n 7\n 3*-1\nobdef\nloc1d\n {}\nkind\n {}\n {}\n {}\n"
    return header + "".join(form.format(key, *record) for key, record in enumerate(records, 1))


SMALL = sequence(
    ("1.5", 0, 0.3125, 1, "0 1", 4.0),
    ("2.5d0", 3, 0.0, -3, "7200 0", 0.25),
    ("-888888.0", 0, 0.5, 1, "0 2", 1),
    ("3.5", 4, 0.5, 1, "0 3", 1),
)


def test_a_sequence_by_hand(read):
    records = read(SMALL, clock=CLOCK)
    assert list(records.step) == [2, 24, 48, 72]
    assert list(records.value[:2]) == [2.5, 1.5] and list(records.error_std[:2]) == [0.5, 2]
    assert list(records.place[:2, 0]) == [2, 2.5] and (records.truth == 5).all()
    assert list(records.fate) == [Fate.USED, Fate.USED, Fate.MISSING, Fate.FLAGGED]
    assert len(read(sequence(), clock=CLOCK)) == 0


def test_types_with_operators_of_their_own_must_be_chosen(read):
    text = sequence((1, 0, 0.5, 1, "0 0", 1), (2, 0, 0.5, "2\n 0.1 5 1\n 1", "0 0", 1))
    with pytest.raises(InputError, match="INTEGRAL, RAW_STATE_VARIABLE"):
        read(text, clock=CLOCK)
    assert list(read(text, clock=CLOCK, kinds=("raw_state_variable",)).value) == [1]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (" 0.25\n", " 0\n", r"line 26 \(OBS 2\): error_variance is 0"),
        (" 1.5\n", "", "OBS 1.*expected 4 values"),
        (" 1.5\n", " ****\n", "is not a number"),
        ("num_obs: 4", "num_obs: 5", "cut short"),
        ("num_obs: 4", "num_obs: 99999999999", "over the limit"),
        ("observations", "other", "no copy is labelled"),
        ("loc1d", "loc2s", "only loc1d"),
    ],
)
def test_refusals(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read(SMALL.replace(old, new), clock=CLOCK)


def test_the_clock_must_be_given(read):
    with pytest.raises(InputError, match="Add seconds_per_step"):
        read(SMALL)


@settings(max_examples=100)
@given(st.integers(0, SMALL.count("\n") - 1), st.booleans())
def test_a_lost_or_doubled_line_is_refused_or_harmless(read, bits, at, doubled):
    lines = SMALL.split("\n")
    lines[at : at + 1] = lines[at : at + 1] * 2 * doubled
    with contextlib.suppress(InputError):
        assert bits(read("\n".join(lines), clock=CLOCK)) == bits(read(SMALL, clock=CLOCK))


@settings(max_examples=100)
@given(st.integers(0, len(SMALL)), st.integers(0, 9), st.text("\n *-.09ek", max_size=3))
def test_damage_gives_no_traceback(read, at, cut, noise):
    with contextlib.suppress(InputError):
        assert len(read(SMALL[:at] + noise + SMALL[at + cut :], clock=CLOCK)) == 4


def test_lorenz_63_files(read, bits, data):
    options = {"grid": Grid((3,), (True,)), "clock": Clock(0.0, 0.01, 3600.0)}
    records = read(data / "dart/lorenz_63.obs_seq.out", **options)
    assert bits(records) == bits(read(data / "dart/lorenz_63.obs_seq.final", **options))
    np.testing.assert_array_equal(records.step, np.repeat(6 * np.arange(200), 3))
    np.testing.assert_array_equal(records.place[:, 0], np.tile([0, 1, 2], 200))
    assert np.std((records.value - records.truth) / records.error_std) == pytest.approx(1, abs=0.1)


def test_lorenz_96_file(read, data):
    records = read(data / "dart/obs_seq.final.lorenz_96", grid=Grid((40,), (True,)), clock=CLOCK)
    np.testing.assert_array_equal(records.step, np.repeat(np.arange(1, 241), 40))
    assert records.place[records.value == 2.3762821289877718, 0] == 40 * 0.3900425101203420


@pytest.mark.parametrize(
    ("name", "size", "rmse"),
    [("lorenz_63.obs_seq.final", 3, 0.829), ("obs_seq.final.lorenz_96", 40, 0.459)],
)
def test_the_scores_that_the_docs_give_for_dart_s_own_analyses(read, data, name, size, rmse):
    options = {"grid": Grid((size,), (True,)), "clock": CLOCK}
    records = read(data / "dart" / name, variable="posterior ensemble mean", **options)
    errors = (records.value - records.truth)[len(records) // 2 :]
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(rmse, abs=5e-4)


def test_atmospheric_file(read, data):
    path = data / "dart/obs_seq.final.ascii.small"
    grid = Grid((61, 120), (False, True), ("u", "T"), GLOBE)
    fields = {"ACARS_TEMPERATURE": "T", "ACARS_U_WIND_COMPONENT": "u"}
    options = {"grid": grid, "fields": fields, "kinds": tuple(fields), "columns": {"level": ""}}
    records = read(path, clock=Clock(datetime(2019, 12, 1), 1.0, 3600.0), **options)
    assert set(records.step) == {21} and set(records.field) == {0, 1}
    flagged = records[records.fate == Fate.FLAGGED]
    np.testing.assert_allclose(flagged.place, [[(90 - 18.335) / 3, 295.027 / 3]], atol=1e-3)
    with pytest.raises(InputError, match="start_time = 2019-12-01T21:00:03"):
        read(path, clock=CLOCK, **options)


def test_binary_file_is_refused_by_name(read, data):
    with pytest.raises(InputError, match="binary DART obs_seq"):
        read(data / "dart/obs_seq.final.binary.small")
