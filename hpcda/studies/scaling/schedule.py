"""A one-rank trace, dealt out to any number of ranks by the package's own layouts and plans."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from time import perf_counter

import numpy as np

from hpcda.filters.core.region import Reach
from hpcda.numerics.resampling import systematic
from hpcda.numerics.weights import normalise
from hpcda.observations.network import Network
from hpcda.observations.observations import Observations
from hpcda.parallel.communicator import payload
from hpcda.parallel.layout import even_bounds, even_owners
from hpcda.parallel.migration import plan
from hpcda.studies.scaling.tiles import Tiles
from hpcda.studies.scaling.trace import Event, Trace
from hpcda.types import Array, IntArray

_HEAD = 48  # bytes: the six numbers that announce a batch


@dataclass
class Work:
    """Seconds on each rank."""

    name: str
    seconds: Array


@dataclass
class Collective:
    """`size` is in bytes: the whole array's, or for an "alltoall" what a rank sends on average."""

    operation: str
    size: float


@dataclass
class AllToAll:
    """Rank i sends `senders[i]` × `receivers[j]` bytes to each other rank j."""

    senders: Array
    receivers: Array
    name = "transposes"

    def loads(self) -> tuple[Array, Array, Array, Array]:
        """Bytes out, bytes in, messages out and messages in, for each rank."""

        def off_diagonal(rows: Array, columns: Array) -> Array:
            return rows * (columns.sum() - columns)

        a, b = self.senders, self.receivers
        return (
            off_diagonal(a, b),
            off_diagonal(b, a),
            off_diagonal(np.sign(a), np.sign(b)),
            off_diagonal(np.sign(b), np.sign(a)),
        )

    def messages(self) -> Iterator[tuple[int, int, float]]:
        for i in np.flatnonzero(self.senders):
            for j in np.flatnonzero(self.receivers):
                if i != j:
                    yield int(i), int(j), self.senders[i] * self.receivers[j]


@dataclass
class Messages:
    sources: IntArray
    targets: IntArray
    sizes: Array
    ranks: int
    name: str = "migration"

    def loads(self) -> tuple[Array, Array, Array, Array]:
        def total(ranks: IntArray, sizes: Array | None) -> Array:
            return np.bincount(ranks, sizes, self.ranks)

        sources, targets, sizes = self.sources, self.targets, self.sizes
        return (
            total(sources, sizes),
            total(targets, sizes),
            total(sources, None),
            total(targets, None),
        )

    def messages(self) -> Iterator[tuple[int, int, float]]:
        return zip(self.sources.tolist(), self.targets.tolist(), self.sizes.tolist(), strict=True)


Step = Work | Collective | AllToAll | Messages


