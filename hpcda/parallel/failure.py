"""A failure on any rank ends them all, with one message."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from hpcda.errors import HpcdaError, describe
from hpcda.parallel.communicator import Communicator

_GRACE = 3.0  # seconds for the other ranks to fail in the same way


def _within(seconds: float, happened: Callable[[], bool]) -> bool:
    deadline = time.monotonic() + seconds
    while not happened():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.002)
    return True


@contextmanager
def guard(comm: Communicator) -> Iterator[None]:
    """Let an exception out only if every rank has one; otherwise report it and abort the job.

    The ranks that did not fail are inside some collective, and would wait there for ever.
    """
    side = comm.mpi.Dup()
    try:
        yield
    except BaseException as error:
        if _within(_GRACE, side.Ibarrier().Test):
            raise
        # Of several failed ranks the lowest speaks, and its abort ends the rest.
        notes = [side.isend(None, rank) for rank in range(comm.rank + 1, comm.size)]
        if _within(0.5, side.iprobe):
            time.sleep(_GRACE + 2)
        del notes
        print(f"hpcda: rank {comm.rank} failed: {describe(error)}", file=sys.stderr, flush=True)
        time.sleep(0.2)  # the launcher drops output that is still in flight
        comm.mpi.Abort(error.status if isinstance(error, HpcdaError) else 1)
    finally:
        side.Free()
