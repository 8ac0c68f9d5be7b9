"""These tests share one launch, and compare rank counts on its sub-communicators."""

import shutil
import tempfile
from pathlib import Path

import pytest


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
