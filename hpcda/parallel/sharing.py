"""Lets one rank read what all of them need."""

import pickle
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from hpcda.parallel.communicator import Communicator

Value = TypeVar("Value")


def shared(comm: Communicator | None, job: Callable[[], Value]) -> Value:
    """Collective. Like `comm.on_root`, for a result that holds large arrays, which travel as they
    are. The root keeps its own object."""
    if comm is None or comm.size == 1:
        return job()
    results: list[Value] = []
    buffers: list[pickle.PickleBuffer] = []

    def outline() -> tuple[bytes, list[int]]:
        results.append(job())
        rest = pickle.dumps(results[0], protocol=5, buffer_callback=buffers.append)
        return rest, [buffer.raw().nbytes for buffer in buffers]

    rest, sizes = comm.on_root(outline)
    if comm.is_root:
        arrays = [np.require(buffer.raw(), np.uint8, "W") for buffer in buffers]
    else:
        arrays = [np.empty(size, np.uint8) for size in sizes]
    for array in arrays:
        comm.broadcast(array, 0)
    return results[0] if comm.is_root else pickle.loads(rest, buffers=arrays)
