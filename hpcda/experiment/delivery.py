"""Sends a cycle's observations from the rank that holds them to the tiles that they reach.

Each observation also has one *owner*: the rank whose tile holds its first cell. The owner works
out its statistics, and sends them back.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpcda.experiment.assembly import System
from hpcda.experiment.sources import Batch
from hpcda.filters.core.region import Reach
from hpcda.observations.errors import Errors
from hpcda.observations.network import Network
from hpcda.observations.observations import Observations
from hpcda.observations.part_network import PartNetwork
from hpcda.observations.predictor import Predictor
from hpcda.observations.records import STEP, Fate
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
    #: The steps before `step` that have observations, on any rank.
    stops: tuple[int, ...] = ()
    #: Where the `own` ones are among the `observations`; None if they are all of them.
    own_rows: IntArray | None = None

    def usable(self, ids: IntArray | None = None) -> Observations:
        """Those to assimilate, on a rank that holds the members with these `ids`."""
        used = self.observations
        if np.count_nonzero(self.fates):
            used = used[self.fates == Fate.USED]
        return used.with_predictor(ids=ids) if used.predictor else used

    def learn(self, predictor: Predictor | None) -> None:
        """Take another predictor, which knows more or less of H(x)."""
        self.observations = replace(self.observations, predictor=predictor)
        if predictor and self.own_rows is not None:
            predictor = predictor[self.own_rows]
        self.own = replace(self.own, predictor=predictor)


def plan(network: Network, tiling: Tiling, reach: Reach, bounds: Array) -> list[IntArray]:
    """For each tile, the rows of the network that it owns or can reach, ascending.

    `bounds` stacks the tiles' `Sites.bounds`.
    """
    near = rows_near(reach.metric, bounds, network.positions(reach.metric), reach.margin)
    owned = _owned(network, tiling)
    return [np.union1d(rows, owned[tile]) for tile, rows in enumerate(near)]


def verdicts_on(system: System, observations: Observations, mean: Array, variance: Array) -> Array:
    """Each observation's `Fate`, by the forecast's `mean` and `variance` of it alone."""
    expected = np.sqrt(observations.errors.std**2 + variance)
    far = np.abs(observations.values - mean) > system.rules.limits(observations.network) * expected
    verdicts = np.where(far, Fate.OUTLIER, Fate.USED).astype(np.int8)
    if observations.predictor:
        verdicts[~np.isfinite(expected)] = Fate.UNDEFINED
    return verdicts


def apply_verdicts(fates: Array, verdicts: Array) -> None:
    """Change the `fates` in place. One that is only evaluated is never an outlier."""
    np.copyto(fates, verdicts, where=(fates == Fate.USED) | (verdicts == Fate.UNDEFINED))


def _stops(batch: Batch) -> tuple[int, ...]:
    return tuple(step for step in np.unique(batch.details[STEP]).tolist() if step < batch.step)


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

    def follow(self, memory: dict[str, Array]) -> None:
        """Follow a filter whose reach changes with what it has learnt."""
        if self._reach:
            system = self.system
            reach = system.filter.next_reach(system.dynamics, system.settings.ensemble.size, memory)
            if reach != self._reach:
                self._reach, self._planned = reach, None

    def deliver(self, batch: Batch | None) -> Delivery:
        """`batch` is None, except on the holder and on any rank that shares the truth with it."""
        comm, fates, own_truth = self.comm, None, batch and batch.truth
        batch = batch if comm.rank == self.holder else None
        head: Any = None
        if batch is not None:
            whole = batch.observations
            fates = batch.records.fate[batch.records.fate <= int(Fate.EVALUATED)]
            used = len(fates) - int(np.count_nonzero(fates))
            stops = _stops(batch) if STEP in batch.details else ()
            if comm.size == 1:
                comm.note("deliver", 0, (whole, fates, batch.truth is not None))
                truth = None if batch.truth is None else batch.truth.flatten()
                facts = len(whole), used, whole.network.on_points, truth
                return Delivery(batch.step, whole, fates, whole, *facts, batch, fates, stops)
            fresh = not (self._planned is not None and self._planned.same_as(whole.network))
            head = (
                batch.step,
                len(whole),
                used,
                whole.network.on_points,
                batch.truth is not None,
                fresh,
                stops,
                tuple(batch.details),
            )
        with comm.timer("waiting"):
            head = comm.announce(head, self.holder)
        step, count, used, on_points, has_truth, fresh, stops, names = head
        with comm.timer("transposes"):
            if fresh:
                self._send_network(batch.observations.network if batch else None)
            columns = batch and (whole.values, whole.errors.std, fates, *batch.details.values())
            values, std, mine, *rest = self._send(columns)
        details = dict(zip(names, rest, strict=True))
        observations = self.system.observations(values, self._network, std, details)
        independent = replace(observations, errors=Errors(std, observations.errors.law))
        own = independent.on(self._own_network, self._own)
        facts = count, used, on_points, self._send_truth(own_truth) if has_truth else None
        return Delivery(step, observations, mine, own, *facts, batch, fates, stops, self._own)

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

    def reject(self, delivery: Delivery, verdicts: Array) -> None:
        """Tell every rank the `verdicts` on this rank's own observations: see `apply_verdicts`."""
        fates = delivery.all_fates
        for every in self.collect(verdicts):
            assert fates is not None
            apply_verdicts(fates, every)
        used = None if fates is None else int(np.count_nonzero(fates == Fate.USED))
        delivery.used = self.comm.announce(used, self.holder) or 0
        self.comm.note("reject", delivery.fates.nbytes)
        if self.comm.size > 1:
            (delivery.fates,) = self._send(None if fates is None else (fates,))

    def _send_network(self, network: Network | None) -> None:
        columns: Any = None
        if network is not None:
            self._planned, self._owned = network, _owned(network, self._tiling)
            if self._reach:
                self._rows = plan(network, self._tiling, self._reach, np.array(self._bounds))
            columns = network.places, network.field, network.indices, network.weights
            columns += (network.kind,) * (len(self.system.rules.kinds) > 1)
        places, field, indices, weights, *kind = self._send(columns)
        self._network = Network(self.system.dynamics.grid, places, field, (indices, weights), *kind)
        if (team := self.system.dynamics.team) and not self._reach:
            self._network = PartNetwork(self._network, team)
        self._own = np.flatnonzero(self._tiling.locate(indices[:, 0])[0] == self.comm.rank)
        self._own_network = self._network[self._own]

    def _send(self, columns: Any) -> tuple[Array, ...]:
        """The holder's columns, at the rows that each rank needs."""
        if not self._reach:
            return self.comm.announce(columns, self.holder)
        parcels = columns and [tuple(column[rows] for column in columns) for rows in self._rows]
        return self.comm.scatter(parcels, self.holder)

    def _send_truth(self, truth: Any) -> Array:
        team, size = self.system.dynamics.team, self.system.dynamics.own_space.state_size
        holders, holder = (
            (team.across, self.holder // team.size) if team else (self.comm, self.holder)
        )
        rows = np.empty((0, size)) if truth is None else truth.reshape(1, size)
        return to_tile(self._tiling, Layout(holders, np.array([holder])), rows)[0]
