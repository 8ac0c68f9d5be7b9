"""Jobs on three hosts and on two NFS clients. They need root; .ci/run says how to run them."""

import os
import subprocess
from pathlib import Path

import pytest

from tests.launching import HPCDA, environment

RIGS = Path(__file__).parents[2] / ".ci"


@pytest.fixture(autouse=True)
def _asked_for():
    if not os.environ.get("HPCDA_TEST_CLUSTER"):
        pytest.skip("set HPCDA_TEST_CLUSTER=1, as root, to make test hosts and an NFS server")


class Hosts:
    """The hosts of .ci/hosts.sh. Ranks are dealt round them in turn."""

    def __init__(self, name):
        self.name = name

    def __call__(self, *words):
        command = [RIGS / "hosts.sh", *words]
        env = environment(HPCDA_TEST_HOSTS=self.name)
        return subprocess.run(command, env=env, check=True, capture_output=True, text=True).stdout

    def start(self, ranks, *words, log):
        with log.open("w") as file:
            return subprocess.Popen(
                [RIGS / "hosts.sh", "mpirun", str(ranks), *HPCDA, *map(str, words)],
                env=environment(HPCDA_TEST_HOSTS=self.name),
                cwd=log.parent,
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
            )


@pytest.fixture
def hosts():
    rig = Hosts(f"hpcda{os.getpid()}-")
    try:
        rig("up")
        yield rig
    finally:
        rig("down")


@pytest.fixture
def on_nfs():
    """Runs a script where /mnt/a and /mnt/b are two NFS clients, and returns its output."""

    def run(script):
        done = subprocess.run(
            [RIGS / "nfs.sh", script], env=environment(), capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run