class Schedule:
    """The traced cycles on `ranks` ranks, with an ensemble `growth` times as large.

    Work on particles grows as N, an analysis of tiles or blocks as N², and a larger ensemble
    resamples as the traced one did.
    """

    def __init__(self, trace: Trace, ranks: int, growth: int = 1) -> None:
        self.trace, self.ranks, self.growth = trace, ranks, growth
        size = trace.members * growth
        self._owners = even_owners(size, ranks)
        #: Each rank's particles, as a share of the traced ensemble.
        self._particles = np.diff(even_bounds(size, ranks)) / trace.members
        self._columns: Array | None = None  # each rank's share, while it holds a block
        self._reduced = False  # whether this cycle's weights have been combined
        none = np.zeros(0, np.int64)
        self._routes = Messages(none, none, none, ranks)
        self._tiled = False  # whether statistics are being taken on the tiles
        self._network: Network | None = None
        self._holder = 0
        #: The neighbourhoods of the local analysis under way, and whether they are yet to be read.
        self._near: tuple[Network, Reach] | None = None
        self._unsampled = False
        for event in trace.warm_up:
            if event.operation == "plan":
                self._plan(event.detail)
            elif event.operation == "deliver":
                self._network = event.detail[0].network

    @cached_property
    def _tiles(self) -> Tiles:
        assert self.trace.space is not None
        return Tiles(self.trace.space, self.ranks)

    def __iter__(self) -> Iterator[Step]:
        for event in self.trace.events:
            for phase, seconds in event.seconds.items():
                if seconds and phase != "waiting":
                    name, shares = self._sharing(phase)
                    yield Work(name, seconds * shares)
            yield from self._operation(event)

    def _sharing(self, phase: str) -> tuple[str, Array]:
        everyone = np.ones(self.ranks)
        if phase == "truth":
            return "truth run", np.eye(1, self.ranks, self.ranks - 1)[0]
        if phase in ("model", "noise"):
            return "forecast", self._particles
        if self._columns is not None and phase == "analysis":
            return "analysis", self._columns * self.growth**2
        if self._columns is not None and phase == "diagnostics":
            return "diagnostics", self._columns * self.growth
        if self._tiled and phase == "diagnostics":
            return "diagnostics", self._tiles.shares * self.growth
        if phase in ("diagnostics", "io"):
            return "repeated work", everyone
        if phase == "weights" and self._reduced:
            return "repeated work", everyone
        return "analysis" if phase == "weights" else phase, self._particles

    def _operation(self, event: Event) -> Iterator[Step]:
        operation, size, members = event.operation, event.size, self.trace.members
        if operation in ("to_block", "from_block"):
            width, granule = event.detail
            columns = np.diff(even_bounds(width, self.ranks, granule)) / max(width, 1)
            self._columns = columns if operation == "to_block" else None
            pair = (self._particles * size, columns)
            yield AllToAll(*(pair if operation == "to_block" else pair[::-1]))
        elif operation in ("to_tile", "from_tile"):
            there, pair = operation == "to_tile", (self._particles * size, self._tiles.shares)
            self._columns = pair[1] if there and self.trace.reach else None
            self._tiled, self._near = True, None
            yield AllToAll(*(pair if there else pair[::-1]))
        elif operation == "near":
            self._near, self._unsampled, self._columns = event.detail, True, self._tiles.shares
        elif operation == "halo":
            yield from self._halo(event.detail, size)
        elif operation == "fetch":
            yield from self._fetch(size)
        elif operation == "deliver":
            yield from self._deliver(*event.detail)
        elif operation == "reject":
            self._tiled = True
            yield self._send(size)
        elif operation == "collect":
            assert self._network is not None
            self._tiled = False  # the holder goes on alone
            others, holder, sizes = self._with_holder(self._tiles.counts(self._network, None), size)
            yield Messages(others, holder, sizes, self.ranks, "observations")
        elif operation == "announce":
            yield Collective("bcast", payload(event.detail))
        elif operation == "plan":
            yield self._plan(event.detail)
        elif operation == "migrate":
            routes = self._routes
            if size:
                yield Messages(
                    routes.sources, routes.targets, routes.sizes * size / members, self.ranks
                )
        else:
            by_member = (
                operation == "allreduce"
                and event.seconds["weights"] + event.seconds["analysis"] > 0
                and not self._near
            )
            self._reduced = by_member or (self._reduced and operation != "barrier")
            if operation == "allgather":
                self._columns = None
            yield Collective(operation, size * (self.growth if by_member else 1))
            if by_member and self.growth > 1:
                yield self._weigh()

    def _deliver(self, observations: Observations, fates: Array, twin: bool) -> Iterator[Step]:
        """As `Courier.deliver` does. A network is only sent if it is new."""
        network, known = observations.network, self._network
        self._network, self._holder = network, (self.ranks - 1) * twin
        self._tiled, self._columns = False, None
        yield Collective("bcast", _HEAD)
        if known is None or not known.same_as(network):
            yield self._send(
                payload((network.places, network.field, network.indices, network.weights))
            )
        yield self._send(payload((observations.values, observations.errors.std, fates)))
        if twin:
            truth = 8 * self._tiles.tiling.space.state_size * np.eye(1, self.ranks, self._holder)[0]
            yield AllToAll(truth, self._tiles.shares)

    def _send(self, size: int) -> Step:
        """The holder's columns of `size` bytes in all, to the ranks that need each row."""
        if not self.trace.reach:
            return Collective("bcast", size)
        assert self._network is not None
        rows = self._tiles.delivered(self._network, self.trace.reach)
        others, holder, sizes = self._with_holder(rows, size)
        return Messages(holder, others, sizes, self.ranks, "observations")

    def _with_holder(self, rows: IntArray, size: int) -> tuple[IntArray, IntArray, Array]:
        """The other ranks, the holder as often, and the bytes of their `rows` of those columns."""
        others = np.delete(np.arange(self.ranks), self._holder)
        sizes = rows[others] * size / max(len(self._network or ()), 1)
        return others, np.full_like(others, self._holder), sizes

    def _halo(self, network: Network, size: int) -> Iterator[Step]:
        """As `Tile.interpolate` does, for members of `size` bytes in all."""
        near = self._near if self._near and self._unsampled else (network, None)
        sources, targets, cells = self._tiles.halos(*near)
        self._unsampled = False
        yield Collective("alltoall", 8 * cells.sum() / self.ranks)
        cell = size * self.growth / self._tiles.tiling.space.state_size
        yield Messages(sources, targets, cells * cell, self.ranks, "halos")

    def _fetch(self, size: int) -> Iterator[Step]:
        """Each rank asks those with members for some columns of a table of `size` bytes."""
        own = np.ones(self.ranks) if self._columns is None else self._columns
        shares = np.minimum(own + self.trace.halo, 1) * np.sign(own)
        if self._near:
            shares = self._tiles.counts(*self._near) / max(len(self._near[0]), 1)
        asked = np.count_nonzero(self._particles) - np.sign(self._particles)
        yield Collective("alltoall", (asked * shares).mean() * size / self.trace.members)
        yield AllToAll(self._particles * size, shares)

    def _weigh(self) -> Work:
        """What every rank does with the weights of the larger ensemble, timed at that size."""
        rng = np.random.default_rng(0)
        systematic(normalise(np.zeros(2))[0].values, rng)  # the first call may compile
        logs = rng.standard_normal(len(self._owners))
        began = perf_counter()
        systematic(normalise(logs)[0].values, rng)
        return Work("repeated work", np.full(self.ranks, perf_counter() - began))

    def _plan(self, ancestors: IntArray) -> Work:
        """Make the real plan, keep its routes, and charge every rank for making it."""
        if self.growth > 1:
            copies = np.tile(np.bincount(ancestors, minlength=len(ancestors)), self.growth)
            ancestors = np.repeat(
                np.arange(len(copies)), np.random.default_rng(0).permutation(copies)
            )
        plan(self._owners, ancestors, self.ranks)  # the first call may compile
        began = perf_counter()
        owners, movers = plan(self._owners, ancestors, self.ranks)
        seconds = (perf_counter() - began) * (self.ranks > 1)
        trips = np.unique(ancestors[movers] * self.ranks + owners[movers])
        pairs = self._owners[trips // self.ranks].astype(np.int64) * self.ranks + trips % self.ranks
        pairs, states = np.unique(pairs, return_counts=True)
        self._routes = Messages(pairs // self.ranks, pairs % self.ranks, states, self.ranks)
        self._owners = owners
        return Work("repeated work", np.full(self.ranks, seconds))
