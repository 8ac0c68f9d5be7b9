"""Starts the watchers that notice a lost host. `watcher.py` says how they work."""

import json
import os
import re
import secrets
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hpcda.errors import STOPPED_EARLY
from hpcda.parallel.communicator import Communicator
from hpcda.process import Companion

TIMEOUT = 240.0  # seconds, until the settings are known


class Watch:
    """This rank's watcher. In a job on one host there is none: its launcher sees every death."""

    def __init__(self, companion: Companion | None = None) -> None:
        self._companion = companion

    def configure(self, timeout: float, folder: Path | None) -> None:
        """Set the silence that counts as a loss, and the run's `folder`, if it has one."""
        self.tell(timeout=timeout)
        if folder is not None:
            host = re.sub(r"[^\w.-]", "_", socket.gethostname())
            self.tell(
                note=str(folder.absolute() / f"lost-peer-{host}.txt"),
                advice="The checkpoints are intact: start again (for `hpcda run`, with --resume).",
            )

    def tell(self, **plan: Any) -> None:
        """Set attributes of the watcher's `Plan`."""
        if self._companion:
            self._companion.tell(json.dumps(plan))


def neighbours(rank: int, size: int) -> list[int]:
    """The ranks 1, 2, 4, ... places away round a ring. News crosses the job in log(size) hops."""
    gaps = [2**power for power in range(size.bit_length())]
    return sorted({(rank + sign * gap) % size for gap in gaps for sign in (1, -1)} - {rank})


@contextmanager
def watching(comm: Communicator) -> Iterator[Watch]:
    """Collective. Within the block, the loss of any rank ends this process with status 75."""
    hosts = comm.gather(socket.gethostname())
    if len(set(hosts)) == 1:
        yield Watch()
        return
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as link:
        link.bind(("", 0))  # a node's name may stand for any of its interfaces
        ports = comm.gather(link.getsockname()[1])
        program = Path(__file__).with_name("watcher.py")
        companion = Companion(program, str(link.fileno()), keep=(link.fileno(),))
    listener = threading.Thread(target=_exit_when_told, args=(companion, comm), daemon=True)
    listener.start()
    try:
        watch = Watch(companion)
        watch.tell(
            rank=comm.rank,
            token=comm.on_root(lambda: secrets.token_hex(16)),
            peers=[(rank, hosts[rank], ports[rank]) for rank in neighbours(comm.rank, comm.size)],
            timeout=TIMEOUT,
            advice="Start the job again.",
            note=None,
        )
        yield watch
    finally:
        companion.process.kill()
        listener.join()
        companion.end()


def _exit_when_told(companion: Companion, comm: Communicator) -> None:
    """The main thread is inside an MPI call that will never return, so nothing can be raised."""
    assert companion.process.stdout
    if companion.process.stdout.read(1):
        # Without an abort, mpirun would go on waiting for the lost host. An abort may stall.
        threading.Thread(target=comm.abort, args=(STOPPED_EARLY,), daemon=True).start()
        time.sleep(2)
        os._exit(STOPPED_EARLY)
