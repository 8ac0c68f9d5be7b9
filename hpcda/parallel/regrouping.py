"""Sends stretches of an array's rows to other ranks, where they land in another array."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hpcda.numerics.jit import kernel
from hpcda.parallel.communicator import Communicator
from hpcda.types import Array, IntArray

_ROUNDS = 3  # so that the buffers hold only some of the values at a time


class Parcel(NamedTuple):
    """Some `rows` of an array, at the columns in some `runs`: each one's first and its length."""

    rows: IntArray
    runs: IntArray


def regroup(
    comm: Communicator,
    source: Array,
    sends: Mapping[int, Parcel],
    target: Array,
    receives: Mapping[int, Parcel],
) -> None:
    """Each rank's parcel of the `source` becomes the parcel that it expects in its `target`.

    Both arrays are contiguous tables. Only ranks that exchange something wait for each other.
    """
    for turn in range(_ROUNDS):
        out = {r: _empty(sends[r], source) for r in sends if (r - comm.rank) % _ROUNDS == turn}
        for rank, buffer in out.items():
            _copy(source, *sends[rank], buffer, True)
        if comm.rank in out:
            _copy(target, *receives[comm.rank], out.pop(comm.rank), False)
        due = [r for r in receives if (comm.rank - r) % _ROUNDS == turn and r != comm.rank]
        received = {rank: _empty(receives[rank], target) for rank in due}
        comm.exchange(out, received)
        for rank, buffer in received.items():
            _copy(target, *receives[rank], buffer, False)


def _empty(parcel: Parcel, like: Array) -> Array:
    return np.empty((len(parcel.rows), parcel.runs[:, 1].sum()), like.dtype)


@kernel()
def _copy(table: Array, rows: IntArray, runs: IntArray, buffer: Array, outward: bool) -> None:
    for row in range(len(rows)):
        at = 0
        for run in range(len(runs)):
            first, length = runs[run, 0], runs[run, 1]
            held, packed = table[rows[row], first : first + length], buffer[row, at : at + length]
            source, target = (held, packed) if outward else (packed, held)
            for cell in range(length):
                target[cell] = source[cell]
            at += length
