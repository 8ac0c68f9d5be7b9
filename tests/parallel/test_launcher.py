"""Starting MPI: under a launcher, in a process that only inherits from one, and on demand."""

import os
import subprocess
import sys

import pytest

from hpcda.parallel.launcher import misfit, srun_plugin
from tests.launching import (
    MPIRUN,
    await_,
    check_one_task,
    check_second_command,
    command,
    digest,
    ended,
    environment,
    started,
    steered,
    stepping,
    summary,
)

MPICH = "MPICH Version: 4.2.0\nMPICH configure: --prefix=/opt/pmix-free "


@pytest.mark.parametrize(
    ("version", "plugin"),
    [
        (MPICH + "--with-pmix=/usr/lib/pmix2", "pmix"),
        (MPICH + "--with-pmi=pmix --with-pm=none", "pmix"),
        (MPICH + "--with-pmilib=pmix", "pmix"),
        (MPICH + "--without-pmix", "pmi2"),
        (MPICH + "--with-pmix=no", "pmi2"),
        (MPICH, "pmi2"),
    ],
)
def test_an_mpich_gets_the_plugin_that_it_was_built_on(version, plugin, monkeypatch):
    monkeypatch.setattr(os, "environ", {"PMIX_RANK": "0", "SLURM_STEP_NUM_TASKS": "2"})
    assert srun_plugin(version) == plugin and (misfit(version) is None) == (plugin == "pmix")


@pytest.mark.parametrize(("library", "plugin"), [("libpmi2.so", "pmi2"), ("/l/libpmix.so", "pmix")])
def test_intel_mpi_gets_the_plugin_of_the_sites_library(library, plugin, monkeypatch):
    monkeypatch.setenv("I_MPI_PMI_LIBRARY", library)
    assert srun_plugin("Intel(R) MPI Library 2021.10 for Linux* OS") == plugin


@pytest.mark.slow
def test_a_notebook_and_two_commands_under_mpirun_with_one_task(tmp_path):
    check_one_task([MPIRUN, "-n", "1"], tmp_path)


@pytest.mark.slow
def test_a_second_command_under_mpirun_with_two_tasks_is_told_what_to_do(tmp_path):
    check_second_command([MPIRUN, "-n", "2"], tmp_path)


@pytest.mark.slow
def test_a_true_mismatch_is_an_exception_in_python_each_time():
    code = """
import hpcda
for _ in range(2):
    try:
        hpcda.run("lorenz63-sir")
    except hpcda.InputError as error:
        print(error)
"""
    variables = environment(SLURM_STEP_NUM_TASKS=2)
    said = subprocess.check_output([sys.executable, "-c", code], env=variables, text=True)
    assert said.count("do not fit together") == 2


@pytest.mark.slow
def test_a_sites_pmi_library_does_not_end_a_run_without_a_launcher(tmp_path):
    done = command("run", steered(tmp_path, 1), cwd=tmp_path, I_MPI_PMI_LIBRARY="libpmi2.so.0")
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_the_stop_file_gives_a_checkpoint_and_status_75(tmp_path):
    experiment, out, stop = steered(tmp_path), tmp_path / "out", tmp_path / "stop"
    (tmp_path / "slow").touch()
    stop.touch()
    with started("run", experiment, "--out", out, ranks=2, HPCDA_STOP_FILE=stop) as process:
        await_(lambda: len(stepping(tmp_path)) == 2)
        stop.write_text("stop")
        assert ended(process).returncode == 75
    (tmp_path / "slow").unlink()
    stop.write_text("")
    assert (
        command("run", experiment, "--out", out, "--resume", HPCDA_STOP_FILE=stop).returncode == 0
    )
    assert summary(out)["ensemble_digest"] == digest(experiment)


MODEL = """
import atexit, sys, hpcda
from hpcda.parallel.communicator import MPI as ours
atexit.register(lambda: print("started:", ours.Is_initialized()))
{top}
class Steered(hpcda.Model):
    shape, dt = (6,), 1.0
    def __init__(self):
        {built}
    def step(self, states, time):
        {step}
        states *= 0.5
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("check", {"top": "from mpi4py import MPI", "step": "MPI.COMM_WORLD.Barrier()"}),
        ("check", {}),
        pytest.param(
            "check",
            {"step": "from mpi4py.MPI import COMM_WORLD as w; w.Barrier()"},
            marks=pytest.mark.slow,
        ),
        pytest.param(
            "submit",
            {"built": "import mpi4py.MPI; mpi4py.MPI.COMM_WORLD.Barrier()"},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_login_node_starts_mpi_only_for_a_model_that_imports_it(name, code, tmp_path):
    experiment = steered(tmp_path)
    parts = {"top": "", "built": "pass", "step": ""} | code
    (tmp_path / "steered.py").write_text(MODEL.format(**parts))
    done = command(name, experiment, *["--dry-run"] * (name == "submit"), cwd=tmp_path)
    assert done.returncode == 0 and f"started: {bool(code)}" in done.stdout, done.stderr
