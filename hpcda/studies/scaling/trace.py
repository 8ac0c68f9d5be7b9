"""What a few cycles do on one rank: every operation between ranks, and the work between them."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from hpcda.experiment.assembly import assemble
from hpcda.experiment.driver import prepare
from hpcda.experiment.session import Session
from hpcda.filters.core.region import Reach
from hpcda.parallel.communicator import Communicator, connect
from hpcda.process import one_thread
from hpcda.settings.tables import Experiment
from hpcda.space.state import Space
from hpcda.studies.sweep import quiet
from hpcda.timing import PHASES, Timer

_ENOUGH = 5.0  # seconds of cycles
_MOST_CYCLES = 20


class Event(NamedTuple):
    """An operation on `size` bytes in all, and the seconds by phase since the one before."""

    seconds: dict[str, float]
    operation: str
    size: int
    detail: Any


@dataclass
class Trace:
    events: list[Event]
    cycles: int
    members: int
    #: The share of a table beyond its own that a rank fetches, where no neighbourhood says.
    halo: float
    #: Seconds that this package takes to post one message.
    overhead: float
    space: Space | None = None
    #: Of a filter that works on tiles. Any other gets all the observations on every rank.
    reach: Reach | None = None
    #: The first cycle's events. They settle where the members are, and which network is known.
    warm_up: Sequence[Event] = ()


class _Stopwatch(Timer):
    """Keeps its time from the session, which would reset it each cycle."""

    def take(self) -> list[float]:
        return [0.0] * len(PHASES)

    def lap(self) -> dict[str, float]:
        return dict(zip(PHASES, super().take(), strict=True))


class _Tracing(Communicator):
    timer: _Stopwatch

    def __init__(self, mpi: Any) -> None:
        super().__init__(mpi)
        self.timer = _Stopwatch()
        self.events: list[Event] = []

    def note(self, operation: str, size: int, detail: Any = None) -> None:
        self.events.append(Event(self.timer.lap(), operation, size, detail))


class _Enough(Exception):
    pass


def record(experiment: Experiment) -> Trace:
    """Trace up to 20 cycles or 5 seconds, after a first cycle that warms the caches."""
    system, comm = assemble(experiment), _Tracing(connect().alone().mpi)
    start, source = prepare(system, 1, 1)
    marks: list[tuple[int, float]] = []

    def after_cycle(done: int, total: int, scores: dict[str, float]) -> None:
        marks.append((len(comm.events), perf_counter()))
        if done > _MOST_CYCLES or marks[-1][1] - marks[0][1] > _ENOUGH:
            raise _Enough

    with quiet(), one_thread(), contextlib.suppress(_Enough):
        session = Session(system, source, comm, None)
        session.begin(start)
        session.advance(after_cycle)
    first, last = marks[0][0] if len(marks) > 1 else 0, marks[-1][0]
    members, dynamics = system.settings.ensemble.size, system.dynamics
    return Trace(
        comm.events[first:last],
        max(len(marks) - 1, 1),
        members,
        halo=1.0,
        overhead=_overhead(comm),
        space=dynamics.space,
        reach=system.filter.reach(dynamics, members) if system.filter.on_tiles else None,
        warm_up=comm.events[:first],
    )


def _overhead(comm: Communicator, count: int = 200) -> float:
    source, target = np.zeros((2, 4))[:, :2], np.zeros((2, 2))
    began = perf_counter()
    for _ in range(count):
        comm.exchange({0: source}, {0: target})
    return (perf_counter() - began) / (2 * count)
