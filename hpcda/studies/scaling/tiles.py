"""Who would need which observations and cells, from the plans that a real run would make."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from hpcda.experiment import delivery
from hpcda.filters.core.region import Reach
from hpcda.observations.network import Network
from hpcda.parallel.layout import group
from hpcda.parallel.tile import Halo
from hpcda.space.metric import Metric
from hpcda.space.sites import Sites, rows_near
from hpcda.space.state import Space
from hpcda.space.tiles import Tiling
from hpcda.types import Array, IntArray

Plan = TypeVar("Plan")


class Tiles:
    """A space cut for so many ranks. Each plan is kept until its network changes."""

    def __init__(self, space: Space, ranks: int) -> None:
        self.tiling = Tiling(space, ranks)
        #: Each tile's share of the cells.
        self.shares = np.array(self.tiling.sizes) / space.state_size
        self._boxes: dict[Metric, Array] = {}
        self._plans: dict[Hashable, tuple[Network, Any]] = {}

    def delivered(self, network: Network, reach: Reach) -> IntArray:
        """How many observations each tile is sent."""

        def make() -> IntArray:
            rows = delivery.plan(network, self.tiling, reach, self._bounds(reach.metric))
            return np.array([len(mine) for mine in rows])

        return self._kept("delivered", network, make)

    def counts(self, network: Network, reach: Reach | None) -> IntArray:
        """How many observations each tile can `reach`, or else owns."""
        return np.array([len(rows) for rows in self._rows(network, reach)])

    def halos(self, network: Network, reach: Reach | None) -> IntArray:
        """What tiles fetch to sample those: rows of the source, the target and the cells' count."""

        def make() -> IntArray:
            routes = [
                (source, tile, len(cells))
                for tile, rows in enumerate(self._rows(network, reach))
                if len(rows)
                for source, cells in Halo(self.tiling, tile, network.indices[rows]).wanted.items()
            ]
            return np.array(routes, np.int64).reshape(-1, 3).T

        return self._kept(("halos", reach), network, make)

    def _rows(self, network: Network, reach: Reach | None) -> list[IntArray]:
        def make() -> list[IntArray]:
            if reach:
                metric = reach.metric
                bounds = self._bounds(metric)
                return rows_near(metric, bounds, network.positions(metric), reach.margin)
            owned = group(np.arange(len(network)), self.tiling.locate(network.indices[:, 0])[0])
            return [owned.get(tile, np.zeros(0, np.int64)) for tile in range(self.tiling.count)]

        return self._kept(("rows", reach), network, make)

    def _bounds(self, metric: Metric) -> Array:
        if metric not in self._boxes:
            tiles = range(self.tiling.count)
            self._boxes[metric] = np.array([Sites(metric, self.tiling, t).bounds for t in tiles])
        return self._boxes[metric]

    def _kept(self, key: Hashable, network: Network, make: Callable[[], Plan]) -> Plan:
        if key not in self._plans or not self._plans[key][0].same_as(network):
            self._plans[key] = network, make()
        return self._plans[key][1]
