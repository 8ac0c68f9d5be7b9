"""These tests share one launch, and compare rank counts on its sub-communicators."""

import shutil
import tempfile
from pathlib import Path

import pytest

from hpcda.parallel.launcher import launched_rank


@pytest.fixture
def world():
    from mpi4py import MPI

    return MPI.COMM_WORLD


@pytest.fixture
def groups(world):
    """This rank's communicator when all are together, and when split into two and the rest."""
    split = world.Split(world.rank < 2)
    yield [world, split]
    split.Free()


@pytest.fixture
def shared_path(world):
    path = Path(world.bcast(tempfile.mkdtemp() if world.rank == 0 else None))
    yield path
    world.Barrier()
    if world.rank == 0:
        shutil.rmtree(path)


@pytest.hookimpl(trylast=True)
def pytest_sessionstart(session):
    """One rank reports progress. Any rank still reports its failure."""
    if launched_rank():
        reporter = session.config.pluginmanager.get_plugin("terminalreporter")
        session.config.pluginmanager.unregister(reporter)


def pytest_runtest_logreport(report):
    if report.failed and launched_rank():
        print(f"rank {launched_rank()}: {report.nodeid}\n{report.longreprtext}", flush=True)
