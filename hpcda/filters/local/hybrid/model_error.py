"""What the innovations tell of the model's error: a steady lack of spread, and a bias."""

import math
from dataclasses import dataclass

import numpy as np

from hpcda.filters.local.hybrid.innovations import Innovations
from hpcda.filters.window import Window
from hpcda.numerics import exact
from hpcda.numerics.moments import column_moments
from hpcda.parallel.tile import Tile
from hpcda.types import Array

#: The standard errors from zero at which a lack of spread counts, and a bias. The second is
#: larger, since every cell is tested.
SIGNIFICANT, BIASED = 3.0, 4.0
#: The fewest cycles from which a standard error is believed.
FEWEST = 8
#: The cycles over which the inflation settles, and those over which a mean is taken.
STEERING, MEMORY = 30, 200
#: The largest steady factor on the forecast's variance.
WIDEST = 2.0
#: The share of their remembered mean square below which the corrections are not steady.
SHRUNK = 0.5
#: An innovation counts as at most this many of its standard deviations.
FURTHEST = 4.0


def remember(moments: Array | list[Array], value: Array | float, count: float) -> None:
    """Add the `count`th value to running means of it and of its square, `moments[:2]`."""
    moments[0] += (value - moments[0]) / count
    moments[1] += (value * value - moments[1]) / count


def significant_part(mean: Array, square: Array, count: float, t: float = BIASED) -> Array:
    """The `mean` of `count` values, shrunk to 0 as Student's statistic falls to `t`."""
    if count < FEWEST:
        return np.zeros_like(mean)
    # Student's tails are heavier than the normal's, by about this much.
    limit = t * (1 + 3 / count)
    doubt = limit**2 * np.maximum(square - mean**2, 0) / (count - 1)
    return mean * np.maximum(1 - doubt / np.maximum(mean**2, 1e-30), 0)


class SteadyInflation:
    """The factor λ on the forecast's variance p at which d² matches r + λp, on average.

    It is 1 until the excess of d² is significant. Then ln λ follows the excess, and if that brings
    it back to 0, the test begins anew. It lives in a window's `memory`.
    """

    def __init__(self, memory: dict[str, Array]) -> None:
        # The excess's mean and mean square, their count, and ln λ.
        self._kept = memory.setdefault("steady_inflation", np.zeros(4))
        # Of late: its mean departure from its mean, the mean square of that, its mean, the count.
        self._recent = memory.setdefault("recent_excess", np.zeros(4))

    @property
    def factor(self) -> float:
        """λ."""
        return math.exp(self._kept[3])

    def learn(self, innovations: Innovations) -> None:
        """Collective: take in one forecast's innovations."""
        kept, size = self._kept, innovations.sampled.shape[1]
        expected = 1 + self.factor * (1 + 1 / size) * innovations.variances
        ratios = np.minimum(innovations.squares / expected, FURTHEST**2)
        # p is itself a sample variance, which raises the ratio's mean even if all is well.
        by_chance = 1 + 2 * (1 - 1 / expected) ** 2 / max(size - 3, 1)
        found, usual = innovations.total(ratios, by_chance)
        if not (usual and math.isfinite(excess := found / usual - 1)):
            return
        trend, falling = self._trend(excess)
        kept[2] = min(kept[2] + 1, MEMORY)
        remember(kept, excess, kept[2])
        if kept[3] > 0:
            kept[3] = min(kept[3] + (excess + falling * trend) / STEERING, math.log(WIDEST))
            if kept[3] <= 0:
                kept[:] = 0
        elif significant_part(kept[0], kept[1], kept[2], SIGNIFICANT) > 0:
            kept[3] = max(min(kept[0], excess + trend, math.log(WIDEST)), 0) / 2

    def _trend(self, excess: float) -> tuple[float, bool]:
        """The change to expect in the `excess` while λ acts, and whether it has been falling.

        That of a poor start dies away unaided, and inflation would long outlast it.
        """
        recent = self._recent
        recent[3] = count = min(recent[3] + 1, STEERING)
        recent[2] += (excess - recent[2]) / count
        remember(recent, excess - recent[2], count)
        falling = significant_part(recent[0], recent[1], count, SIGNIFICANT) < 0
        return (excess - recent[2]) * STEERING / count, bool(falling)


@dataclass
class Bias:
    """The model's mean error in one step, learnt from the corrections that its forecasts needed.

    Under a perfect model those have no mean. Each cell is tested alone, and each variable's cells
    together, each in units of its own usual correction: that finds a common bias much sooner.
    """

    tile: Tile
    window: Window

    def __post_init__(self) -> None:
        cells, memory = self.tile.values.shape[1], self.window.tile_memory
        for name in ("bias_mean", "bias_square"):
            held = memory[name] if name in memory else np.zeros(cells)
            memory[name] = held.astype(np.float32, copy=False)
        self._cells = [memory["bias_mean"], memory["bias_square"]]
        variables = len(self.tile.space.variables)
        self._common = self.window.memory.setdefault("bias_common", np.zeros((2, variables)))
        self._count = self.window.memory.setdefault("bias_cycles", np.zeros(1))
        self._recent = self.window.memory.setdefault("bias_recent", np.ones(1))
        self._before = self._mean()

    def correction(self) -> Array:
        """What to add to each cell of a forecast across this window."""
        (mean, square), count = self._cells, self._count[0]
        common = significant_part(self._common[0], self._common[1], count)
        shared = np.repeat(common, np.diff(self.tile.offsets)) * np.sqrt(square)
        own = significant_part(mean - shared, square - mean**2 + (mean - shared) ** 2, count)
        return (shared + own) * self.window.steps

    def learn(self) -> None:
        """Collective: take in how far the tile's mean has moved since this was made."""
        tile, (_, square) = self.tile, self._cells
        moved = (self._mean() - self._before) / self.window.steps
        self._count[0] = count = min(self._count[0] + 1, MEMORY)
        remember(self._cells, moved, count)
        scaled = np.divide(moved, np.sqrt(square), out=np.zeros_like(moved), where=square > 0)
        sums = exact.empty(len(tile.space.variables), 3)
        for total, (_, part) in zip(sums, tile.space.parts(tile.offsets), strict=True):
            columns = [scaled[part], scaled[part] ** 2, moved[part] != 0]
            exact.add_columns(total, np.column_stack(columns))
        totals, squares, cells = exact.values(tile.comm.sum(sums)).T
        remember(self._common, totals / np.maximum(cells, 1), count)
        if cells.sum():
            self._forget_if_shrunk(squares.sum() / cells.sum())

    def _forget_if_shrunk(self, size: float) -> None:
        """Start again if `size`, the corrections' mean square over its usual value, stays small.

        Those that mend a poor start have a mean too, but they die away and a bias does not.
        """
        self._recent += (size - self._recent) / FEWEST
        if self._recent[0] < SHRUNK:
            self._count[0], self._recent[0] = 0, 1

    def _mean(self) -> Array:
        equal = np.full(self.tile.size, 1 / self.tile.size)
        return column_moments(self.tile.values, equal, self.tile.space.state_size)[:, 0].copy()
