import os
import shutil
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

import hpcda
from hpcda.errors import HpcdaError, InputError
from hpcda.models.conformance import check_model
from hpcda.models.external import External
from hpcda.models.lorenz96 import Lorenz96
from hpcda.models.running import KEPT_FAILURES

EXAMPLE = Path(__file__).parents[2] / "examples" / "external"
AWKWARD = "a b'c\"$HOME<d>;`e`*é"


@pytest.fixture
def folder(tmp_path):
    (tmp_path / AWKWARD).mkdir()
    return tmp_path / AWKWARD


def script(folder, body, **keys):
    program = folder / "my model"
    program.write_text(f"#!/bin/sh\n{body}\n")
    program.chmod(0o755)
    return External(program, **{"shape": 2, "dt": 0.5, "scratch": folder / "scratch", **keys})


def stepped(model, states):
    states = np.array(states, float)
    model.step(states, 3.0)
    return states


def test_the_c_example_is_lorenz96(folder):
    if not shutil.which("cc"):
        pytest.skip("no C compiler")
    shutil.copytree(EXAMPLE, folder, dirs_exist_ok=True)
    subprocess.run(["cc", "-O2", "-o", "lorenz96", "lorenz96.c"], cwd=folder, check=True)
    model = External(folder / "lorenz96", 40, 0.05, ("8",))
    states = np.random.default_rng(0).normal(2, 3, (3, 40))
    np.testing.assert_allclose(stepped(model, states), stepped(Lorenz96(), states), atol=1e-13)
    assert check_model(model) == []


@pytest.mark.parametrize("format", ["text", "binary"])
def test_states_pass_through_files_bit_for_bit_and_leave_nothing(folder, format):
    model = script(folder, 'cp "$1" "$2"', shape=(2, 3), format=format)
    states = np.random.default_rng(0).standard_normal((2, 2, 3)) * [1e-300, 1, 1e300]
    assert np.array_equal(stepped(model, states), states)
    assert not list((folder / "scratch").iterdir())


def test_the_program_gets_its_words_and_inputs_but_not_the_launchers_variables(folder, monkeypatch):
    for name in ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS", "MINE"):
        monkeypatch.setenv(name, "7")
    (folder / "inputs").mkdir()
    (folder / "inputs" / "name list").write_text("1.5D+00 -2.d0")
    (folder / "inputs" / "state.out").write_text("precious")
    body = 'printf "%s\\n" "$@" > "$1/words"; env > "$1/env"; cat "name list" > "$4"'
    keys = {
        "arguments": (str(folder), AWKWARD),
        "inputs": folder / "inputs",
        "interpreter": ("sh",),
    }
    assert stepped(script(folder, body, **keys), [[0, 0]]).tolist() == [[1.5, -2]]
    words = (folder / "words").read_text().splitlines()
    assert words == [str(folder), AWKWARD, "state.in", "state.out", "3.0", "0.5"]
    lines = (folder / "env").read_text().splitlines()
    assert [line for line in lines if line.endswith("=7")] == ["MINE=7"]
    assert (folder / "inputs" / "state.out").read_text() == "precious"


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("echo first; echo too hot >&2; exit 3", "status 3, saying 'too hot'"),
        ("kill -9 $$", "signal 9"),
        ("true", "wrote no state.out"),
        ('echo 1 > "$2"', "1 numbers instead of 2"),
        ('echo 1 x > "$2"', "other than numbers"),
        ('echo 1 nan > "$2"', "not finite"),
        ('seq 9999 > "$2"', "bytes for 2 numbers"),
    ],
)
def test_a_failed_member_is_nan_with_its_cause_and_spares_the_rest(folder, body, cause):
    model = script(folder, f'if grep -q 7 "$1"; then {body}; else cp "$1" "$2"; fi', retries=6)
    np.testing.assert_equal(stepped(model, [[7, 7], [1, 2]]), [[np.nan, np.nan], [1, 2]])
    assert cause in model.last_failure
    assert Path(model.last_failure.rpartition("files are in ")[2], "state.in").is_file()
    assert len(list((folder / "scratch").iterdir())) == KEPT_FAILURES


def test_a_retry_starts_in_a_clean_folder(folder):
    body = 'if mkdir ../tried; then touch litter; exit 1; fi; [ ! -e litter ] && cp "$1" "$2"'
    assert np.isnan(stepped(script(folder, body, retries=0), [[1, 2]])).all()
    (folder / "scratch" / "tried").rmdir()
    assert stepped(script(folder, body, retries=1), [[1, 2]]).tolist() == [[1, 2]]


def test_a_time_out_ends_the_program_and_its_children(folder):
    os.mkfifo(folder / "pipe")
    pipe = os.open(folder / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    model = script(folder, "exec > ../../pipe; sleep 60 & wait", timeout=0.5, retries=0)
    assert np.isnan(stepped(model, [[1, 2]])).all()
    assert "model.timeout" in model.last_failure
    os.set_blocking(pipe, True)
    begin = time.monotonic()
    assert os.read(pipe, 1) == b""  # the pipe ends when its last writer does
    assert time.monotonic() - begin < 30
    os.close(pipe)


def test_members_run_side_by_side_but_no_more_than_at_once(folder):
    # Each waits for a second to have started, and then counts those that have not finished.
    body = (
        'touch "../started$$" "../running$$"; until [ $(ls .. | grep -c started) -gt 1 ]; do '
        'sleep 0.01; done; ls .. | grep -c running > "$2"; sleep 0.05; rm "../running$$"'
    )
    counts = stepped(script(folder, body, shape=1, at_once=2, timeout=20), np.zeros((5, 1)))
    assert counts.max() == 2


def test_the_log_of_every_replaced_member_outlives_its_folder(folder):
    model = script(folder, 'cat "$1"; exit 1', shape=1, retries=0)
    stepped(model, np.arange(8)[:, None])
    logs = sorted(path.read_text() for path in folder.glob("scratch/*/model.log"))
    assert logs == [f"{number}.0\n" for number in range(8)]
    assert len(list(folder.glob("scratch/*/state.in"))) == KEPT_FAILURES


def test_failed_members_are_replaced_and_too_many_stop_the_run(folder):
    script(folder, 'if grep -q "^9" "$1"; then echo too big; exit 1; fi; cp "$1" "$2"')
    (folder / "obs.csv").write_text("time,value,error_std\n1,0,1\n")
    (folder / "run.toml").write_text(
        'model = {name = "external", program = "my model", shape = 1, dt = 1, scratch = "s"}\n'
        'ensemble = {size = 8, start = "start.npy"}\n'
        'observations = {file = "obs.csv"}\nfilter = {name = "none"}\n'
    )
    np.save(folder / "start.npy", np.array([[1.0, 2, 3, 4, 5, 6, 9, 9]]).T)
    assert hpcda.run(folder / "run.toml").summary["members_replaced"] == 2
    np.save(folder / "start.npy", np.array([[1.0, 2, 3, 4, 9, 9, 9, 9]]).T)
    with pytest.raises(HpcdaError, match=r"4 of 8 .*too big"):
        hpcda.run(folder / "run.toml")


@pytest.mark.parametrize(
    "keys",
    [
        {"program": "absent"},
        {"program": __file__},
        {"interpreter": ("no-such-command",)},
        {"inputs": "absent"},
        {"scratch": Path(__file__) / "below"},
        {"periodic": (True, False)},
        {"arguments": ("a\0",)},
    ],
)
def test_refusals_name_the_key(keys):
    with pytest.raises(InputError, match=f"model.{next(iter(keys))}"):
        External(**{"program": shutil.which("true"), "shape": 2, "dt": 1.0, **keys})
