"""A lost host ends the job, and a slow one does not."""

import os
import re

import pytest

from tests.launching import await_, digest, documented_ring, steered, summary

pytestmark = pytest.mark.hosts

#: Set it empty to try the default, which takes four minutes.
TIMEOUT = os.environ.get("HPCDA_TEST_PEER_TIMEOUT", "5")
SETTINGS = "[checkpoint]\nevery = 2\n" + f"peer_timeout = {TIMEOUT}" * bool(TIMEOUT)
LIMIT = float(TIMEOUT or 240)

STALLING = """
import ctypes
from steered import HERE, Steered, launched_rank

class Stalling(Steered):
    def step(self, states, time):
        super().step(states, time)
        if time == 6 and launched_rank() == 1 and (HERE / "stall").exists():
            (HERE / "stalled").touch()
            ctypes.PyDLL(None).sleep(int((HERE / "stall").read_text()))  # it keeps the GIL
"""


def stalling(folder, seconds):
    """An experiment in which rank 1 holds the GIL for so long, after its first checkpoint."""
    experiment = steered(folder, 8, SETTINGS)
    experiment.write_text(experiment.read_text().replace("steered.py:Steered", "stall.py:Stalling"))
    (folder / "stall.py").write_text(STALLING)
    (folder / "stall").write_text(str(int(seconds)))
    return experiment


@pytest.mark.parametrize(("cut", "gil_held"), [(2, False), (1, False), (2, True)])
def test_a_cut_link_ends_every_rank_and_loses_no_checkpoint(cut, gil_held, hosts, tmp_path):
    experiment = stalling(tmp_path, 3600) if gil_held else steered(tmp_path, 60, SETTINGS)
    out, log = tmp_path / "out", tmp_path / "log"
    (tmp_path / "slow").touch()
    job = hosts.start(4, "run", experiment, "--out", out, log=log)
    await_(lambda: job.poll() is not None or (out / "checkpoints/cycle-000000002").exists())
    assert job.poll() is None, log.read_text()
    await_(lambda: not gil_held or (tmp_path / "stalled").exists())
    hosts("cut", str(cut))
    assert job.wait(LIMIT + 60) == 75, log.read_text()
    await_(lambda: not hosts("pids"), seconds=30)

    notes = "".join(path.read_text() for path in out.glob("lost-peer-*.txt"))
    assert sorted(re.findall(r"rank (\d) on \S+ ends, because a peer is lost", notes)) == list(
        "0123"
    )
    assert "a peer is lost" in log.read_text() and "--resume" in log.read_text()
    assert not list(out.glob(".claim*"))

    hosts("mend", str(cut))
    for switch in ("slow", "stall"):
        (tmp_path / switch).unlink(missing_ok=True)
    assert hosts.start(3, "run", experiment, "--out", out, "--resume", log=log).wait(300) == 0
    assert summary(out)["ensemble_digest"] == digest(experiment)


def test_a_slow_rank_is_not_lost(hosts, tmp_path):
    experiment, out, log = stalling(tmp_path, 2.5 * LIMIT), tmp_path / "out", tmp_path / "log"
    job = hosts.start(3, "run", experiment, "--out", out, log=log)
    assert job.wait(2.5 * LIMIT + 300) == 0 and (tmp_path / "stalled").exists(), log.read_text()
    assert "peer" not in log.read_text() and "UDP" not in log.read_text()
    (tmp_path / "stall").unlink()
    assert summary(out)["ensemble_digest"] == digest(experiment)


@pytest.mark.parametrize(("name", "ranks", "shares"), [("sir", 3, 3), ("hybrid", 4, 2)])
def test_a_member_may_span_hosts(name, ranks, shares, hosts, tmp_path):
    ring, out, log = documented_ring(tmp_path), tmp_path / "out", tmp_path / "log"
    words = [f"--set=filter.name={name}", f"--set=ensemble.ranks_per_member={shares}"]
    job = hosts.start(ranks, "run", ring, "--out", out, *words, log=log)
    assert job.wait(300) == 0, log.read_text()
    alone = {"filter.name": name, "ensemble.ranks_per_member": 1}
    assert summary(out)["ensemble_digest"] == digest(ring, **alone)
