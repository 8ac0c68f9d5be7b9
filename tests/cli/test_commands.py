import json
import time
import tomllib

import h5py
import netCDF4
import pytest

from hpcda.cli.main import COMMANDS, main
from hpcda.settings.presets import PRESETS

SHORT = ["lorenz96-ewpf", "--set", "cycles=3"]


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("setting", "expected"),
    [
        ("cycels=3", "unknown key 'cycels'. Did you mean 'cycles'?"),
        ("filter.kep=0.5", "unknown key 'filter.kep'. Did you mean 'keep'?"),
        ("model.name=lorenz69", "Did you mean 'lorenz96'?"),
        ("filter.name=ewfp", "Did you mean 'ewpf'?"),
        ("filter.resampler=sistematic", "Did you mean 'systematic'?"),
        ("observations.operator=logabs", "Did you mean 'log-abs'?"),
        ("ensemble.start=truht", "Did you mean 'truth'?"),
        ("parameters.forcin.std=1", "Did you mean 'forcing'?"),
        ("parameters.size.std=1", "valid integer"),
        ("model.dt=0", "model.dt = 0: it should be greater than 0"),
        ("model.dt=nan", "model.dt = nan: it should be a finite number"),
        ("model.dt=5", "Is model.dt too large?"),
        ("noise.variance=-1", "noise.variance = -1: it should be greater than or equal to 0"),
        ("observations.error_std=0", "observations.error_std = 0"),
        ("ensemble.size=2.5", "ensemble.size = 2.5"),
        ("ensemble.size=true", "ensemble.size = true"),
        ("ensemble.start=[1,2]", "ensemble.start must be one number, or a list of 40"),
        ("filter.keep=1.5", "filter.keep = 1.5"),
        ("burn_in=3", "burn_in = 3 leaves none"),
        ("noise=3", "noise must be a table"),
        ("seed.x=3", "seed is not a table"),
        ("noise.correlation=soar", "noise.length is missing"),
        ("noise.variance=0", "needs noise.variance above 0"),
        ("observations.operator=abs", "'sir' and 'hybrid' take any"),
        ("observations.errors=laplace", "'sir' and 'hybrid' take any"),
        ("observations.file=none*.csv", "no file matches"),
        ("model.name=absent.py:Mine", "there is no file"),
        ("ensemble.size=1e11", "GB of memory"),
        ("model.size=1e12", "memory"),
    ],
)
def test_bad_settings_get_one_message_and_leave_nothing(setting, expected, capsys, tmp_path):
    assert main(["run", *SHORT, "--set", setting, "--out", "run"]) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert message.startswith("hpcda: lorenz96-ewpf: ") and expected in message
    assert not list(tmp_path.glob("run/*"))


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["rnu"], "Did you mean 'run'?"),
        (["run"], "EXPERIMENT"),
        (["run", "lorenz63-sri"], "Did you mean 'lorenz63-sir'?"),
        (["run", *SHORT, "--set", "cycles"], "KEY=VALUE"),
        (["presets", "barotropic-ewfp"], "Did you mean 'barotropic-ewpf'?"),
        (["sweep", *SHORT, "--vary", "filter.keep=0.5,7"], "filter.keep = 7"),
        (["sweep", *SHORT, "--seeds", "1000000"], "100,000 runs"),
    ],
)
def test_bad_command_lines(words, expected, capsys):
    assert main(words) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert expected in message


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert f"usage: hpcda {command}" in capsys.readouterr().out


@pytest.mark.parametrize("name", PRESETS)
def test_a_printed_preset_is_a_valid_experiment(name, capsys, tmp_path):
    assert main(["presets", name]) == 0
    text = capsys.readouterr().out
    (tmp_path / "mine.toml").write_text(text)
    assert main(["check", "mine.toml", "--ranks", "4"]) == 0
    report = capsys.readouterr().out
    assert (
        "MB per rank" in report and f"{tomllib.loads(text)['ensemble']['size']:,} members" in report
    )


def test_a_run_opens_everywhere_and_is_never_overwritten_unasked(tmp_path, capsys):
    assert main(["run", *SHORT, "--set", "filter.name=sir", "--resume"]) == 0
    folder = tmp_path / "runs" / "lorenz96-ewpf"
    with netCDF4.Dataset(folder / "results.nc") as file:
        assert file["analysis_mean"].dimensions == ("time", "x") and file.format_version == 2
        assert json.loads(file.experiment)["filter"]["resampler"] == "systematic"
    with h5py.File(folder / "results.nc") as file:
        total = file["log_likelihood"][:].sum()
    summary = (folder / "summary.json").read_text()
    assert json.loads(summary)["log_likelihood"] == pytest.approx(total)

    assert main(["run", *SHORT]) == 2
    assert (
        "--resume" in capsys.readouterr().err and (folder / "summary.json").read_text() == summary
    )
    assert main(["run", *SHORT, "--overwrite"]) == 0
    assert json.loads((folder / "summary.json").read_text())["filter"] == "ewpf"


def test_a_users_model_filter_and_operator_load_from_beside_the_experiment(tmp_path):
    folder = tmp_path / "my $tudy"
    folder.mkdir()
    (folder / "mine.py").write_text(
        "import hpcda\n"
        "class Drift(hpcda.Model):\n"
        "    shape, dt = (2,), 0.5\n"
        "    def __init__(self, speed): self.speed = speed\n"
        "    def step(self, states, time): states += self.speed * time\n"
        "class Count(hpcda.Filter):\n"
        "    def analyse(self, ensemble, window):\n"
        "        window.notes['seen'] = window.observations.values[0]\n"
        "def double(values): return 2 * values\n"
    )
    (folder / "drift.toml").write_text(
        "Cycles = 2\nstart_time = 10\n[Model]\nName = 'mine.py:Drift'\nspeed = 3\n"
        "[ensemble]\nstart = [1, 2]\nstd = 0\n[filter]\nname = 'mine.py:Count'\n"
        "[observations]\nerror_std = 1e-9\noperator = 'mine.py:double'\nerrors = 'Laplace'\n"
    )
    assert main(["run", str(folder / "drift.toml"), "--out", "run"]) == 0
    with h5py.File("run/results.nc") as file:
        assert file["time"][:].tolist() == [10.5, 11]
        assert file["seen"][:] == pytest.approx([2 * (1 + 30), 2 * (1 + 30 + 31.5)])


def test_progress_is_plain_lines_in_a_log_and_a_bar_on_a_terminal(capsys, monkeypatch):
    from hpcda.cli.progress import ProgressBar

    clock = iter(range(0, 1000, 20))
    monkeypatch.setattr(time, "monotonic", lambda: next(clock))
    progress = ProgressBar()
    for done in (1, 2):
        progress(done, 5, {"rmse": 0.25})
    assert capsys.readouterr().err == "cycle 2/5 (40%), 01:00 left, rmse 0.25\n"
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    progress(5, 5, {})
    assert "100%|" in capsys.readouterr().err
