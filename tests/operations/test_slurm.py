"""The real scripts, on the SLURM that .ci/slurm.sh starts."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from hpcda.operations.cycling import cycle
from hpcda.storage.results import load_results
from tests.launching import (
    HPCDA,
    await_,
    command,
    digest,
    environment,
    steered,
    stepping,
    summary,
)

pytestmark = pytest.mark.slurm

JOBS = Path(__file__).parents[2] / "jobs"
ODD = 'it\'s a "run" $HOME <1> `x`'
PATH = f"{Path(sys.executable).parent}:{os.environ['PATH']}"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    if not os.environ.get("HPCDA_TEST_SLURM"):
        reason = "no SLURM for tests: start one with .ci/slurm.sh"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    folder = tmp_path / ODD
    folder.mkdir()
    monkeypatch.chdir(folder)
    yield folder
    for log in folder.glob("*.out"):
        print(log.name, log.read_text())
    for job in slurm("squeue", "--noheader", "--format=%i %Z").splitlines():
        if job.endswith(str(folder)):
            slurm("scancel", job.split()[0])


def slurm(*words, **changes):
    options = {"env": environment(PATH=PATH, **changes), "text": True, "timeout": 120}
    return subprocess.check_output(list(map(str, words)), **options).strip()


def submit(*words):
    done = command("submit", *words, HPCDA_SITE=None, HOME=Path.cwd())
    assert done.returncode == 0, done.stderr
    return re.findall(r"batch job (\d+)", done.stdout)


def outcome(job, field="JobState"):
    """Wait until the job has left the queue."""
    await_(lambda: not slurm("squeue", "--noheader", "--jobs", job), 180, pause=0.5)
    return re.findall(rf"\b{field}=(.*?)(?: \w+=|\n)", slurm("scontrol", "show", "job", job))


@pytest.mark.parametrize("launcher", ["srun", "mpirun"])
def test_a_signalled_job_requeues_and_finishes_with_the_same_bits(launcher, folder):
    experiment, out = steered(folder), folder / ODD
    (folder / "slow").touch()
    Path("site.toml").write_text(f"options = ['''--comment={ODD} # \\ ''']\n")
    (job,) = submit(experiment, "--out", ODD, "--requeue", "--launcher", launcher)
    await_(lambda: len(stepping(folder)) == 2)
    slurm("scancel", "--batch", "--signal=USR1", job)
    await_((out / "summary.json").exists)
    assert summary(out)["stopped_by"] == "a signal"
    (folder / "slow").unlink()
    assert outcome(job) == ["COMPLETED"] and outcome(job, "Restarts") == ["1"]
    assert outcome(job, "Comment")[0].strip() == f"{ODD} # \\"
    assert (summary(out)["ensemble_digest"], summary(out)["ranks"]) == (digest(experiment), 2)


def test_a_cancelled_job_saves_its_work_and_stays_cancelled(folder):
    (folder / "slow").touch()
    job = slurm("sbatch", "--parsable", JOBS / "long.sbatch", steered(folder), "--out", ODD)
    await_(lambda: len(stepping(folder)) == 2)
    slurm("scancel", job)
    assert outcome(job) == ["CANCELLED"] and outcome(job, "Restarts") == ["0"]
    assert summary(folder / ODD)["status"] == "stopped"


@pytest.mark.parametrize("way", ["submit", "chain.sh"])
def test_a_chain_of_three_cycles_with_an_empty_window(way, folder):
    experiment = steered(folder)
    dated = "file = 'obs <$x>/%Y%m%d%H.csv'\nseconds_per_step = 10800"
    text = experiment.read_text().replace("every = 2", f"every = 2\n{dated}")
    experiment.write_text(f"start_time = 2024-01-01T00:00:00{text}")
    (folder / "obs <$x>").mkdir()
    for hour in ("06", "18"):
        rows = f"time,index,value\n2024-01-01T{hour}:00,1,0.5\n"
        (folder / f"obs <$x>/20240101{hour}.csv").write_text(rows)
    times = [f"2024-01-01T{hour}:00" for hour in ("06", "12", "18")]
    if way == "submit":
        jobs = submit(experiment, "--out", ODD, "--until", times[-1])
    else:
        said = slurm(JOBS / "chain.sh", experiment, ODD, *times, HPCDA_LAUNCHER="mpirun")
        jobs = re.findall(r"batch job (\d+)", said)
    assert [outcome(job) for job in jobs] == [["COMPLETED"]] * 3
    results = load_results(folder / ODD / "results.nc")
    assert results.observations_used.values.tolist() == [1, 0, 1]
    alone = cycle(experiment, "alone", times[-1]).summary
    assert summary(folder / ODD)["ensemble_digest"] == alone["ensemble_digest"]


def test_a_single_run_and_an_array_of_seeds(folder):
    experiment = steered(folder, cycles=3)
    single = slurm("sbatch", "--parsable", JOBS / "run.sbatch", experiment, "--out", "one")
    general = slurm("sbatch", "--parsable", "-a0", "-n1", JOBS / "seeds.sbatch", ODD, experiment)
    (array,) = submit(experiment, "--out", ODD, "--seeds", 2, "--tasks", 1)
    assert outcome(single) + outcome(general) + outcome(array) == ["COMPLETED"] * 4
    assert (summary(folder / "one")["ensemble_digest"], summary(folder / "one")["ranks"]) == (
        digest(experiment),
        2,
    )
    for seed in (1, 3, 4):
        found = summary(folder / ODD / f"seed-{seed}")["ensemble_digest"]
        assert found == digest(experiment, seed=seed)


def test_srun_without_the_librarys_plugin_is_caught(folder):
    wrong = shlex.join(["srun", "--mpi=none", "-n2", *HPCDA, "run", "lorenz63-sir"])
    right = shlex.join([*HPCDA, "doctor"])
    # Twice, because MPICH now and then aborts as it starts, which the doctor rightly reports.
    steps = f"--wrap={{ {right} || {right}; }} >doctor.out 2>&1 && {wrong}"
    job = slurm("sbatch", "--parsable", "-n2", "-olog.out", steps)
    assert outcome(job) == ["FAILED"] and not (folder / "runs").exists()
    log = (folder / "log.out").read_text()
    assert re.search(r"ok +srun .* work together", (folder / "doctor.out").read_text())
    assert log.count("world of one") == 1


def test_a_launch_that_aborts_as_it_starts_is_tried_again(folder):
    python = folder.parent / "python"
    fails_once = 'if [ "$3" = run ] && mkdir tried; then exit 142; fi'
    python.write_text(f'#!/bin/sh\n{fails_once}\nexec {shlex.quote(sys.executable)} "$@"\n')
    python.chmod(0o755)
    Path("site.toml").write_text(f"python = '{python}'\n")
    (job,) = submit(steered(folder, cycles=1), "--out", "one", "--tasks", 1)
    assert outcome(job) == ["COMPLETED"] and (folder / "tried").exists()
