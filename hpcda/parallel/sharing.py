"""The ranks that step one member together."""

from typing import Any

from hpcda.parallel.launcher import load_mpi, start_mpi


def member_communicator() -> Any:
    """What a model's constructor gets as `comm`. It starts MPI, also for a command without it."""
    start_mpi()
    return load_mpi().COMM_SELF
