import os
import shutil
import signal
import threading
from datetime import datetime, timedelta

import numpy as np
import pytest
import xarray

import hpcda
from hpcda.cli.main import main
from hpcda.experiment.loop import Loop
from hpcda.operations.cycling import cycle
from hpcda.report import Run, styled
from hpcda.report.forecasts import Forecasts
from tests.cases import ring, science
from tests.launching import contents, summary

START = datetime(2024, 2, 28, 12)


def at(hours):
    return START + timedelta(hours=hours)


def deliver(folder, named, *hours, extra=""):
    """The file named for one hour, with two observations at each of the others."""
    rows = [f"{at(h).isoformat()},{i},{np.sin(h + i):.4f}\n" for h in hours for i in (0, 2)]
    path = folder / f"obs/{at(named):%Y%m%d%H}.csv"
    path.with_suffix(".new").write_text("time,index,value\n" + "".join(rows) + extra)
    return path.with_suffix(".new").replace(path)


@pytest.fixture
def station(tmp_path):
    """Four windows of six hours, across a leap day. The second has no file."""
    (tmp_path / "obs").mkdir()
    deliver(tmp_path, 0, 0)
    deliver(tmp_path, 6, 2, 6)
    deliver(tmp_path, 18, 15, 18)
    deliver(tmp_path, 24, 24)
    return {
        "start_time": START,
        "model": {"name": "linear", "size": 3, "matrix": 0.9},
        "noise": {"variance": 0.2},
        "ensemble": {"size": 9, "start": 0.0},
        "observations": {
            "file": f"{tmp_path}/obs/%Y%m%d%H.csv",
            "seconds_per_step": 3600,
            "error_std": 0.7,
        },
        "filter": {"name": "sir"},
        "cycling": {"window": "6h", "leads": ["12h"]},
    }


def product(path):
    return xarray.load_dataset(path, engine="h5netcdf")


def test_split_calls_give_the_bits_of_one_call_and_of_a_plain_run(station, tmp_path):
    whole = cycle(station, tmp_path / "whole", at(24))
    for hours in (7, 12, 24):
        split = cycle(station, tmp_path / "split", at(hours))
    assert science(split).identical(results := science(whole))
    assert split.summary["cycling"] == whole.summary["cycling"]
    name = "forecasts/20240229T120000+12h.nc"
    assert product(tmp_path / "split" / name).identical(product(tmp_path / "whole" / name))

    # Each observation is taken in at its own time, and the empty window is a forecast.
    assert results.step.values.tolist() == [0, 2, 6, 12, 15, 18, 24]
    assert results.observations_used.values.tolist() == [2, 2, 2, 0, 2, 2, 2]
    assert results.time[-1] == np.datetime64("2024-02-29T12")
    assert whole.summary["cycling"]["files_missing"] == results.files_missing.sum() == 1
    assert "2024022900.csv" in whole.summary["warnings"][0]
    plain = hpcda.run(station, overrides={"observations.file": f"{tmp_path}/obs/*.csv"})
    assert plain.summary["ensemble_digest"] == whole.summary["ensemble_digest"]

    before = contents(tmp_path / "split")
    shutil.rmtree(tmp_path / "obs"), (tmp_path / "obs").mkdir()  # archived
    for hours in (24, 29, 6):
        assert cycle(station, tmp_path / "split", at(hours)).summary == split.summary
    assert contents(tmp_path / "split") == before


def test_forecasts_and_their_scores_follow_their_definitions(station, tmp_path):
    del station["noise"]
    station["observations"]["outlier"] = 4
    station["filter"]["resample_below"] = 0.0  # so that the weights matter
    deliver(tmp_path, 18, 18, extra=f"{at(18).isoformat()},1,500\n")
    result = cycle(station, tmp_path / "out", at(18))
    first, last = (product(tmp_path / f"out/analyses/{at(h):%Y%m%dT%H%M%S}.nc") for h in (6, 18))
    forecast = product(tmp_path / "out/forecasts/20240228T180000+12h.nc")
    assert (forecast.time, forecast.forecast_reference_time) == (last.time, first.time)
    np.testing.assert_allclose(forecast.ensemble, 0.9**12 * first.ensemble.values)

    weights, members = forecast.weights.values, forecast.ensemble.values
    mean, values = weights @ members, np.round(np.sin([18, 20]), 4)
    seen = members[:, [0, 2]]
    pairs = np.einsum("i,j,ijk->k", weights, weights, np.abs(seen[:, None] - seen))
    expected = {
        "analysis_rmse": np.sqrt(np.mean((mean - last["mean"].values) ** 2)),
        "spread": np.sqrt(np.mean(weights @ (members - mean) ** 2) * 9 / 8),
        "departure_rms": np.sqrt(np.mean((mean[[0, 2]] - values) ** 2)),
        "crps": np.mean(weights @ np.abs(seen - values) - pairs / 2),
    }
    results = result.to_xarray()
    assert weights.std() > 0.01 and results.observations_rejected[-1] == 1
    for name, score in expected.items():
        assert results[f"lead_12h_{name}"].values[-1] == pytest.approx(score)
        assert np.isnan(results[f"lead_12h_{name}"][:-1]).all()
        stated = result.summary["cycling"]["verification"]["12h"][name]
        assert stated == {"mean": pytest.approx(score), "windows": 1}

    start = {"start": str(tmp_path / "out/analyses/20240229T060000.nc"), "variable": "ensemble"}
    again = {"ensemble": {"size": 9, **start}, "cycles": 1, "observations": {"error_std": 1}}
    restarted = hpcda.run(station | again).to_xarray()
    np.testing.assert_allclose(restarted.forecast_mean[0], 0.9 * last.ensemble.mean("member"))


