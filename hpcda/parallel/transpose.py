"""From particles spread over the ranks to columns spread over the ranks, and back."""

from itertools import pairwise

import numpy as np

from hpcda.parallel.layout import Layout, even_bounds
from hpcda.types import Array, IntArray


class Transpose:
    """Cuts a last axis of length `width` into one range for each rank.

    A block holds all N members in the order of their ids, at this rank's `columns`. Whatever
    is computed from one column is therefore the same on any number of ranks.
    """

    def __init__(self, layout: Layout, width: int, granule: int = 1) -> None:
        self.layout, self.comm = layout, layout.comm
        self.bounds = even_bounds(width, self.comm.size, granule)
        self.columns = slice(*self.bounds[self.comm.rank : self.comm.rank + 2])
        self._cut = (width, granule)

    def to_block(self, values: Array) -> Array:
        """`(k, ..., width)` -> `(N, ..., columns)`, contiguous. It may share `values`' memory."""
        with self.comm.timer("transposes"):
            block = _assemble(self.layout, values[..., self.columns], self._parts(values))
            self.comm.note("to_block", values.nbytes, self._cut)
            return block

    def from_block(self, block: Array, out: Array) -> None:
        """Write a block back into `out`, the `(k, ..., width)` array of local particles."""
        with self.comm.timer("transposes"):
            self.comm.note("from_block", out.nbytes, self._cut)
            parts = self._parts(out)
            received = {rank: np.empty(part.shape, block.dtype) for rank, part in parts.items()}
            sends = {rank: block[ids] for rank, ids in self.layout.others.items()}
            self.comm.exchange(sends, received)
            for rank, part in parts.items():
                part[...] = received[rank]
            out[..., self.columns] = block[self.layout.ids] if sends else block

    def join(self, results: Array) -> Array:
        """One row for each local column -> one row for each of all columns, on every rank."""
        with self.comm.timer("transposes"):
            return self.comm.concatenate(results, self.bounds)

    def _parts(self, values: Array) -> dict[int, Array]:
        """Views of the local particles at each other rank's columns, where there are any."""
        ranges = enumerate(pairwise(self.bounds if len(values) else ()))
        return {
            rank: values[..., low:high]
            for rank, (low, high) in ranges
            if high > low and rank != self.comm.rank
        }


def fetch_columns(layout: Layout, values: Array, wanted: IntArray) -> Array:
    """All N members of `values`, `(k, m)`, at the columns that this rank wants: `(N, wanted)`."""
    comm = layout.comm
    with comm.timer("transposes"):
        comm.note("fetch", values.nbytes)
        holders = layout.others
        asked = comm.deal([wanted if rank in holders else None for rank in range(comm.size)])
        sends = {rank: values[:, want] for rank, want in enumerate(asked) if want is not None}
        return _assemble(layout, values.take(wanted, axis=1), sends)


def _assemble(layout: Layout, own: Array, sends: dict[int, Array]) -> Array:
    received = {
        rank: np.empty((len(ids), *own.shape[1:]), own.dtype) for rank, ids in layout.others.items()
    }
    layout.comm.exchange(sends, received)
    if not received:
        return np.ascontiguousarray(own)
    block = np.empty((layout.size, *own.shape[1:]), own.dtype)
    block[layout.ids] = own
    for rank, ids in layout.others.items():
        block[ids] = received[rank]
    return block
