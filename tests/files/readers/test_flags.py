import numpy as np
import pytest

from hpcda.errors import InputError
from hpcda.numerics.grid import Grid
from hpcda.observations.records import Clock, Fate
from tests.files.readers.netcdf import warnings_of, write

RING = Grid((8,), (True,))
OCEANSITES = (
    "unknown good_data probably_good_data potentially_correctable_bad_data bad_data "
    "nominal_value interpolated_value missing_value"
)
SEADATANET = (
    "no_quality_control good_value probably_good_value probably_bad_value bad_value changed_value "
    "value_below_detection value_in_excess interpolated_value missing_value "
    "value_phenomenon_uncertain"
)
GHRSST = "no_data bad_data worst_quality low_quality acceptable_quality best_quality"


def flagged(path, flags, name="temp_qc", linked=True, **attributes):
    """A file whose values count its rows."""
    rows = np.arange(len(flags), dtype=float)
    return write(
        path / "a",
        time=("n", rows, {}),
        x=("n", rows * 0, {}),
        temp=("n", rows, {"ancillary_variables": name} if linked else {}),
        **{name: ("n", flags, attributes)},
    )


def accepted(read, path, **options):
    records = read(path, error_std=1.0, **options)
    assert set(records.fate) <= {Fate.USED, Fate.FLAGGED}
    return list(records.value[records.fate == Fate.USED])


@pytest.mark.parametrize(
    ("values", "meanings", "good"),
    [
        ([0, 4], "good bad", [0]),
        ([0, 1], "not_good not_bad", [1]),
        ([0, 1, 4], "no_qc_performed good_data bad_data", [0, 1]),
        ([1, 2, 3, 4, 9], "PASS NOT_EVALUATED SUSPECT FAIL MISSING", [0, 1]),
        ([0, 1, 2, 3, 4, 7, 8, 9], OCEANSITES, [0, 1, 2]),
        ([*range(48, 58), 65], SEADATANET, [0, 1, 2, 5]),
        (range(6), GHRSST, [4, 5]),
        ([0, 1, 2], "quality_good sensor_nonfunctional outside_valid_range", [0]),
        ([0, 1, 2], "No error, Probably good, Bad data", [0, 1]),
    ],
)
@pytest.mark.parametrize("name", ["status", "temp_qc", "qc", "quality_level"])
def test_flags_are_judged_by_their_meanings(read, tmp_path, values, meanings, good, name):
    values = np.int8(values)
    path = flagged(
        tmp_path, values, name, name == "status", flag_values=values, flag_meanings=meanings
    )
    assert accepted(read, path) == good


def test_the_user_s_rule_replaces_the_meanings(read, tmp_path):
    values = np.int8(range(6))
    path = flagged(tmp_path, values, flag_values=values, flag_meanings=GHRSST)
    assert accepted(read, path, good_flags=(3, "best_quality")) == [3, 5]
    assert accepted(read, path, max_flag=1) == [0, 1]
    assert accepted(read, path, columns={"flag": ""}) == list(range(6))


def test_letters_and_their_bytes(read, tmp_path):
    letters = np.array(list("014A"), "S1")
    for flags in (letters, letters.view(np.int8)):
        codes = np.int8([*range(48, 58), 65])
        path = flagged(tmp_path, flags, flag_values=codes, flag_meanings=SEADATANET)
        assert accepted(read, path) == [0, 1]
        assert accepted(read, path, good_flags=(1, "A")) == [1, 3]
    assert "1 values of 'temp' are flagged as not checked" in warnings_of(
        path, RING, error_std=1.0, clock=Clock(0.0, 1.0)
    )


def test_bits(read, tmp_path):
    bits = {"flag_masks": np.int8([1, 2, -128]), "flag_meanings": "spike daytime sensor_fault"}
    assert accepted(read, flagged(tmp_path, np.int8([0, 1, -128, 3]), **bits)) == [0]
    path = flagged(tmp_path, np.int8([0, 1, 2, 3]), **bits)
    with pytest.raises(InputError, match=r"flag 2 in 'temp_qc' means 'daytime'.*good_flags"):
        accepted(read, path)
    assert accepted(read, path, good_flags=("daytime",)) == [0, 2]
    assert accepted(read, path, good_flags=(0, 2)) == [0, 2]
    assert accepted(read, path, good_flags=(0,)) == [0]
    blend = {"flag_masks": [3, 3, 4], "flag_values": [1, 2, 4], "flag_meanings": "good bad spike"}
    assert accepted(read, flagged(tmp_path, [1, 2, 5], **blend)) == [0]


@pytest.mark.parametrize(
    "attributes", [{}, {"flag_values": [0, 1], "flag_meanings": "good cloudy"}]
)
def test_a_flag_that_cannot_be_judged_is_refused(read, tmp_path, attributes):
    path = flagged(tmp_path, [0, 1], **attributes)
    with pytest.raises(InputError, match=r"good_flags = \[0, 1\]"):
        accepted(read, path)
    assert accepted(read, path, good_flags=(1,)) == [1]


def test_a_cited_scale_a_fill_and_a_stray_flag(read, tmp_path):
    cited = {"conventions": "OceanSITES reference table 2", "_FillValue": -128}
    assert accepted(read, flagged(tmp_path, np.int8([1, 4, -128, 77]), **cited)) == [0, 2]


def test_each_field_has_its_own_flags_errors_and_units(read, tmp_path):
    scale = {"flag_values": [1, 4, 8], "flag_meanings": "good bad interpolated"}
    path = write(
        tmp_path / "a",
        time=("n", [0.0, 1, 2], {"ancillary_variables": "clock"}),
        clock=("n", [1, 8, 4], scale),
        x=("n", [0, 0, 0], {}),
        u=("n", [100.0, 200, 300], {"ancillary_variables": "a du", "units": "cm/s"}),
        a=("n", [1, 8, 1], scale),
        du=("n", [0.5, 0.5, 0.5], {"standard_name": "x_wind standard_error", "units": "m/s"}),
        T=("n", [1.0, 2, 3], {"ancillary_variables": "b", "units": "degC"}),
        b=("n", [4, 1, 1], scale),
    )
    grid = Grid((8,), (True,), ("u", "T"), field_units={"u": "m s-1", "T": "K"})
    records = read(path, grid=grid, error_std=3.0)
    used = records[records.fate == Fate.USED]
    assert used.value.tolist() == [1, 275.15] and used.error_std.tolist() == [0.5, 3]
    ignoring = read(path, grid=grid, error_std=3.0, columns={"error_std": ""})
    assert set(ignoring.error_std) == {3}
