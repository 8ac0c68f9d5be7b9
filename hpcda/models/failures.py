"""Stepping a model that may raise for some of its members, as real ones do when they diverge."""

import traceback
from collections.abc import Callable
from pathlib import Path

import numpy as np

from hpcda.errors import HpcdaError
from hpcda.types import Array, IntArray

_PACKAGE = str(Path(__file__).parents[1])


def step_survivors(step: Callable[[Array, IntArray], None], states: Array) -> str | None:
    """Step `states`, `(k, ...)`, in place. A member for which the step raises becomes all NaN.

    `step(batch, rows)` advances a batch, which holds those rows of `states`. Members that are
    already all NaN are left out. A member's fate thus never depends on the rest of its batch, nor
    on the number of ranks. Returns the traceback of the first member that raised, if one did.
    """
    rows = np.arange(len(states))
    suspects = np.flatnonzero(np.isnan(states.flat[:: states[0].size]))
    if len(suspects):
        rows = np.delete(rows, [row for row in suspects if np.isnan(states[row]).all()])
    if len(rows) < len(states):
        return _by_halves(step, states, rows) if len(rows) else None
    before = states.copy()
    if _raised(step, states, rows) is None:
        return None
    states[...] = before  # the step may have got some way
    return _by_halves(step, states, rows)


def _by_halves(
    step: Callable[[Array, IntArray], None], states: Array, rows: IntArray
) -> str | None:
    batch = states[rows]
    failure = _raised(step, batch, rows)
    if failure is None or len(rows) == 1:
        states[rows] = np.nan if failure else batch
        return failure
    del batch
    first, second = (_by_halves(step, states, half) for half in np.array_split(rows, 2))
    return first or second


def _raised(step: Callable[[Array, IntArray], None], batch: Array, rows: IntArray) -> str | None:
    """The exception on one line, and then the user's part of its traceback."""
    try:
        step(batch, rows)
    except (HpcdaError, MemoryError):  # neither is a member's fault
        raise
    except Exception as error:
        frames = error.__traceback__
        while frames and frames.tb_next and frames.tb_frame.f_code.co_filename.startswith(_PACKAGE):
            frames = frames.tb_next
        lines = traceback.format_exception(type(error), error, frames)
        return f"`step` raised {type(error).__name__}: {error}\n{''.join(lines)}".rstrip()
    return None
