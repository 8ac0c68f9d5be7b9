"""What the launcher says about this process, read without starting MPI."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

from hpcda.errors import InputError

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
    """Let a command import the package without starting MPI, which a login node may forbid.

    Only the `hpcda` program does so: a caller in Python may want MPI later.
    """
    package = getattr(sys.modules["__main__"], "__package__", None)
    if "hpcda" in (package, Path(sys.argv[0]).name):
        import mpi4py

        mpi4py.rc.initialize = False


def library_version() -> str:
    """The MPI library's account of itself. After `forgo_mpi`, this does not start it."""
    try:
        return import_module("mpi4py.MPI").Get_library_version().strip("\0\n ")
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"mpi4py finds no MPI library ({str(error).splitlines()[0]}). Load the MPI module that "
            "hpcda was installed with, or pip install mpich."
        ) from None


def srun_plugin(version: str) -> str:
    """The value of `srun --mpi` that this library needs."""
    return "pmix" if "Open MPI" in version else "cray_shasta" if "CRAY" in version else "pmi2"


def misfit(version: str) -> str | None:
    """Why this library would abort on starting under this launcher, if it is known to."""
    pmi, pmix = (f"{name}_RANK" in os.environ for name in ("PMI", "PMIX"))
    if version.startswith("MPICH") and "pmix" not in version.lower() and pmix and not pmi:
        return "the launcher speaks PMIx, as Open MPI's mpirun does, but the library is MPICH"
    if version.startswith("Open MPI") and launched_size() > 1 and not (pmi or pmix):
        return (
            f"the launcher started {launched_size()} processes, but Open MPI would see each as a "
            "world of one"
        )
    return None


@contextmanager
def starting_mpi() -> Iterator[None]:
    """Start MPI after a block of imports, so that a rank that fails in one leaves none waiting.

    A launcher under which the library would abort, with no useful word, is refused.
    """
    import mpi4py

    mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
    version, mpi = library_version(), import_module("mpi4py.MPI")
    if not mpi.Is_initialized() and (cause := misfit(version)):
        raise InputError(
            f"{cause}, so they do not fit together. Use that library's own mpirun, or srun "
            f"--mpi={srun_plugin(version)}. `hpcda doctor` says more."
        )
    yield
    if not mpi.Is_initialized():
        mpi.Init_thread()
