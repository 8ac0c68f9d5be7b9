"""The real scripts, on the SLURM that .ci/slurm.sh starts."""

import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import hpcda
from hpcda.files.results import load_results
from hpcda.operations.cycling import cycle
from hpcda.parallel.launcher import library_version, srun_plugin
from hpcda.settings.loading import load
from tests.executables import SHORT, built
from tests.launching import (
    HPCDA,
    await_,
    check_one_task,
    check_second_command,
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
NODES = os.environ.get("HPCDA_TEST_SLURM", "1")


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


def submit(*words, **changes):
    done = command("submit", *words, HPCDA_SITE=None, HOME=Path.cwd(), PATH=PATH, **changes)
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


def crawling(folder, *words):
    """A job whose two ranks are in mid-run, on as many nodes as there are."""
    (folder / "slow").touch()
    (job,) = submit(steered(folder, 300), "--out", "out", "--nodes", NODES, *words)
    await_(lambda: len(stepping(folder)) == 2)
    return job


@pytest.mark.parametrize("launcher", ["srun", "mpirun"])
@pytest.mark.parametrize("how", ["--batch --signal=USR1", "--batch --signal=TERM", ""])
def test_the_stop_signal_gives_a_checkpoint_and_status_75(launcher, how, folder):
    """A plain scancel sends TERM to every process, the launcher's too."""
    job = crawling(folder, "--launcher", launcher)
    if launcher == "mpirun" and not how:  # outlast the two seconds that Open MPI's would allow
        (folder / "slower").touch()
        await_((folder / "pausing").exists)
    slurm("scancel", *how.split(), job)
    status = outcome(job, "ExitCode")
    stopped = summary(folder / "out")
    assert stopped["stopped_by"] == "a signal" and stopped["ranks"] == 2
    assert (folder / f"out/checkpoints/cycle-{stopped['cycles']:09d}").exists()
    assert status == ["75:0"] and not list(folder.glob(".hpcda*"))


def test_no_job_requeues_while_ranks_outlive_its_launcher(folder):
    """The launcher is a script around the real one, as Intel's mpirun is, and it is killed."""
    wrapper = folder.parent / "wrapper"
    wrapper.mkdir()
    (wrapper / "srun").write_text(f'#!/bin/sh\necho $$ > launcher\n{shutil.which("srun")} "$@"\n')
    (wrapper / "scontrol").write_text("#!/bin/sh\ncp out/summary.json at-requeue.json\n")
    for tool in wrapper.iterdir():
        tool.chmod(0o755)
    Path("site.toml").write_text(f"setup = ['PATH={wrapper}:$PATH']\n")
    job = crawling(folder, "--requeue")
    (folder / "slower").touch()
    await_((folder / "pausing").exists)
    slurm("scancel", "--batch", "--signal=USR1", job)
    os.kill(int(Path("launcher").read_text()), signal.SIGKILL)
    outcome(job)
    assert json.loads(Path("at-requeue.json").read_text())["status"] == "stopped"


@pytest.mark.parametrize("way", ["options", "launcher_options", "SBATCH_EXPORT"])
def test_what_was_asked_for_reaches_slurm_and_the_ranks(way, folder):
    python = folder.parent / "python"
    python.write_text('#!/bin/sh\nenv > "rank$SLURM_PROCID"\n')
    python.chmod(0o755)
    tables = {"options": ["--cpus-per-task=2"], "launcher_options": []}
    tables.get(way, []).append("--export=NONE")
    Path("site.toml").write_text(
        f"python = '{python}'\nmpi = 'none'\nsetup = ['export A=ocean']\n"
        + "".join(f"{key} = {value}\n" for key, value in tables.items())
    )
    variables = {"SBATCH_ACCOUNT": "other", "SBATCH_PARTITION": "none", "SBATCH_TIMELIMIT": "7"}
    variables |= {
        "HPCDA_LAUNCHER": "mpirun",
        "SBATCH_EXPORT": "NONE" if way == "SBATCH_EXPORT" else None,
    }
    asked = ["--account=mine", "--partition=debug", "--time=1:00:00", "--launcher=srun"]
    (job,) = submit("lorenz63-sir", "--no-check", "--nodes=1", *asked, **variables)
    assert outcome(job) == ["COMPLETED"]
    assert outcome(job, "Account") + outcome(job, "TimeLimit") == ["mine", "01:00:00"]
    seen = Path("rank1").read_text()
    assert "\nA=ocean\n" in f"\n{seen}" and "HPCDA_DEADLINE=" in seen
    assert "SLURM_CPUS_ON_NODE=4" in seen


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


@pytest.mark.parametrize("plugin", ["none", "pmi2", "pmix"])
def test_commands_typed_into_the_shell_of_srun_pty_run_on_one_rank(plugin, folder):
    run = shlex.join([*HPCDA, "run", steered(folder, cycles=1).name])
    advice = f"srun --overlap --mpi={srun_plugin(library_version())} -n 2"
    Path("notebook.py").write_text("import hpcda\nhpcda.run('twin.toml', 'python')")
    typed = [f"{run} --out=one", f"{sys.executable} notebook.py", f"{advice} {run} --out=two"]
    shown = subprocess.run(
        ["script", "-qec", f"srun --mpi={plugin} -n 2 --pty bash --norc", "/dev/null"],
        input=f"{'; '.join(typed)}; SLURM_OVERLAP=1 mpirun -n 2 {run} --out=mpirun; exit\n",
        env=environment(PATH=PATH, HISTFILE="/dev/null"),
        capture_output=True,
        text=True,
        timeout=120,
    ).stdout
    print(shown)
    assert f"put `{advice}` before" in shown
    ranks = [summary(folder / out)["ranks"] for out in ("one", "python", "two", "mpirun")]
    assert ranks == [1, 1, 2, 2]


@pytest.mark.parametrize("plugin", ["none", "pmi2", "pmix"])
def test_a_notebook_and_two_commands_in_a_launch_of_one_task(plugin, folder):
    check_one_task(["srun", f"--mpi={plugin}", "-n1"], folder)


def test_a_second_command_in_a_launch_of_several_tasks_is_told_what_to_do(folder):
    check_second_command(["srun", f"--mpi={srun_plugin(library_version())}", "-n2"], folder)


def test_a_launch_that_aborts_as_it_starts_is_tried_again(folder):
    python = folder.parent / "python"
    fails_once = 'if [ "$3" = run ] && mkdir tried; then exit 142; fi'
    python.write_text(f'#!/bin/sh\n{fails_once}\nexec {shlex.quote(sys.executable)} "$@"\n')
    python.chmod(0o755)
    Path("site.toml").write_text(f"python = '{python}'\n")
    (job,) = submit(steered(folder, cycles=1), "--out", "one", "--tasks", 1)
    assert outcome(job) == ["COMPLETED"] and (folder / "tried").exists()


def test_an_executables_members_run_as_job_steps_and_a_late_one_is_ended(folder):
    experiment = built(folder)
    Path("member.sh").write_text(
        'echo "$SLURM_STEP_ID" >> "$(dirname "$0")/steps"\n'
        '[ "$1" = 1at0 ] && mkdir "$(dirname "$0")/late" && exec sleep 600\n'
        'exec "$(dirname "$0")/rings" restart.nc 10\n'
    )
    changes = SHORT | {
        "model.program": "member.sh",
        "model.interpreter": ["sh"],
        "model.arguments": ["{member}at{time}"],
        "model.launcher": ["srun", "--exact", "--nodes=1", "--ntasks=1"],
        "model.scratch": "runs",
        "model.timeout": 10,
    }
    words = [f"--set={key}={json.dumps(value)}" for key, value in changes.items()]
    # The ranks hold all the job's CPUs, and the steps that are left are listed at the end.
    launch = ["srun", f"--mpi={srun_plugin(library_version())}", *HPCDA, "run", experiment.name]
    script = f"{shlex.join([*launch, '--out=out', *words])} && squeue -h -s -o %i > left"
    job = slurm("sbatch", "--parsable", "--ntasks=2", "--wrap", script)
    assert outcome(job) == ["COMPLETED"]
    runs = 2 * (4 + 1) + 1  # two steps of the members and the truth, and the second try
    assert len(set(Path("steps").read_text().split())) == runs
    assert [step for step in Path("left").read_text().split() if step[-1].isdigit()] == []
    plain = hpcda.run(load(experiment, SHORT))
    assert summary(folder / "out")["ensemble_digest"] == plain.summary["ensemble_digest"]
