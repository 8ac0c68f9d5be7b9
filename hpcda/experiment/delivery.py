"""Sends a cycle's observations from the rank that holds them to the tiles that they reach.

Each observation also has one *owner*: the rank whose tile holds its first cell. The owner works
out its statistics, and sends them back.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcda.experiment.assembly import System
from hpcda.experiment.sources import Batch
from hpcda.filters.core.region import Reach
from hpcda.observations.errors import Errors
from hpcda.observations.network import Network
from hpcda.observations.observations import Observations
from hpcda.observations.records import Fate
from hpcda.parallel.communicator import Communicator
from hpcda.parallel.layout import Layout, group
from hpcda.parallel.redistribution import to_tile
from hpcda.parallel.tile import sites_for, tiling_for
from hpcda.space.sites import rows_near
from hpcda.space.tiles import Tiling
from hpcda.types import Array, IntArray


@dataclass
class Delivery:
    """What one rank gets of a batch: of the observations to use or evaluate, and of the truth."""

    step: int
    #: Those that the filter needs here, and their fates.
    observations: Observations
    fates: Array
    #: Those that this rank owns.
    own: Observations
    #: Over all ranks: how many there are, how many are to be used, and whether each reads one cell.
    count: int
    used: int
    on_points: bool
    truth: Array | None
    #: On the holder only: the whole batch, and the fates of all its `observations`.
    batch: Batch | None = None
    all_fates: Array | None = None

    def usable(self) -> Observations:
        if np.count_nonzero(self.fates):
            return self.observations[self.fates == Fate.USED]
        return self.observations


def plan(network: Network, tiling: Tiling, reach: Reach, bounds: Array) -> list[IntArray]:
    """For each tile, the rows of the network that it owns or can reach, ascending.

    `bounds` stacks the tiles' `Sites.bounds`.
    """
    near = rows_near(reach.metric, bounds, network.positions(reach.metric), reach.margin)
    owned = _owned(network, tiling)
    return [np.union1d(rows, owned[tile]) for tile, rows in enumerate(near)]


def _owned(network: Network, tiling: Tiling) -> list[IntArray]:
    found = group(np.arange(len(network)), tiling.locate(network.indices[:, 0])[0])
    return [found.get(tile, np.zeros(0, np.int64)) for tile in range(tiling.count)]


class Courier:
    """Every method is collective. A filter that does not work on tiles gets every observation."""

    def __init__(self, system: System, comm: Communicator, holder: int) -> None:
        self.system, self.comm, self.holder = system, comm, holder
        self._tiling, self._reach = tiling_for(system.dynamics.space, comm), None
        if system.filter.on_tiles and comm.size > 1:
            self._reach = system.filter.reach(system.dynamics, system.settings.ensemble.size)
            self._bounds = comm.gather_on(sites_for(self._reach.metric, comm).bounds, holder)
        self._planned: Network | None = None

    def deliver(self, batch: Batch | None) -> Delivery:
        """`batch` is the holder's, and None on every other rank."""
        comm, fates = self.comm, None
        head: Any = None
        if batch is not None:
            whole = batch.observations
            fates = batch.records.fate[batch.records.fate <= int(Fate.EVALUATED)]
            used = len(fates) - int(np.count_nonzero(fates))
            if comm.size == 1:
                comm.note("deliver", 0, (whole, fates, batch.truth is not None))
                truth = None if batch.truth is None else batch.truth.flatten()
                facts = len(whole), used, whole.network.on_points, truth
                return Delivery(batch.step, whole, fates, whole, *facts, batch, fates)
            fresh = not (self._planned is not None and self._planned.same_as(whole.network))
            head = (
                batch.step,
                len(whole),
                used,
                whole.network.on_points,
                batch.truth is not None,
                fresh,
            )
        with comm.timer("waiting"):
            step, count, used, on_points, has_truth, fresh = comm.announce(head, self.holder)
        with comm.timer("transposes"):
            if fresh:
                self._send_network(batch.observations.network if batch else None)
            columns = batch and (batch.observations.values, batch.observations.errors.std, fates)
            values, std, mine = self._send(columns)
        observations = self.system.observations(values, self._network, std)
        errors = Errors(std[self._own], observations.errors.law)
        own = Observations(values[self._own], self._own_network, errors, observations.operator)
        truth = self._send_truth(batch) if has_truth else None
        return Delivery(step, observations, mine, own, count, used, on_points, truth, batch, fates)

    def collect(self, *columns: Array) -> tuple[Array, ...]:
        """Columns for this rank's own observations -> for all of them, on the holder alone."""
        self.comm.note("collect", len(columns) * columns[0].nbytes)
        if self.comm.size == 1:
            return columns
        with self.comm.timer("transposes"):
            parts = self.comm.gather_on(np.stack(columns), self.holder)
        if not parts:
            return ()
        whole = np.empty((len(columns), sum(map(len, self._owned))), parts[0].dtype)
        for rows, part in zip(self._owned, parts, strict=True):
            whole[:, rows] = part
        return tuple(whole)

    def reject(self, delivery: Delivery, far: Array) -> None:
        """Make outliers of those of this rank's own observations that are `far`, on every rank."""
        fates = delivery.all_fates
        for flags in self.collect(far):
            assert fates is not None
            fates[flags & (fates == Fate.USED)] = Fate.OUTLIER
        used = None if fates is None else int(np.count_nonzero(fates == Fate.USED))
        delivery.used = self.comm.announce(used, self.holder) or 0
        self.comm.note("reject", delivery.fates.nbytes)
        if self.comm.size > 1:
            (delivery.fates,) = self._send(None if fates is None else (fates,))

    def _send_network(self, network: Network | None) -> None:
        columns = None
        if network is not None:
            self._planned, self._owned = network, _owned(network, self._tiling)
            if self._reach:
                self._rows = plan(network, self._tiling, self._reach, np.array(self._bounds))
            columns = network.places, network.field, network.indices, network.weights
        places, field, indices, weights = self._send(columns)
        self._network = Network(self.system.dynamics.grid, places, field, (indices, weights))
        self._own = np.flatnonzero(self._tiling.locate(indices[:, 0])[0] == self.comm.rank)
        self._own_network = self._network[self._own]

    def _send(self, columns: Any) -> tuple[Array, ...]:
        """The holder's columns, at the rows that each rank needs."""
        if not self._reach:
            return self.comm.announce(columns, self.holder)
        parcels = columns and [tuple(column[rows] for column in columns) for rows in self._rows]
        return self.comm.scatter(parcels, self.holder)

    def _send_truth(self, batch: Batch | None) -> Array:
        truth = np.empty((0, self._tiling.space.state_size))
        if batch is not None and batch.truth is not None:
            truth = batch.truth.reshape(1, -1)
        return to_tile(self._tiling, Layout(self.comm, np.array([self.holder])), truth)[0]
