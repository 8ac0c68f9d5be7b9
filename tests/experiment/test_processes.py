"""What a batch job meets, with real processes, launchers and signals."""

import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import pytest

import hpcda
from hpcda.files.results import load_results
from hpcda.operations.cycling import cycle
from hpcda.parallel.launcher import misfit
from hpcda.process import THREAD_SETTINGS
from tests.cases import ring, science
from tests.launching import (
    MPIRUN,
    await_,
    command,
    digest,
    ended,
    environment,
    started,
    steered,
    stepping,
    summary,
)

NO_THREAD_SETTINGS = dict.fromkeys(THREAD_SETTINGS)


def python(code, **changes):
    options = {"env": environment(**changes), "text": True, "timeout": 120}
    return subprocess.check_output([sys.executable, "-c", code], **options).splitlines()[-1]


def messages(done):
    return re.findall(r"^hpcda: (?!warning).*", done.stderr, re.MULTILINE)


def mounted(script, *arguments):
    """A prefix that runs a command among mounts of its own, which `script` makes."""
    if subprocess.run(["unshare", "-rm", "true"], capture_output=True).returncode:
        pytest.skip("this user cannot make a private mount")
    shift = f"shift {len(arguments)}"
    return ["unshare", "-rm", "sh", "-ec", f'{script}; {shift}; exec "$@"', "sh", *arguments]


def test_help_starts_neither_mpi_nor_numba():
    code = """
import contextlib, sys
from hpcda.cli.main import main
for name in ("--help", "run", "cycle", "submit", "doctor", "check"):
    with contextlib.suppress(SystemExit):
        main([name, "--help"])
print([name for name in ("mpi4py.MPI", "numba", "h5py") if name in sys.modules])
"""
    assert python(code) == "[]"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "asked", "threads"),
    [("", None, 1), ("import numpy", None, 1), ("", 2, min(2, len(os.sched_getaffinity(0))))],
)
def test_one_blas_thread_unless_the_user_asks(first, asked, threads):
    code = f"""{first}
from hpcda.process import one_thread
with one_thread():
    import scipy.linalg, threadpoolctl
    print({{pool["num_threads"] for pool in threadpoolctl.threadpool_info()}})
"""
    assert python(code, **NO_THREAD_SETTINGS | {"OMP_NUM_THREADS": asked}) == str({threads})


def test_a_run_needs_no_hdf5_lock(tmp_path):
    hpcda.run(ring(), tmp_path, overrides={"cycles": 2})
    with h5py.File(tmp_path / "results.nc"):  # a reader who has left it open, and so locked
        assert len(hpcda.run(ring(), tmp_path, resume=True).to_xarray().time) == 3


@pytest.mark.slow
def test_a_launcher_of_another_mpi_is_refused(tmp_path):
    done = command("run", "lorenz63-sir", "--out", tmp_path / "out", SLURM_STEP_NUM_TASKS=4)
    assert done.returncode == 2 and "4 processes" in done.stderr and "--mpi=" in done.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("version", "variables", "fits"),
    [
        ("MPICH Version: 4.2", {"OMPI_COMM_WORLD_SIZE": "2", "PMIX_RANK": "0"}, False),
        ("MPICH Version: 4.2 --with-pmix", {"OMPI_COMM_WORLD_SIZE": "2", "PMIX_RANK": "0"}, True),
        ("MPICH Version: 4.2", {"PMI_SIZE": "2", "PMI_RANK": "0", "PMIX_RANK": "0"}, True),
        ("Open MPI v4.1", {"SLURM_STEP_NUM_TASKS": "2"}, False),
        ("Open MPI v4.1", {"SLURM_STEP_NUM_TASKS": "2", "PMIX_RANK": "1"}, True),
        ("Open MPI v4.1", {"SLURM_NTASKS": "2"}, True),
    ],
)
def test_a_start_that_would_abort_is_foreseen(version, variables, fits, monkeypatch):
    monkeypatch.setattr(os, "environ", variables)
    assert (misfit(version) is None) == fits


@pytest.mark.slow
def test_bad_input_under_mpirun_is_one_message(tmp_path):
    done = command("run", "lorenz63-sir", "--out", tmp_path, "--set", "filter.name=sri", ranks=3)
    assert done.returncode == 2 and len(messages(done)) == 1 and "Traceback" not in done.stderr


@pytest.mark.slow
def test_an_exception_on_one_rank_ends_all_and_keeps_the_finished_cycles(tmp_path):
    experiment, out = steered(tmp_path, 8, "[checkpoint]\nevery = 1"), tmp_path / "out"
    (tmp_path / "fail").touch()
    with started("run", experiment, "--out", out, ranks=3) as process:
        await_((out / "checkpoints/cycle-000000002").exists)
        done = ended(process, seconds=30)
    assert done.returncode == 1 and len(messages(done)) == 1
    assert "rank 1" in messages(done)[0] and "a slip in the user's model" in messages(done)[0]
    assert len(load_results(out / "results.nc").time) >= 1
    resumed = []
    result = hpcda.run(experiment, out, resume=True, progress=lambda n, *_: resumed.append(n))
    assert resumed[0] >= 3 and science(result).identical(science(hpcda.run(experiment)))


