"""How much memory a rank will need, and how much there is."""

import contextlib
import resource
from pathlib import Path

from hpcda.errors import InputError
from hpcda.experiment.assembly import System
from hpcda.experiment.limits import available

_INTERPRETER = 250e6  # bytes for Python, NumPy, Numba and MPI


def needed(system: System, observations: int, ranks: int) -> float:
    """An estimate of the peak, in bytes on the fullest rank."""
    settings, variables = system.settings, system.dynamics.grid.state_size
    size = settings.ensemble.size
    local = -(-size // ranks)
    numbers = system.filter.memory(size, local, variables, observations)
    numbers += 2 * local * variables * (settings.smoother.lag if settings.smoother else 0)
    numbers += 10 * size + 30 * variables + 20 * observations
    return _INTERPRETER + 8.0 * numbers


def require(system: System, observations: int, ranks: int, ranks_on_node: int) -> None:
    need, have = needed(system, observations, ranks), available() / ranks_on_node
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        have = min(have, address_space)
    if need > have:
        raise InputError(
            f"{system.experiment.name}: ensemble.size = {system.settings.ensemble.size:,} with "
            f"{system.dynamics.grid.state_size:,} variables needs about {need / 1e9:,.1f} GB of "
            "memory "
            f"per rank on {ranks}, and there are {have / 1e9:.1f} GB. Use more nodes or fewer "
            "particles."
        )


def peak() -> int:
    """The most that this process has held so far, in bytes."""
    with contextlib.suppress(OSError):  # getrusage would count the launcher's memory before exec
        status = Path("/proc/self/status").read_text()
        return 1024 * int(status.partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
