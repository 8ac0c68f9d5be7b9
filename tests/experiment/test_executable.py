"""A user's command, driven over restart files."""

import shutil
import subprocess
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import xarray

import hpcda
from hpcda.cli.main import main
from hpcda.experiment.assembly import assemble
from hpcda.experiment.starting import Start
from hpcda.settings.loading import load
from tests.executables import SHORT, built

AWKWARD = "a b'c\"$HOME<d>;`e`*é{other}"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (folder := tmp_path / "a b'c$d;{time}").mkdir()
    monkeypatch.chdir(folder)
    return folder


def restart(path, seed, format="NETCDF4"):
    """A ring with a ghost cell at each end, two time levels, and what else a model keeps."""
    random = np.random.default_rng(seed)
    with netCDF4.Dataset(path, "w", format=format) as file:
        for name, size in {"time": None, "slot": 2, "x": 6, "letters": 4}.items():
            file.createDimension(name, size)
        file.createVariable("x", "f8", ("x",))[:] = np.arange(6)
        file.createVariable("time", "f8", ("time",))[:] = seed
        file["time"].units = "days since 2000-01-01"
        file.createVariable("h", "f8", ("time", "slot", "x"))[0] = random.normal(size=(2, 6))
        file.createVariable("now", "i4")[...] = seed % 2
        ice = file.createVariable("ice", "i2", ("x",), compression="zlib")
        ice.scale_factor = 0.01
        ice[:] = np.ma.array(random.random(6), mask=np.arange(6) < 2)
        date = file.createVariable("date", "S1", ("time", "letters"))
        date[0] = np.array(list(f"day{seed}"), "S1")
        file.createVariable("unused", "f4", ("x",))


def arrays(path):
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        return {name: array[...] for name, array in file.variables.items()}


def experiment(body, members=2, format="NETCDF4", **model):
    """`body` is the program, in which $HERE is the experiment's folder."""
    Path("model.sh").write_text(f'HERE=$(dirname "$0")\n{body}\n')
    for member in range(members):
        restart(f"mem{member}.nc", member, format)
    Path("obs.csv").write_text("time,field,x,value,error_std\n1,h,2,0,1\n")
    keys = {"program": "model.sh", "interpreter": ["sh"], "dt": 0.5, "scratch": "runs"}
    return {
        "model": {"name": "executable", "retries": 0, **keys, **model},
        "ensemble": {"files": "mem*.nc"},
        "variables": {"h": {"index": {"slot": "now", "x": "1:-1"}}},
        "observations": {"file": "obs.csv"},
        "filter": {"name": "etkf"},
    }


def started(settings):
    system = assemble(load(settings))
    states = np.empty((system.settings.ensemble.size, system.dynamics.space.state_size))
    Start(system).files.read(np.arange(len(states)), states)
    return system.dynamics, states


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_run_gets_all_that_the_last_one_wrote_but_for_the_analysis(folder, format):
    body = 'cp restart.nc "$HERE/seen$1-$2.nc"; cp "$HERE/next$1.nc" restart.nc'
    settings = experiment(body, format=format, arguments=["{member}", "{time}"])
    restart("next0.nc", 7, format), restart("next1.nc", 8, format)
    dynamics, states = started(settings)
    dynamics.step(states, 0)
    states[:, :4] += 100
    dynamics.step(states, 1)
    for member in (0, 1):
        np.testing.assert_equal(arrays(f"seen{member}-0.nc"), arrays(f"mem{member}.nc"))
        expected = arrays(f"next{member}.nc")
        expected["h"][0, expected["now"], 1:-1] += 100
        np.testing.assert_equal(arrays(f"seen{member}-0.5.nc"), expected)
    assert not list(folder.glob("runs/*"))


def test_words_stay_words_and_the_launchers_variables_are_gone(folder, monkeypatch):
    for name in ("PMI_RANK", "SLURM_STEP_ID", "SLURM_CPU_BIND_LIST", "SLURM_JOB_ID"):
        monkeypatch.setenv(name, "7")
    arguments = [AWKWARD, "{time}-{end}/{dt}", "{{time}}", "{member}", "{seed}"]
    body = 'printf "%s\\n" "$@" > "$HERE/$WHO"; env > "$HERE/env"; touch restart.nc'
    settings = experiment(body, arguments=arguments, launcher=["env", "WHO=m{member}"])
    dynamics, states = started(settings)
    dynamics.step(states, 3)
    first, second = (Path(name).read_text().splitlines() for name in ("m0", "m1"))
    assert second[:4] == [AWKWARD, "1.5-2/0.5", "{time}", "1"] and int(first[4]) != int(second[4])
    lines = Path("env").read_text().splitlines()
    assert [line for line in lines if line.endswith("=7")] == ["SLURM_JOB_ID=7"]
    assert "SLURM_OVERLAP=1" in lines