@pytest.mark.slow
def test_a_run_that_fails_on_one_rank_never_returns(tmp_path):
    experiment = steered(tmp_path, 8)
    (tmp_path / "fail").touch()
    code = f"import hpcda; hpcda.run({str(experiment)!r}); open({str(tmp_path / 'went on')!r}, 'w')"
    launch = [MPIRUN, "-n", "2", sys.executable, "-c", code]
    done = subprocess.run(launch, env=environment(), capture_output=True, timeout=120)
    assert done.returncode == 1 and not (tmp_path / "went on").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "number"), [("launcher", signal.SIGUSR1), ("one rank", signal.SIGTERM)]
)
def test_a_signal_under_mpirun_gives_status_75(target, number, tmp_path):
    experiment, out = steered(tmp_path), tmp_path / "out"
    (tmp_path / "slow").touch()
    with started("run", experiment, "--out", out, ranks=2) as process:
        await_(lambda: len(stepping(tmp_path)) == 2)
        os.kill(process.pid if target == "launcher" else stepping(tmp_path)[1], number)
        done = ended(process)
    assert done.returncode == 75 and len(messages(done)) == 1 and "--resume" in done.stderr
    (tmp_path / "slow").unlink()
    assert hpcda.run(experiment, out, resume=True).summary["ensemble_digest"] == digest(experiment)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "size", "ranks"), [("run", "700k", 2), ("cycle", "600k", None)])
def test_a_full_disk_is_one_message_and_loses_no_checkpoint(name, size, ranks, tmp_path):
    more = "[checkpoint]\nevery = 50\n[output]\nensemble = true\nobservations = true"
    experiment, disk = steered(tmp_path, 1000, more), tmp_path / "disk"
    disk.mkdir()
    mount = mounted(f'mount -t tmpfs -o size={size} none "$1"', disk)
    rescue = ["sh", "-c", '"$@"; status=$?; cp -a "$0" "$0-copy"; exit $status', disk]
    until = ["--until", 2000] if name == "cycle" else []
    done = command(name, experiment, "--out", disk, *until, ranks=ranks, before=mount + rescue)
    assert done.returncode == 1 and "Traceback" not in done.stderr and "HDF5" not in done.stderr
    assert len(messages(done)) == 1 and "No space left" in messages(done)[0]

    copy, resumed = tmp_path / "disk-copy", []
    assert len(load_results(copy / "results.nc").time) > 0
    options = {"progress": lambda n, *_: resumed.append(n)}
    if name == "run":
        result = hpcda.run(experiment, copy, resume=True, **options)
        assert science(result).identical(science(hpcda.run(experiment)))
    else:
        result = cycle(experiment, copy, 40, **options)
    assert resumed[0] > 1 and summary(copy)["status"] == "done"
    assert result.summary["ensemble_digest"] == digest(experiment, cycles=result.summary["cycles"])


@pytest.fixture
def cold_package(tmp_path):
    """A copy of the package, for which nothing has been compiled."""
    ignore = shutil.ignore_patterns("*.nb?", "*.lock")
    shutil.copytree(Path(hpcda.__file__).parent, tmp_path / "site/hpcda", ignore=ignore)
    return {"PYTHONPATH": tmp_path / "site", "NUMBA_CACHE_DIR": None, "cwd": tmp_path}


@pytest.mark.slow
def test_a_read_only_home_and_package_only_cost_a_compilation(cold_package, tmp_path):
    experiment, home = steered(tmp_path, 2), tmp_path / "site"
    mount = mounted('mount --bind "$1" "$1"; mount -o remount,ro,bind "$1"', home)
    options = {"before": mount, "HOME": home, "XDG_CACHE_HOME": None, **cold_package}
    done = command("run", experiment, "--out", tmp_path / "out", **options)
    assert done.returncode == 0, done.stderr
    assert summary(tmp_path / "out")["ensemble_digest"] == digest(experiment)
    assert not list(home.rglob("*.nbi"))
    done = command("run", experiment, "--out", home / "out", **options)
    assert done.returncode == 2 and "Read-only file system. Choose another --out" in done.stderr


@pytest.mark.slow
def test_ranks_that_start_cold_compile_each_kernel_once(cold_package, tmp_path):
    experiment = steered(tmp_path, 2)
    done = command("run", experiment, ranks=3, NUMBA_DEBUG_CACHE=1, **cold_package)
    saved = [part.split("'")[1] for part in done.stdout.split("data saved to")[1:]]
    assert done.returncode == 0 and len(saved) == len(set(saved)) > 0
    assert summary(tmp_path / "runs/twin")["ensemble_digest"] == digest(experiment)
