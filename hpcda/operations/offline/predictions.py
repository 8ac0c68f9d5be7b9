"""H(x) of stored members, found before any band is analysed, and again afterwards."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hpcda.experiment.assembly import System
from hpcda.experiment.scoring import scores
from hpcda.experiment.sources import Batch
from hpcda.observations.network import Network
from hpcda.observations.observations import Observations
from hpcda.observations.predictor import Predictor
from hpcda.operations.offline.bands import Member
from hpcda.parallel.communicator import Communicator
from hpcda.parallel.layout import Layout
from hpcda.parallel.tile import Tile, tiling_for
from hpcda.parallel.transpose import Transpose
from hpcda.types import Array, IntArray


def shared(system: System, batch: Batch | None, comm: Communicator) -> Observations:
    """Collective: the observations of the root's `batch`, on every rank."""
    columns = None
    if batch is not None:
        whole, network = batch.observations, batch.observations.network
        places = network.places, network.field, (network.indices, network.weights), network.kind
        columns = places, whole.values, whole.errors.std, dict(batch.details)
    columns = comm.announce(columns, 0)
    if batch is not None:
        return batch.observations
    assert columns is not None
    places, values, std, details = columns
    return system.observations(values, Network(system.dynamics.grid, *places), std, details)


def sample(observations: Observations, members: Sequence[Member], ids: IntArray) -> Array:
    """What `Observations.sample` gives for stored members, `(k, m)`. Only cells near are read.

    A user's `observe` gets one member at a time, so its bits cannot depend on the ranks.
    """
    network, predictor = observations.network, observations.predictor
    values = np.empty((len(members), len(observations)))
    for row, member in enumerate(members):
        read, one = partial(_interpolated, member), ids[row : row + 1]
        values[row] = predictor.predict(network, read, one) if predictor else read(network)
    return values


def knowing(observations: Observations, values: Array) -> Observations:
    """The same observations, for which `sample` gives these `values`, `(N, m)`, with no state."""
    every = np.ones(len(observations), bool)
    predictor = Predictor((), known=values.T, is_known=every, all_known=True)
    return replace(observations, predictor=predictor)


def statistics(
    system: System, observations: Observations, layout: Layout, sampled: Array
) -> tuple[scores.Statistics, IntArray]:
    """Collective: H(x)'s mean and variance, and the histogram of the observations' ranks."""
    comm, transpose = layout.comm, Transpose(layout, len(observations))
    block, weights = transpose.to_block(sampled), np.full(layout.size, 1 / layout.size)
    own = knowing(observations[transpose.columns], block)
    predicted = np.ascontiguousarray(own.operator(block), np.float64)
    mine = scores.describe_block(predicted, weights, len(observations))
    moments = transpose.join(np.stack([mine.mean, mine.variance], axis=1)).T.copy()
    nothing = np.empty((layout.size, 0))
    tile = Tile(comm, tiling_for(system.dynamics.space, comm.alone()), nothing, nothing)
    return scores.Statistics(*moments), scores.observation_ranks(tile, weights, own)


def _interpolated(member: Member, network: Network) -> Array:
    cells, among = network.derived("among its cells", network.among_its_cells)
    return among.sample(member.read(cells)[None])
