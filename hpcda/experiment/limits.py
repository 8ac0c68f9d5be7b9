"""How much memory the machine, SLURM and the kernel's control groups allow on this node."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

_MEMBERSHIP = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def available() -> float:
    """The bytes that this node's ranks may use together."""
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([physical, *_slurm_limits(), *_group_limits()])


def _slurm_limits() -> Iterator[int]:
    """The bytes asked for with --mem, --mem-per-cpu or --mem-per-gpu. Zero asks for all."""

    def number(name: str) -> int:
        value = os.environ.get(name, "")
        return int(value) if value.isdecimal() else 0

    requests = (
        number("SLURM_MEM_PER_NODE"),
        number("SLURM_MEM_PER_CPU") * number("SLURM_CPUS_ON_NODE"),
        number("SLURM_MEM_PER_GPU") * number("SLURM_GPUS_ON_NODE"),
    )
    return (megabytes * 2**20 for megabytes in requests if megabytes)


def _group_limits() -> Iterator[int]:
    """The limits of this process's control group and of those above it, in version 1 or 2."""
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"  # version 2 names none
        own = Path(group.lstrip("/"))
        for level in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):
                yield int((_GROUPS / controllers / level / name).read_text())
