import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from hpcda.cli.main import main
from hpcda.errors import InputError
from hpcda.operations.jobs import write_examples
from hpcda.operations.site import Site, load_site
from hpcda.operations.slurm import Job, script
from tests.launching import command, steered

JOBS = Path(__file__).parents[2] / "jobs"
ODD = [
    "a b",
    "it's",
    'say "x"',
    "$HOME",
    "$(touch hit)",
    "`touch hit`",
    "<in>",
    "a\\b;*",
    "é\n{{x}}",
]


@pytest.fixture(autouse=True)
def nowhere(tmp_path, monkeypatch):
    """No site file of the user's, and no SLURM."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("HPCDA_SITE", raising=False)


def test_the_scripts_in_jobs_are_what_the_template_gives(tmp_path):
    write_examples(tmp_path, load_site(JOBS / "site.toml"))
    made = {path.name: path.read_text() for path in tmp_path.glob("*.sbatch")}
    assert made == {path.name: path.read_text() for path in JOBS.glob("*.sbatch")}, (
        "run python jobs/generate.py"
    )
    assert load_site(JOBS / "site.toml") == Site()


def test_odd_words_reach_the_program_as_they_are(tmp_path):
    folder = tmp_path / "".join(ODD)
    folder.mkdir()
    (folder / "mpirun").write_text('#!/bin/sh\nprintf "%s\\0" "$PWD" "$@"')
    (folder / "mpirun").chmod(0o755)
    for tool in ("date", "rm"):
        (folder / tool).symlink_to(shutil.which(tool, path=os.defpath))
    job = Job(name="".join(ODD), arguments=ODD, folder=folder)
    text = script(job, Site(launcher="mpirun", python=ODD[1], launcher_options=(ODD[3],)))
    bash, variables = shutil.which("bash", path=os.defpath), {"PATH": folder, "SLURM_NTASKS": "2"}
    done = subprocess.run([bash, "-c", text], env=variables, capture_output=True, check=True)
    expected = [str(folder), "-n", "2", ODD[3], ODD[1], "-m", "hpcda", *ODD, ""]
    assert done.stdout.decode().split("\0") == expected and not list(tmp_path.rglob("hit"))


def test_a_dry_run_prints_the_sites_settings_and_writes_nothing(tmp_path, capsys):
    Path("site.toml").write_text('Account = 12\npartition = "a"\nmodules = ["gcc", "ompi/4"]\n')
    words = ["submit", "lorenz63-sir", "--dry-run", "--partition=b", "--time=1-12", "-n", "64"]
    assert main([*words, "--seeds", "5"]) == 0
    lines = capsys.readouterr().out.splitlines()
    wanted = ["account=12", "partition=b", "time=36:00:00", "ntasks=64", "array=0-4", "requeue"]
    assert {f"#SBATCH --{option}" for option in wanted} | {"module load gcc ompi/4"} <= set(lines)
    assert os.listdir() == ["site.toml"]  # noqa: PTH208


def test_a_chain_starts_where_the_run_stands(capsys):
    words = ["lorenz63-sir", "--out=out", "--set=observations.every=10", "--set=model.dt=0.01"]
    assert main(["cycle", *words, "--until=0.1", "--set=ensemble.size=4"]) == 0
    assert main(["submit", *words, "--until=0.65", "--windows=2", "--dry-run"]) == 0
    links = [line for line in capsys.readouterr().err.splitlines() if "sbatch" in line]
    assert [link.split()[-1] for link in links] == ["0.3", "0.5", "0.6"]
    assert "afterok" not in links[0] and "afterok:JOB2" in links[2]


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (["--set=ensemble.size=0"], "ensemble.size"),
        (["--time=soon"], "time = 'soon'"),
        (["--account=a\nrm x"], "one #SBATCH line"),
        (["--requeue", "--overwrite"], "--overwrite"),
        (["--until=1e5"], "--windows"),
        (["--site=none.toml"], "none.toml"),
        ([], "no sbatch on PATH"),
    ],
)
def test_what_would_fail_in_the_queue_is_refused_now(words, complaint, capsys):
    assert main(["submit", "lorenz63-sir", *words]) == 2
    assert complaint in capsys.readouterr().err


@pytest.mark.parametrize(
    ("time", "seconds"),
    [
        (30, 1800),
        ("30:15", 1815),
        ("2:00:01", 7201),
        ("1-2", 93600),
        ("1-0:30", 88200),
        ("2h", 7200),
    ],
)
def test_time_limits_are_read_as_slurm_reads_them(time, seconds):
    assert Site(time=time).seconds == seconds


def test_a_slip_in_the_site_file_names_it():
    Path("site.toml").write_text('partiton = "a"')
    with pytest.raises(InputError, match=r"site\.toml.*Did you mean 'partition'"):
        load_site()


@pytest.mark.parametrize(
    ("step", "status", "said"),
    [
        ("states *= 0.5", 0, "windows of 2steps"),
        ("states = states / 2", 0, "warning: model steered.py:Steered: `step` left the states"),
        ("return states / 2", 2, "`step` returns new states"),
    ],
)
def test_check_tries_a_users_model_and_knows_cycling(step, status, said, tmp_path, capsys):
    experiment = steered(tmp_path, more="[cycling]\nkeep = 3")
    head = "import hpcda\nclass Steered(hpcda.Model):\n shape, dt = (6,), 1.0\n"
    (tmp_path / "steered.py").write_text(f"{head} def step(self, states, time): {step}")
    assert main(["check", str(experiment)]) == status
    assert said in "".join(capsys.readouterr())


@pytest.mark.slow
def test_doctor_tells_a_fitting_launcher_from_one_that_starts_copies(tmp_path):
    done = command("doctor", SLURM_JOB_ID=None)
    assert done.returncode == 0 and "2 rank(s) that work together" in done.stdout
    assert all(topic in done.stdout for topic in ("MPI", "HDF5", "FFTW", "PETSc", sys.executable))
    done = command("doctor", "--launcher", """sh -c '"$@"; "$@"' sh""")
    assert done.returncode == 1 and "sees each as a world of one" in done.stdout


def last(lines, name):
    """The value that sbatch takes for an option, of those that are given in this order."""
    return [line.partition("=")[2] for line in lines if f"--{name}=" in line][-1]


def test_flags_beat_the_sites_options(capsys):
    options = ["--account=a", "--time=5", "--ntasks=9", "--no-requeue", "--array=7", "--nodes=3"]
    Path("site.toml").write_text(f"options = {options}")
    flags = ["--account=b", "--time=2h", "-n4", "--seeds=2"]
    assert main(["submit", "lorenz63-sir", "--dry-run", "--no-check", *flags]) == 0
    lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith("#SBATCH")]
    found = [last(lines, name) for name in ("account", "time", "ntasks", "array", "nodes")]
    assert found == ["b", "2:00:00", "4", "0-1", "3"] and "#SBATCH --no-requeue" not in lines


@pytest.mark.parametrize("time", [[], ["--time=1:00:00"]])
def test_slurms_variables_set_only_what_nobody_asked_for(time, capsys, monkeypatch):
    monkeypatch.setenv("SBATCH_TIMELIMIT", "7")
    Path("site.toml").write_text("options = ['--qos=long']")
    assert main(["submit", "lorenz63-sir", "--dry-run", "--no-check", "--account=b", *time]) == 0
    words = capsys.readouterr().err.split()
    assert {"--account=b", "--qos=long"} <= set(words)
    assert [word for word in words if word.startswith("--time")] == time


def test_srun_is_told_the_cpus_of_each_task(tmp_path):
    (tmp_path / "srun").write_text('#!/bin/sh\necho "$@"')
    (tmp_path / "srun").chmod(0o755)
    text = script(Job(name="a", arguments=[]), Site(mpi="pmi2"))
    for tool in ("date", "rm"):
        (tmp_path / tool).symlink_to(shutil.which(tool, path=os.defpath))
    bash = shutil.which("bash", path=os.defpath)
    variables = {"PATH": tmp_path, "SLURM_CPUS_PER_TASK": "3"}
    said = subprocess.run([bash, "-c", text], env=variables, capture_output=True, check=True).stdout
    assert b"--cpus-per-task=3" in said.split()


def test_one_launchers_options_are_not_given_to_the_other(caplog):
    Path("site.toml").write_text("launcher = 'srun'\nlauncher_options = ['-l']\nmpi = 'pmix'")
    assert load_site().launcher_options == ("-l",) and not caplog.text
    assert load_site(overrides={"launcher": "mpirun"}).launcher_options == ()
    assert "launcher_options are for srun" in caplog.text and "mpi is for srun" in caplog.text


@pytest.mark.parametrize("setting", ["ensemble.size=1e11", "ensemble.start=only-on-the-nodes.nc"])
@pytest.mark.parametrize("kind", [[], ["--until=0.1"]])
def test_no_check_leaves_files_and_memory_alone(kind, setting):
    words = ["submit", "lorenz63-sir", "--dry-run", "--set=observations.every=1", "--windows=99"]
    words = [*words[: 5 if kind else 4], f"--set={setting}", *kind]
    assert (main(words), main([*words, "--no-check"])) == (2, 0)
