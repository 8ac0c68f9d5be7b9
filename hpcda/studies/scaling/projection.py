"""The time of a schedule on a stated network. It is a projection, not a measurement."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcda.studies.scaling.schedule import Collective, Schedule, Work

MOST_RANKS = 4096


@dataclass(frozen=True)
class Network:
    """Each rank has a full-duplex link of its own to a switch that never congests."""

    latency: float = 2e-6  # seconds, from rank to rank
    bandwidth: float = 1e9  # bytes a second

    def __str__(self) -> str:
        return f"{self.latency * 1e6:g} µs and {self.bandwidth / 1e9:g} GB/s for each rank"

    def collective(self, operation: str, size: float, ranks: int) -> float:
        """The cost of the better of a tree and a ring-like algorithm (Hockney's model)."""
        depth, whole = math.ceil(math.log2(ranks)), size / self.bandwidth
        scattered = depth * self.latency + whole * (ranks - 1) / ranks
        if operation == "allgather":
            return scattered
        if operation == "alltoall":  # the lengths by Bruck's algorithm, and then the contents
            return scattered + depth * (self.latency + 2 * ranks / self.bandwidth)
        return min(depth * (self.latency + whole), 2 * scattered)


def project(schedule: Schedule, network: Network) -> dict[str, Any]:
    """A cycle's seconds, bytes and messages, and the `parts` of its critical path."""
    ranks, trace = schedule.ranks, schedule.trace
    critical: Counter[str] = Counter()
    pending: dict[str, np.ndarray] = {}
    sent = messages = 0.0

    def synchronise() -> None:
        if pending:
            slowest = np.argmax(sum(pending.values()))
            critical.update({name: float(seconds[slowest]) for name, seconds in pending.items()})
            pending.clear()

    for step in schedule:
        if isinstance(step, Work):
            pending[step.name] = pending.get(step.name, 0) + step.seconds
            continue
        synchronise()
        if isinstance(step, Collective):
            critical.update({"collectives": network.collective(step.operation, step.size, ranks)})
            # As `Communicator` counts them.
            posts = {"barrier": 0, "bcast": 1 / ranks}.get(step.operation, 1) * (ranks > 1)
            sent += (
                posts * step.size * ((ranks - 1) / ranks if step.operation == "allgather" else 1)
            )
            messages += posts
            continue
        out, into, posted, awaited = step.loads()
        if posted.any():
            busy = np.maximum(out, into) / network.bandwidth + (posted + awaited) * trace.overhead
            critical.update({step.name: network.latency + float(busy.max())})
            sent, messages = sent + out.mean(), messages + posted.mean()
    synchronise()
    return {
        "cycle_seconds": sum(critical.values()) / trace.cycles,
        "bytes_sent": float(sent) / trace.cycles,
        "messages_sent": float(messages) / trace.cycles,
        "parts": {name: seconds / trace.cycles for name, seconds in critical.items()},
    }


def first_limit(rows: list[dict[str, Any]]) -> str:
    """Where the projected efficiency first falls under a half, and what has grown most by then."""
    base = rows[0]
    for row in rows:
        if row["efficiency"] < 0.5:
            ideal = row["efficiency"] * row["cycle_seconds"] / base["cycle_seconds"]
            excess = {
                name: seconds - ideal * base["parts"].get(name, 0)
                for name, seconds in row["parts"].items()
            }
            cause = max(excess, key=excess.__getitem__)
            if cause in ("forecast", "truth run") and row["ranks"] > row["members"]:
                cause = f"only {row['members']} particles to share out"
            return (
                f"efficiency falls under 0.5 at {row['ranks']:,} ranks; the first limit is: {cause}"
            )
    return f"efficiency stays over 0.5 up to {rows[-1]['ranks']:,} ranks"
