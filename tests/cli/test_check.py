"""What `hpcda check` tells of the observation files."""

import pytest

from hpcda.cli.main import main

SETTINGS = """\
start_time = 2024-01-01T00:00:00
[model]
name = "linear"
[filter]
name = "sir"
[observations]
seconds_per_step = 21600
error_std = 1.0
file = "{}"
"""


@pytest.fixture
def check(tmp_path, capsys):
    def check(pattern):
        (tmp_path / "run.toml").write_text(SETTINGS.format(pattern))
        assert main(["check", str(tmp_path / "run.toml")]) == 0
        out, err = capsys.readouterr()
        return " ".join(out.split()), err

    return check


def test_a_file_s_columns_times_kinds_and_fates_are_shown(tmp_path, check):
    (tmp_path / "a.csv").write_text(
        "Time (UTC-5);kind;Value [m/s];qc\n2024-01-01 01:00;ship;1;0\n2024-01-01 09:00;ship;2;0\n"
        "2024-01-01 07:00;buoy;-999.9;0\n2024-01-01 07:00;ship;3;4\n2023-12-31 07:00;ship;3;0\n"
    )
    out, err = check("a.csv")
    assert "a.csv read as text with semicolons" in out
    assert "time = 'Time (UTC-5)' [UTC-5], value = 'Value [m/s]' [m/s], kind, flag = 'qc'" in out
    assert "2023-12-31 12:00:00 UTC to 2024-01-01 14:00:00 UTC" in out
    assert "4 ship, 1 buoy fates 2 used, 1 missing, 1 flagged, 1 before start_time" in out
    assert "rounded by up to 2 h" in err


@pytest.mark.parametrize("pattern", ["*.csv", "%Y%m%d.csv"])
def test_many_files_are_taken_together_and_so_are_those_of_a_cycling(tmp_path, check, pattern):
    for day in range(1, 13):
        (tmp_path / f"202401{day:02}.csv").write_text(f"time,value\n2024-01-{day:02} 07:00,1\n")
    out, err = check(pattern)
    assert (
        "12 files" in out and "01-01 07:00:00 UTC to 2024-01-12 07:00:00 UTC fates 12 used" in out
    )
    assert "rounded by up to 1 h" in err