def test_a_missing_file_follows_the_policy(station, tmp_path):
    station["cycling"] |= {"leads": [], "missing": "fail"}
    out = tmp_path / "out"
    with pytest.raises(hpcda.InputError, match=r"2024022900\.csv.*fail"):
        cycle(station, out, at(24))
    assert (summary(out)["status"], summary(out)["cycling"]["windows"]) == ("failed", 1)

    station["cycling"] |= {"missing": "wait", "wait": "0.01s"}
    waiting = cycle(station, out, at(24)).summary
    assert waiting["status"] == "stopped" and "2024022900.csv" in waiting["stopped_by"]

    station["cycling"]["wait"] = "1min"
    threading.Timer(0.7, deliver, (tmp_path, 12, 12)).start()
    (tmp_path / "obs/2024022912.csv").write_bytes(b"")  # nothing to report
    result = cycle(station, out, at(24))
    assert result.to_xarray().observations_used.values.tolist() == [2, 2, 2, 2, 2, 2, 0]
    assert result.summary["cycling"]["files_missing"] == 0


def test_late_and_misfiled_rows_are_counted_and_a_bad_file_loses_nothing(station, tmp_path):
    station["cycling"]["leads"], out = [], tmp_path / "out"
    cycle(station, out, at(12))
    deliver(tmp_path, 12, 11, 13)  # late: 11 is past, 13 is still of use
    deliver(tmp_path, 16, 15, 40)  # 15 repeats another file's rows, and 40 belongs elsewhere
    deliver(tmp_path, 24, 24, extra="soon,0,1\n")
    with pytest.raises(hpcda.InputError, match=r"2024022912\.csv"):
        cycle(station, out, at(24))
    assert summary(out)["cycling"]["windows"] == 3
    deliver(tmp_path, 24, 24)
    result = cycle(station, out, at(24))
    assert result.to_xarray().step.values.tolist() == [0, 2, 6, 12, 13, 15, 18, 24]
    assert result.summary["cycling"]["observations_stray"] == 4
    assert (result.summary["observations_used"], result.summary["observations_rejected"]) == (14, 2)


def test_a_stop_inside_a_window_keeps_that_windows_observations(station, tmp_path, monkeypatch):
    station["cycling"]["leads"] = []
    expected = science(cycle(station, tmp_path / "whole", at(6)))
    with monkeypatch.context() as patch:
        plain = Loop.cycle
        patch.setattr(Loop, "cycle", lambda *a: (plain(*a), os.kill(os.getpid(), signal.SIGUSR1)))
        stopped = cycle(station, tmp_path / "out", at(6)).summary
    assert (stopped["status"], stopped["cycles"], stopped["cycling"]["windows"]) == (
        "stopped",
        1,
        0,
    )
    deliver(tmp_path, 6, 3)
    assert science(cycle(station, tmp_path / "out", at(6))).identical(expected)


def test_changes_that_would_alter_the_past_are_refused_by_name(station, tmp_path):
    out = tmp_path / "out"
    cycle(station, out, at(6), overrides={"cycling.leads": []})
    before = contents(out)
    changes = {"cycling.window": "3h", "seed": 2, "filter.resample_below": 0.9}
    with pytest.raises(hpcda.InputError) as refusal:
        cycle(station, out, at(12), overrides=changes)
    assert all(f"{key} (was" in str(refusal.value) for key in changes)
    with pytest.raises(hpcda.InputError, match="made by `hpcda cycle`"):
        hpcda.run(station, out, overrides={"observations.file": f"{tmp_path}/obs/*"}, resume=True)
    assert contents(out) == before

    harmless = {"cycling.window": "360 min", "cycling.keep": 5, "checkpoint.keep": 3}
    assert cycle(station, out, at(12), overrides=harmless).summary["cycling"]["windows"] == 2
    shutil.rmtree(out / "checkpoints")
    with pytest.raises(hpcda.InputError, match="no checkpoint"):
        cycle(station, out, at(18))
    assert (out / "results.nc").exists()


