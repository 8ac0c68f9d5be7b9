import ctypes
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import hpcda
from hpcda.files import claim
from hpcda.files.claim import Claim
from tests.cases import ring
from tests.launching import await_, environment

HOLD = """
import pathlib, sys
from hpcda.files.claim import Claim
(held := Claim(pathlib.Path(sys.argv[1]))).take()
print(flush=True)
input()
"""


@pytest.fixture(autouse=True)
def brisk(monkeypatch):
    monkeypatch.setattr(claim, "HEARTBEAT", 0.02)
    monkeypatch.setattr(claim.random, "uniform", lambda low, high: 0.01 * claim.random.random())


def elsewhere(monkeypatch, folder):
    with monkeypatch.context() as patch:
        patch.setattr(claim.socket, "gethostname", lambda: "node+7")
        patch.setenv("SLURM_JOB_ID", "4711")
        return Claim(folder)


def test_a_living_job_keeps_others_out_and_a_killed_one_does_not(tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "env": environment()}
    with subprocess.Popen([sys.executable, "-c", HOLD, tmp_path], **pipes) as holder:
        holder.stdout.readline()
        for how in ({}, {"resume": True}, {"overwrite": True}):
            with pytest.raises(hpcda.InputError, match=f"in use by process {holder.pid}"):
                hpcda.run(ring(), tmp_path, **how)
        holder.kill()
        os.waitid(os.P_PID, holder.pid, os.WEXITED | os.WNOWAIT)  # a zombie counts as dead
        assert hpcda.run(ring(), tmp_path).summary["status"] == "done"
    assert not list(tmp_path.glob(".claim*"))


def test_another_machines_claim_lives_for_as_long_as_it_is_touched(tmp_path, monkeypatch):
    remote, local = elsewhere(monkeypatch, tmp_path), Claim(tmp_path)
    remote.take()
    first = remote.path.stat().st_mtime
    await_(lambda: remote.path.stat().st_mtime > first)
    with pytest.raises(hpcda.InputError, match=r"on node_7 \(SLURM job 4711\)"):
        local.take()
    remote._heartbeat.end()  # it falls silent, and leaves its file
    monkeypatch.setattr(claim, "LEASE", 0.3)
    local.take()
    local.confirm()
    with pytest.raises(hpcda.RunError, match="another job took it over"):
        remote.confirm()
    local.release()


def test_the_heartbeat_goes_on_while_the_gil_is_held(tmp_path):
    (held := Claim(tmp_path)).take()
    # PyDLL's calls keep the GIL. The shell succeeds once the claim has been touched.
    touched = "sleep 0.05; test .claim* -nt mark && exit"
    script = f"cd {tmp_path}; touch mark; for i in $(seq 200); do {touched}; done; false"
    status = ctypes.PyDLL(None).system(script.encode())
    held.release()
    assert status == 0


def test_a_killed_job_lets_its_claim_go(tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "env": environment()}
    with subprocess.Popen([sys.executable, "-c", HOLD, tmp_path], **pipes) as holder:
        holder.stdout.readline()
        assert list(tmp_path.glob(".claim*"))
        holder.kill()
    await_(lambda: not list(tmp_path.glob(".claim*")), seconds=20)


def test_a_claim_long_silent_is_dead_at_once(tmp_path, monkeypatch):
    path = elsewhere(monkeypatch, tmp_path).path
    path.touch()
    os.utime(path, (time.time() - 3600,) * 2)
    monkeypatch.setattr(claim.time, "sleep", lambda seconds: pytest.fail("it waited"))
    (local := Claim(tmp_path)).take()
    local.release()
    assert not path.exists()


def test_of_many_that_start_together_one_wins(tmp_path):
    def attempt(one):
        try:
            return one.take() is None
        except hpcda.InputError:
            return False

    wins = []
    for _ in range(10):
        claims = [Claim(tmp_path) for _ in range(4)]
        with ThreadPoolExecutor(4) as pool:
            wins.append(sum(pool.map(attempt, claims)))
        for one in claims:
            one.release()
    assert max(wins) == 1


def test_a_run_that_lost_its_folder_writes_no_more(tmp_path):
    with pytest.raises(hpcda.RunError, match="claim"):
        hpcda.run(
            ring(), tmp_path / "out", progress=lambda *_: shutil.rmtree(tmp_path / "out", True)
        )
    assert not (tmp_path / "out").exists()
