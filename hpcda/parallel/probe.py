"""Passes a message among all the ranks. `hpcda doctor` runs this as a program, under a launcher."""

import socket
import sys

from hpcda.errors import InputError
from hpcda.parallel.launcher import starting_mpi

MARK = "hpcda-world-of-"


def hosts() -> list[str]:
    """Each rank's."""
    with starting_mpi():
        from mpi4py import MPI
    return MPI.COMM_WORLD.allgather(socket.gethostname())


if __name__ == "__main__":
    try:
        sys.stdout.write(f"{MARK}{len(hosts())}\n")
    except InputError as error:
        sys.exit(str(error).removesuffix(" `hpcda doctor` says more."))
