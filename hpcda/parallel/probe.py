"""What the MPI library says of itself. `hpcda doctor` runs this as a program, under a launcher."""

import json
import socket
from importlib import import_module
from typing import Any

import mpi4py

MARK = "hpcda-probe "


def library() -> str:
    """Its name and version. This does not start MPI, if nothing else has."""
    mpi4py.rc.initialize = False
    lines = import_module("mpi4py.MPI").Get_library_version().strip("\0\n ").splitlines()
    return " ".join(lines[0].split(",")[0].replace("Version:", "").split())


def srun_plugin(name: str) -> str:
    """The value of `srun --mpi` that a library of this name needs."""
    return "pmix" if "Open MPI" in name else "cray_shasta" if "CRAY" in name.upper() else "pmi2"


def world() -> dict[str, Any]:
    """Start MPI and pass a message among all the ranks."""
    comm = import_module("mpi4py.MPI").COMM_WORLD
    hosts = comm.allgather(socket.gethostname())
    return {"rank": comm.rank, "size": len(hosts), "hosts": len(set(hosts))}


if __name__ == "__main__":
    print(MARK + json.dumps(world()), flush=True)
