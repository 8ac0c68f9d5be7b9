"""What the launcher says about this process, read without starting MPI."""

import os

# SLURM_NTASKS is absent on purpose: it is set in a batch script that launched nothing.
_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANKS = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK", "SLURM_PROCID")


def _first(names: tuple[str, ...], default: int) -> int:
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdigit()), default)


def launched_size() -> int:
    """How many processes the launcher started. `mpirun`'s word comes before SLURM's."""
    return _first(_SIZES, 1)


def launched_rank() -> int:
    return _first(_RANKS, 0) if launched_size() > 1 else 0


def forgo_mpi() -> None:
    """Let a command import the package without starting MPI, which a login node may forbid."""
    import mpi4py

    mpi4py.rc.initialize = False