def test_the_inputs_are_linked_but_never_written_through(folder):
    kept = ["IN/state.nc", "OUT/state_1.nc", "model.log"]
    for name in [*kept, "IN/forcing"]:
        Path("inputs", name).parent.mkdir(parents=True, exist_ok=True)
        Path("inputs", name).write_text("precious")
    body = "grep precious IN/forcing && cp IN/state.nc OUT/state_1.nc"
    keys = {"inputs": "inputs", "reads": "IN/state.nc", "writes": "OUT/state_*.nc"}
    dynamics, states = started(experiment(body, **keys))
    before = states.copy()
    dynamics.step(states, 0)
    assert np.array_equal(states, before)
    assert {Path("inputs", name).read_text() for name in kept} == {"precious"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "fault, cause",
    [
        ("echo too hot; exit 3", "status 3, saying 'too hot'"),
        ("exit 0", "wrote no new restart.nc"),
        ("truncate -s -9 restart.nc", "cut short"),
        ('cp "$HERE/nan.nc" restart.nc', r"h[0, 0, 2] is missing or not finite"),
        ("trap 'echo told to stop; exit' TERM; sleep 60 & wait", "1 s, saying 'told to stop'"),
    ],
)
def test_a_member_that_fails_is_replaced_and_its_log_named(folder, caplog, fault, cause):
    body = f'if [ "$1" = 2at0.5 ]; then {fault}; fi; touch restart.nc'
    timeout = 1 if "sleep" in fault else 60
    keys = {"arguments": ["{member}at{time}"], "timeout": timeout, "at_once": 3}
    settings = experiment(body, 4, "NETCDF3_CLASSIC", **keys)
    with netCDF4.Dataset(shutil.copy("mem0.nc", "nan.nc"), "r+") as file:
        file["h"][0, 0, 2] = np.nan
    summary = hpcda.run(settings).summary
    (log,) = folder.glob("runs/hpcda-member-2-*/model.log")
    assert summary["members_replaced"] == 1
    for text in (" ".join(summary["warnings"]), caplog.text):
        assert "member 2 at time 0.5" in text and cause in text and str(log) in text


def test_check_runs_the_program_once(folder, capsys):
    experiment("echo no namelist; exit 1")
    Path("run.toml").write_text(
        'model = {name = "executable", program = "model.sh", interpreter = ["sh"], dt = 1, '
        'scratch = "runs"}\nensemble.files = "mem*.nc"\nvariables.h = {}\n'
        'observations.error_std = 1\nfilter.name = "etkf"\n'
    )
    assert main(["check", "run.toml", "--set", "cycles=1"]) == 2
    assert "saying 'no namelist'" in capsys.readouterr().err


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"model.reads": "../restart.nc"}, "model.reads"),
        ({"model.writes": "/restart.nc"}, "model.writes"),
        ({"model.writes": "*/restart.nc"}, "model.writes"),
        ({"model.launcher": ["env -i"]}, "model.launcher: .* an item of its own"),
        ({"model.launcher": ["env"], "model.scratch": None}, "needs model.scratch"),
        ({"ensemble.files": None}, "starts from restart files"),
        ({"ensemble.files": None, "ensemble.start": xarray.Dataset()}, "starts from restart files"),
        ({"ensemble.grid": "absent.nc"}, "no file .*absent.nc"),
        ({"precision": "float32"}, "would round 'time'"),
    ],
)
def test_refusals_name_the_key(folder, changes, message):
    with pytest.raises(hpcda.InputError, match=message):
        assemble(load(experiment("true"), changes))


def test_an_integer_that_would_be_rounded_on_its_way_is_refused(folder):
    settings = experiment("true")
    for name in ("mem0.nc", "mem1.nc"):
        with netCDF4.Dataset(name, "r+") as file:
            file.createVariable("seed", "i8")[...] = 2**60 + 1
    with pytest.raises(hpcda.InputError, match=r"mem0.nc: seed\[\] is an integer too large"):
        started(settings)


@pytest.mark.slow
def test_a_free_member_is_the_programs_own_run(folder):
    free = {"filter": {"name": "none"}, "ensemble.size": 1, "variables.wind.std": 0, "cycles": 3}
    hpcda.run(load(built(folder), SHORT | free), "out")
    subprocess.run(["./rings", "start.nc", "30"], check=True)
    with h5py.File("out/results.nc") as results:
        for name in ("wind", "tendency", "steps_taken"):
            assert np.array_equal(results[f"analysis_mean_{name}"][-1], arrays("start.nc")[name])


@pytest.mark.slow
def test_the_compiled_example_follows_its_truth(folder):
    summary = hpcda.run(load(built(folder), {"cycles": 8, "burn_in": 4})).summary
    assert summary["rmse"] == summary["variables"]["wind"]["rmse"] < 0.7  # the errors are 1


@pytest.mark.slow
def test_cycling_in_two_calls_gives_the_bits_of_one_run(folder):
    settings = load(built(folder), SHORT | {"cycling.leads": [0.05]})
    whole = hpcda.run(settings).summary["ensemble_digest"]
    hpcda.cycle(settings, "out", 0.05)
    resumed = hpcda.cycle(load(settings, {"model.at_once": 1, "model.timeout": 99}), "out", 0.1)
    assert resumed.summary["ensemble_digest"] == whole
    forecast = xarray.load_dataset(max(Path("out/forecasts").glob("*.nc")), decode_times=False)
    assert forecast["steps_taken"].values.tolist() == [2030] * 4
