"""What `hpcda analyse` refuses, which rows it takes, and what it leaves in its folder."""

import json
import shutil
from datetime import datetime
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest

import hpcda
from hpcda.cli.main import main
from hpcda.errors import InputError
from hpcda.operations.offline.driver import analyse_files
from hpcda.operations.offline.inputs import members_of
from hpcda.settings.loading import load
from tests.offline import LETKF, contents, frame, laid_out, small_ocean

slow = pytest.mark.slow
TOML = """
[ensemble]
files = "prior/mem*/restart.nc"
[variables]
ssh = {}
[observations]
file = "obs.csv"
[filter]
name = "letkf"
radius = "1300 km"
"""


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder, (prior, reports) = tmp_path_factory.mktemp("original"), small_ocean(4)
    laid_out(folder, prior[["ssh"]], reports[-2:], "NETCDF3_CLASSIC")
    (folder / "case.toml").write_text(TOML)
    return folder


@pytest.fixture(autouse=True)
def here(original, tmp_path, monkeypatch):
    shutil.copytree(original, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def analyse(out="out", overrides=None, **options):
    return analyse_files("case.toml", Path(out), overrides=overrides, **options)


def refused(message, *arguments, **options):
    before = contents(Path())
    with pytest.raises(InputError, match=message):
        analyse(*arguments, **options)
    assert contents(Path()) == before


def change(name, index, value):
    with netCDF4.Dataset("prior/mem3/restart.nc", "r+") as file:
        file[name][index] = value


def cut_short():
    path = Path("prior/mem3/restart.nc")
    path.write_bytes(path.read_bytes()[:-700])


def break_link():
    Path("prior/mem3/restart.nc").unlink()
    Path("prior/mem3/restart.nc").symlink_to("gone.nc")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda: shutil.rmtree("prior/mem3"), "mem3/restart.nc is missing"),
        (lambda: Path("prior/mem4/restart.nc").unlink(), "mem4/restart.nc is missing"),
        (break_link, "mem3/restart.nc is missing"),
        (cut_short, "mem3/restart.nc"),
        (lambda: change("lat", 2, -49), "mem3/restart.nc is on another grid"),
        (lambda: change("ssh", (6, 5), 0.0), "mem3/restart.nc has another mask"),
        (lambda: change("ssh", (0, 0), np.nan), r"mem3/restart.nc.*ssh\[0, 0\]"),
    ],
)
def test_a_faulty_member_is_named_and_nothing_is_written(damage, message):
    damage()
    refused(message)


def test_a_stated_size_excuses_a_gap_and_finds_a_missing_last_member():
    shutil.rmtree("prior/mem3")
    assert len(members_of(load("case.toml", {"ensemble.size": 3}))) == 3
    shutil.rmtree("prior/mem4")
    refused("ensemble.size is 4, but ensemble.files names 2", overrides={"ensemble.size": 4})


@pytest.mark.parametrize(
    ("numbers", "missing"),
    [("08 10 11", "09"), ("1 2 10", None), ("10 20 30", None), ("8 9 11 12", "10")],
)
def test_gaps_in_the_numbering(numbers, missing):
    for number in numbers.split():
        Path(f"m{number}_2024.nc").touch()
    experiment = load("case.toml", {"ensemble.files": "m*.nc"})
    if missing:
        with pytest.raises(InputError, match=f"m{missing}_2024.nc is missing"):
            members_of(experiment)
    else:
        assert [path.name[1:-8] for path in members_of(experiment)] == numbers.split()


@slow
def test_a_value_that_the_packing_cannot_hold_leaves_no_output():
    shutil.rmtree("prior")
    prior, reports = small_ocean(4)
    packing = {"ssh": {"dtype": "i2", "scale_factor": 2e-4, "_FillValue": -32768}}
    far = [reports[-1]._replace(value=30.0, error_std=0.1)]
    laid_out(Path(), prior[["ssh"]], far, encoding=packing)
    refused(r"prior/mem1/restart.nc: ssh\[\d+, \d+\] is to become .* cannot hold")
    assert not list(Path("out").iterdir())


@pytest.mark.parametrize("name", ["ewpf", "optimal", "auxiliary", "nested", "pointwise"])
def test_a_filter_that_needs_the_model_is_refused_by_name(name):
    refused(f"filter '{name}' needs the model", overrides={"filter": LETKF | {"name": name}})


def test_weights_cannot_be_left_in_files():
    refused("'sis' only gives weights", overrides={"filter.name": "sis"})
    refused("must be 1", overrides={"filter.name": "sir", "filter.resample_below": 0.5})

    class Weighing(hpcda.Filter):
        def analyse(self, ensemble, window):
            ensemble.reweight(window.observations.log_likelihood(ensemble.states))

    refused("unequal weights", overrides={"filter.name": Weighing})


def test_an_output_that_would_replace_an_input_is_refused():
    Path("linked").mkdir()
    Path("linked/members").symlink_to("../prior")
    refused("inputs are never written", "linked", overwrite=True)
    Path("prior").rename("members")
    refused("never written", ".", {"ensemble.files": "members/*/restart.nc"}, overwrite=True)
    Path("prior").symlink_to("members")
    refused("never written", ".", overwrite=True)