def test_a_twin_experiment_cycles_in_model_time_and_is_pruned(tmp_path):
    experiment = ring("sir") | {"cycling": {"window": 0.12, "leads": [0.24], "keep": 1}}
    cycle(experiment, tmp_path, "0.12")
    (tmp_path / "analyses/my notes.nc").touch()
    result = cycle(experiment, tmp_path, 0.48)
    plain = hpcda.run(experiment, overrides={"cycles": 8})
    assert result.summary["ensemble_digest"] == plain.summary["ensemble_digest"]
    assert result.summary["cycling"]["verification"]["12steps"]["truth_rmse"]["windows"] == 2
    with Run(tmp_path) as run, styled():
        (_, _, label, *_), (lead, count, shown, *_) = Forecasts(run).table()
        (picture,) = Forecasts(run).pictures()
    stated = result.summary["cycling"]["verification"]["12steps"]["truth_rmse"]["mean"]
    assert (lead, count, shown) == ("12steps", "2", f"{stated:.3g}") and "truth" in label
    assert picture.figure.axes[0].lines[0].get_xydata()[0] == pytest.approx([12, stated])
    assert sorted(path.stem for path in tmp_path.glob("*/*.nc")) == [
        "my notes",
        "step000000012+12steps",
        "step000000018+12steps",
        "step000000024",
        "step000000024+12steps",
    ]


def test_a_forecast_that_blows_up_does_not_stop_the_cycling(tmp_path):
    class Doomed(hpcda.Model):
        shape, dt = (2,), 1.0

        def step(self, states, time):
            states *= np.nan if time >= 2 else 0.9

    experiment = ring() | {"model": {"name": Doomed}, "observations": {"error_std": 1}}
    result = cycle(experiment, tmp_path, 1, overrides={"cycling.leads": [1, 2]})
    assert result.summary["status"] == "done" and "no forecast" in result.summary["warnings"][-1]
    assert [path.stem for path in tmp_path.glob("forecasts/*")] == ["step000000001+1steps"]


@pytest.mark.slow
def test_a_window_reads_and_writes_no_more_as_the_run_ages(tmp_path):
    model = {"name": "linear", "size": 40000, "matrix": 0.9}
    watch = {"every": 1, "stride": 1000, "error_std": 1}
    experiment = ring(members=2) | {"model": model, "observations": watch}
    experiment["cycling"] = {"window": 3, "leads": [], "keep": 1}

    def traffic(window):
        cycle(experiment, tmp_path, 3 * window - 3)
        before = counters()
        cycle(experiment, tmp_path, 3 * window)
        return counters() - before

    def counters():
        with open("/proc/self/io") as file:  # noqa: PTH123
            return np.array([int(line.split()[1]) for line in file][:2])

    young, old = traffic(3), traffic(15)
    assert (old < 1.1 * young).all() and (tmp_path / "results.nc").stat().st_size > 2 * old.max()


def test_the_command_and_its_exit_statuses(tmp_path, capsys):
    (tmp_path / "obs").mkdir()
    deliver(tmp_path, 1, 1)
    (tmp_path / "least.toml").write_text(
        'start_time = 2024-02-28T12:00:00\n[model]\nname = "lorenz63"\n[filter]\nname = "sir"\n'
        '[observations]\nfile = "obs/%Y%m%d%H.csv"\nseconds_per_step = 600\nerror_std = 2\n'
    )
    words = ["cycle", str(tmp_path / "least.toml"), "--out", str(tmp_path / "out"), "--until"]
    assert main([*words, "2024-02-28T12:30"]) == 0
    assert not list((tmp_path / "out").iterdir())
    assert main([*words, "2024-02-28 14:00", "--set", "cycling.missing=wait"]) == 75
    assert "stands at 2024-02-28T13:00:00" in capsys.readouterr().err
    assert (tmp_path / "out/forecasts/20240228T130000+1h.nc").exists()
    assert main([*words, "2024-02-28 14:00", "--set", "cycling.missing=fail"]) == 2
    assert main([*words, "yesterday"]) == 2
