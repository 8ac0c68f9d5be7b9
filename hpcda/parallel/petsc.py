"""Starts PETSc on each rank alone, since only some ranks may ever need it."""

from functools import cache
from importlib.util import find_spec
from typing import Any

from mpi4py import MPI

from hpcda.errors import InputError


@cache
def start() -> Any:
    """The module `petsc4py.PETSc`, or None if it is not installed."""
    if not find_spec("petsc4py"):
        return None
    try:
        import petsc4py

        # The run's own handlers must keep SIGTERM and SIGUSR1, to stop with a checkpoint.
        petsc4py.init(["hpcda", "-no_signal_handler"], comm=MPI.COMM_SELF)
        from petsc4py import PETSc
    except ImportError as error:
        raise InputError(
            f"petsc4py is installed but does not load ({error}). Set PETSC_DIR, or use "
            "solver.route = 'scipy'."
        ) from None
    return PETSc