@slow
def test_a_finished_analysis_is_replaced_only_on_request_and_only_by_a_finished_one():
    first = analyse(overrides={"ensemble.files": "**/restart.nc"})
    assert "will match the copies" in first["warnings"][0]
    refused("--overwrite")
    refused("not the --out of a finished", previous=Path("prior"), overwrite=True)
    second = analyse(overrides={"filter.radius": "3000 km"}, previous=Path("out"), overwrite=True)
    assert second["ensemble_digest"] != first["ensemble_digest"] and not second["warnings"]
    assert json.loads(Path("out/summary.json").read_text()) == second
    refused("other variables", "next", {"variables.ssh.mask": "lat"}, previous=Path("out"))
    Path("theirs/members").mkdir(parents=True)
    refused("a folder members", "theirs")


@slow
@pytest.mark.parametrize("name", ["members", "results.nc", "summary.json"])
def test_an_analysis_that_dies_as_it_publishes_can_be_run_again(monkeypatch, name):
    replace = Path.replace

    def dying(path, target):
        if target.name == name:
            raise KeyboardInterrupt
        return replace(path, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", dying)
        patch.setattr(shutil, "rmtree", lambda *_, **__: None)  # a kill tidies nothing
        analyse()
    assert not Path("out/summary.json").exists()
    analyse()
    analyse("clean")
    assert contents(Path("out/members")) == contents(Path("clean/members"))
    assert {p.name for p in Path("out").iterdir()} == {p.name for p in Path("clean").iterdir()}


DATES = ["2024-01-31 00:00", "2024-01-31 03:00", "2024-01-31 06:00", "2024-01-31 06:10"]


@slow
@pytest.mark.parametrize(
    ("times", "time", "overrides", "rows"),
    [
        (DATES, None, {}, [0, 1, 2, 3]),
        (DATES, "2024-01-31T07:00+01:00", {}, [2]),
        (DATES, "2024013106", {"filter.window": "6h"}, [1, 2]),
        (DATES, "2024-01-31T06:00", {"observations.seconds_per_step": 3600}, [2, 3]),
        ([0, 6e3, 21600, 3e4], "2024-01-31T06:00", {"start_time": datetime(2024, 1, 31)}, [2]),
        ([0, 0.1, 0.2, 0.3], "0.1", {}, [1]),
        ([0, 0.1, 0.2, 0.3], "0.3", {"filter.window": 0.2}, [2, 3]),
    ],
)
def test_time_picks_the_rows(times, time, overrides, rows):
    table = pd.read_csv("obs.csv").iloc[[0] * 4].assign(time=times, value=range(4))
    table.to_csv("obs.csv", index=False)
    analyse(overrides=overrides, time=time)
    with netCDF4.Dataset("out/results.nc") as results:
        assert results["observation_value"][:].tolist() == rows
        if time and times is DATES:
            assert results["time"].units == "seconds since 2024-01-31 06:00:00"


@slow
def test_a_time_in_a_models_calendar():
    pd.read_csv("obs.csv").assign(time=["2024-02-29", "2024-02-30"]).to_csv("obs.csv", index=False)
    summary = analyse(overrides={"observations.calendar": "360_day"}, time="2024-02-30")
    assert summary["observations_used"] == 1
    with netCDF4.Dataset("out/results.nc") as results:
        time = results["time"]
        assert str(netCDF4.num2date(time[0], time.units, time.calendar)) == "2024-02-30 00:00:00"


def test_a_time_with_no_observation_is_refused_with_the_times_that_there_are():
    pd.read_csv("obs.csv").assign(time=DATES[:2]).to_csv("obs.csv", index=False)
    refused("They run from 2024-01-31 00:00:00 UTC to 2024-01-31 03:00:00", time="2024-02-01")
    refused("--time soon is not a date", time="soon")


@slow
def test_outliers_alone_leave_the_files_as_they_were():
    pd.read_csv("obs.csv").assign(value=99).to_csv("obs.csv", index=False)
    summary = analyse(overrides={"observations.outlier": 4})
    assert "no observation was assimilated" in summary["warnings"][0]
    assert contents(Path("out/members")) == contents(Path("prior"))


@slow
def test_the_commands(capsys):
    assert main(["check", "case.toml", "--set", "cycles=3"]) == 0
    said = capsys.readouterr()
    assert "4, from prior/mem1" in said.out and "cycles has no effect" in said.err
    assert main(["run", "case.toml"]) == 2 and "hpcda analyse" in capsys.readouterr().err
    assert main(["analyse", "case.toml", "--out", "out"]) == 0
    assert "2 observations used" in capsys.readouterr().out
    assert main(["report", "out"]) == 0 and "Increments" in Path("out/report.html").read_text()
    cut_short()
    assert main(["check", "case.toml"]) == 2 and "mem3" in capsys.readouterr().err


def test_a_dataset_with_another_mask_or_no_members_is_refused():
    prior, reports = small_ocean(4)
    with pytest.raises(InputError, match="dimension 'member'"):
        hpcda.analyse(prior.isel(member=0), frame(reports), LETKF)
    with pytest.raises(InputError, match="Did you mean 'temp'"):
        hpcda.analyse(prior, frame(reports), LETKF, ["tmp"])
    prior.ssh[2, 0, 3] = np.nan
    with pytest.raises(InputError, match="'ssh' has no value at member=2, lat=0, lon=3"):
        hpcda.analyse(prior, frame(reports), LETKF)
