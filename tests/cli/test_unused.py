"""A flag that the rest of the command line leaves without effect draws a word."""

import pytest

from hpcda.cli.main import main

SCALE = "scale lorenz63-sir --ranks=1 --dry-run"
# These end at once, on bad input, after the warning.
SWEEP = "sweep absent.toml"
FEASIBILITY = "feasibility absent.toml"


@pytest.mark.parametrize(
    ("line", "flag"),
    [
        (SCALE, "--account=a"),
        (SCALE, "--site=site.toml"),
        (SCALE, "--overwrite"),
        (f"{SCALE} --no-projection", "--latency=5"),
        (f"{SCALE} --gather --out=study", "--overwrite"),
        (SWEEP, "--overwrite"),
        (f"{SWEEP} --vary=cycles=1,2", "--set=cycles=3"),
        (FEASIBILITY, "--set=smoother.lag=2"),
        (f"{FEASIBILITY} --ensemble=a.nc", "--samples=5"),
        (f"{FEASIBILITY} --ensemble=a.nc", "--noise=mean"),
        ("reproduce", "--quick"),
        ("doctor --srun-plugin", "--launcher=srun"),
    ],
)
def test_a_flag_without_effect_is_named(line, flag, caplog, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    main(line.split())
    assert "no effect" not in caplog.text
    main([*line.split(), flag])
    (warning,) = [message for message in caplog.messages if "no effect" in message]
    assert warning.startswith(flag.partition("=")[0])
