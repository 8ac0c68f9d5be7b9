"""Whether a window is nonlinear enough to be worth running again."""

import numpy as np

from hpcda.filters.window import Window
from hpcda.numerics import exact, rows
from hpcda.numerics.moments import column_moments
from hpcda.parallel.layout import Layout
from hpcda.parallel.redistribution import from_tile, to_tile
from hpcda.parallel.tile import Tile
from hpcda.types import Array

#: A problem is nonlinear if its usual `nonlinearity` is above the first. Its windows are then run
#: again above the second, and those of any other problem above the third.
USUAL, NONLINEAR, BURST = 0.07, 0.05, 0.2
#: The share of the variance that the model lacks by which those bars' squares are raised.
WRONG = 0.1
#: With noise, the mean is of so many members, since their noise must be drawn again. Their mean's
#: own sampling error makes the gap about so much wider.
NOISY_MEMBERS, WIDER = 4, 1.4
#: The windows that pass untested after one of a nearly linear problem.
LINEAR_REST = 3
#: The tests over which the usual nonlinearity is a mean.
MEMORY = 30


def nonlinearity(origin: Tile, forecast: Tile, window: Window) -> float:
    """Collective: how far the run from the members' mean ends from their mean, in spreads.

    It is the root mean square over the analysed variables: 0 for a linear model at any ensemble
    size, and NaN if that run fails.
    """
    size, width = forecast.size, forecast.space.state_size
    count = size if window.dynamics.noise is None else min(size, NOISY_MEMBERS)
    some, every = np.full(count, 1 / count), np.full(size, 1 / size)
    start = column_moments(origin.values[:count], some, width)[:, 0]
    gaps = _run_mean(origin, start, count, window)
    gaps -= column_moments(forecast.values[:count], some, width)[:, 0]
    variances = column_moments(forecast.values, every, width)[:, 1]

    space = forecast.space
    parts = [part for variable, part in space.parts(forecast.offsets) if variable.analysed]
    sums = exact.empty(len(parts), 2)
    for total, part in zip(sums, parts, strict=True):
        exact.add_columns(total, np.column_stack([gaps[part] ** 2, variances[part]]))
    squares, variance = exact.values(forecast.comm.sum(sums)).T
    varies = variance > 0
    squares /= 1 if count == size else WIDER**2
    return float(np.sqrt(np.mean(squares[varies] / variance[varies]))) if varies.any() else 0.0


def _run_mean(origin: Tile, start: Array, count: int, window: Window) -> Array:
    """This tile of the forecast from `start`, with the mean noise of the first `count` members."""
    comm, dynamics = origin.comm, window.dynamics
    holders = dynamics.team.across if dynamics.team else comm
    layout = Layout(holders, np.zeros(1, np.int64))  # one member, on the first rank or team
    state = np.empty((len(layout.ids), *dynamics.own_space.state_shape), origin.values.dtype)
    from_tile(origin.tiling, layout, start[None].astype(state.dtype), rows.flatten(state))
    parameters = origin.parameters[:count].mean(axis=0, keepdims=True)
    failure = dynamics.failure
    for step in range(window.start, window.end) if len(state) else ():
        with comm.timer("model"):
            dynamics.step(state, step, parameters, layout.ids)
        if dynamics.noise is not None:
            with comm.timer("noise"):
                state *= count  # each draw adds to the sum of the members
                for member in range(count):
                    window.noise.add(state, window.draw("noise", np.array([member]), step))
                state /= count
    if dynamics.confines:
        dynamics.confine(state)
    dynamics.failure = failure  # no member has failed
    return to_tile(origin.tiling, layout, rows.flatten(state))[0].astype(float)


class Schedule:
    """Says which windows to test and to run again. It lives in a window's `memory`."""

    def __init__(self, memory: dict[str, Array]) -> None:
        # Windows yet to pass untested; the tests' mean and count; failed reruns in a row.
        self._kept = memory.setdefault("rerun_schedule", np.zeros(4))

    def tests_next(self) -> bool:
        """Whether to test the window that is about to be run. Ask once for each."""
        due = self._kept[0] == 0
        self._kept[0] -= not due
        return bool(due)

    def wants_reruns(self, found: float, steady: float) -> bool:
        """Take in a window's `nonlinearity`, and say whether to run it again.

        A rerun trusts the model. So if it needs a `steady` inflation, the bar is higher.
        """
        kept = self._kept
        if np.isfinite(found):
            kept[2] = min(kept[2] + 1, MEMORY)
            kept[1] += (min(found, 1) ** 2 - kept[1]) / kept[2]
        wrong = WRONG * (steady - 1)
        if kept[1] < USUAL**2 + wrong:
            kept[0] = LINEAR_REST
            return found**2 > BURST**2 + wrong
        return found > NONLINEAR

    def rerun_helped(self, helped: bool) -> None:
        """Rest for 0, 3, 15 and then 63 windows after reruns that did not help, in a row."""
        kept = self._kept
        kept[3] = 0 if helped else min(kept[3] + 1, 4)
        if not helped:
            kept[0] = max(kept[0], 4 ** (kept[3] - 1) - 1)
