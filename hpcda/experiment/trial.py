"""A few trial steps before a run, to catch a user's model that would mix its members."""

import numpy as np

from hpcda.errors import InputError
from hpcda.experiment.assembly import System
from hpcda.models import is_built_in
from hpcda.models.base import Model
from hpcda.models.conformance import Doubt, difference, draws_at_random, step_faults, stepped
from hpcda.parallel.communicator import Communicator
from hpcda.parallel.ensemble import Ensemble
from hpcda.types import Array


def try_on_members(system: System, ensemble: Ensemble, step: int) -> list[str]:
    """Collective: step copies of two members three times. Faults are refused, doubts returned."""
    model, comm = system.dynamics.model, ensemble.comm
    if is_built_in(model):
        return []
    findings: list[str] = []
    if model.repeatable:
        states, time = _two_states(ensemble), system.dynamics.clock.model_time(step)
        with np.errstate(all="ignore"):
            findings = _findings(model, states, time, comm)
    name = system.resolved["model"]["name"]
    if faults := [finding for finding in findings if not isinstance(finding, Doubt)]:
        raise InputError(f"{system.experiment.name}: model {name}: {' '.join(faults)}")
    return [f"model {name}: {doubt}" for doubt in findings]


def _two_states(ensemble: Ensemble) -> Array:
    """The first and the last member, on every rank. If they are equal, one is nudged."""
    states = np.empty((2, *ensemble.states.shape[1:]), ensemble.states.dtype)
    for state, member in zip(states, (0, ensemble.size - 1), strict=True):
        owner = int(ensemble.layout.owners[member])
        if owner == ensemble.comm.rank:
            state[...] = ensemble.states[np.searchsorted(ensemble.ids, member)]
        ensemble.comm.broadcast(state, owner)
    if np.array_equal(*states):
        states[1] *= 1 - 1e-3 * np.random.default_rng(0).random(states.shape[1:])
    return states


def _findings(model: Model, states: Array, time: float, comm: Communicator) -> list[str]:
    """Every rank makes the same calls, so that a model that uses MPI itself cannot hang."""
    found: list[str] | None
    try:
        together = states.copy()
        found = list(step_faults(model, states, time, together))
    except Exception:
        found = None
    if found is not None and not np.isfinite(together).all():
        found = None
    every = comm.gather(found)
    if None in every:  # one of the two has diverged, and the loop will deal with it
        return []
    if findings := next(filter(None, every), []):
        random = not np.array_equal(together, states) and draws_at_random(model, states, time)
        return [Doubt(_RANDOM)] if comm.gather(random)[0] else findings
    if comm.size == 1:
        return []
    row = slice(comm.rank % 2, comm.rank % 2 + 1)
    gap = max(comm.gather(difference(stepped(model, states[row], time), together[row])))
    return [_ACROSS_RANKS.format(gap=gap)] if gap else []


_RANDOM = (
    "`step` draws random numbers of its own, so the bits will vary with the number of ranks and "
    "after a restart. Use [noise] instead, or set `repeatable = False` to say that it is meant."
)
_ACROSS_RANKS = (
    "`step` mixes the members of different ranks: its answer changed by {gap:.1g} of its size "
    "when the other ranks stepped another state. Each rank has members of its own, so a model "
    "must not share a step over MPI.COMM_WORLD. Use MPI.COMM_SELF, or run on one rank."
)
