"""What a filter may learn from the whole ensemble before it analyses any one place."""

import numpy as np

from hpcda.observations.network import Network
from hpcda.observations.observations import Observations
from hpcda.parallel.communicator import Communicator
from hpcda.parallel.tile import Tile
from hpcda.types import Array, IntArray


class Survey:
    """A view of N members that may lie in tiles or in files. Every method is collective.

    `observations` are those at hand on this rank, which include all that its cells can reach.
    """

    comm: Communicator
    size: int
    observations: Observations

    def own(self) -> tuple[Observations, Array]:
        """This rank's share of all the observations, and the members' z there, `(m, N)`."""
        raise NotImplementedError

    def sample(self, rows: IntArray) -> tuple[Observations, Array]:
        """The same for some `rows` of the `observations`."""
        raise NotImplementedError

    def read(self, cells: IntArray) -> tuple[IntArray, Array]:
        """This rank's share of some ascending `cells`, and the members there, `(k, N)`."""
        raise NotImplementedError


class TileSurvey(Survey):
    """Of members on tiles. An observation belongs to the rank that has its first cell."""

    def __init__(self, tile: Tile, observations: Observations) -> None:
        self.comm, self.size, self.observations = tile.comm, tile.size, observations
        self._tile = tile

    def own(self) -> tuple[Observations, Array]:
        comm, observations = self.comm, self.observations

        def find() -> tuple[Network, IntArray]:
            owners = self._tile.tiling.locate(observations.network.indices[:, 0])[0]
            rows = np.flatnonzero(owners == comm.rank)
            return observations.network[rows], rows

        if comm.size > 1:
            key = "own", comm.size, comm.rank
            observations = observations.on(*observations.network.derived(key, find))
        return self._sampled(observations)

    def sample(self, rows: IntArray) -> tuple[Observations, Array]:
        return self._sampled(self.observations[rows])

    def read(self, cells: IntArray) -> tuple[IntArray, Array]:
        owners, positions = self._tile.tiling.locate(cells)
        mine = owners == self.comm.rank
        return cells[mine], np.array(self._tile.values[:, positions[mine]].T, float, order="C")

    def _sampled(self, observations: Observations) -> tuple[Observations, Array]:
        return observations, np.array(observations.sample_tile(self._tile).T, order="C")
