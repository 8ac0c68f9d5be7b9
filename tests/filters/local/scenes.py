"""One analysis of a made-up ensemble, and the dense algebra to check it with."""

import numpy as np

from hpcda.filters.window import Dynamics, Window
from hpcda.models.base import Model
from hpcda.numerics.correlation import gaspari_cohn
from hpcda.numerics.grid import Grid
from hpcda.numerics.random import Streams
from hpcda.observations.errors import Errors, Law
from hpcda.observations.network import Network
from hpcda.observations.observations import Observations
from hpcda.observations.operators import identity
from hpcda.observations.records import Clock
from hpcda.parallel.communicator import connect
from hpcda.parallel.ensemble import Ensemble
from hpcda.parallel.layout import Layout

RING = Grid((14,), (True,))
CHANNEL = Grid((7, 9), (False, True), ("u", "v"))
POINT = Grid((1,), (True,))


def scene(grid, members, count, error=0.7, seed=0):
    """Members that vary together, and `count` scattered observations."""
    rng = np.random.default_rng(seed)
    states = 3 + rng.normal(size=(members, *grid.state_shape))
    states += rng.normal(size=(members,) + (1,) * len(grid.state_shape))
    places = rng.random((count, len(grid.shape))) * (np.array(grid.shape) - 1 + grid.periodic)
    network = Network(grid, places, rng.integers(len(grid.fields) or 1, size=count))
    errors = Errors(error * rng.uniform(0.5, 1.5, count))
    return states, Observations(3 + rng.normal(size=count), network, errors)


def observed(grid, places, values, error, operator=identity, law="gaussian"):
    network = Network(grid, np.array(places, float)[:, None])
    errors = Errors(np.full(len(places), float(error)), Law(law))
    return Observations(np.array(values, float), network, errors, operator)


def analysed(filter_, states, observations, step=0, memory=None, notes=None):
    grid = observations.network.grid
    dynamics = Dynamics(Model(), grid, None, Clock(0.0, 1.0), Streams(1), Model)
    ensemble = Ensemble(Layout.even(connect().alone(), len(states)), grid, states.copy())
    window = Window(dynamics, step, step, observations)
    window.tile_memory = {} if memory is None else memory
    filter_.analyse(ensemble, window)
    if notes is not None:
        notes.update(window.notes)
    return ensemble.states


def tapers(observations, radius):
    """`(points, m)`, from all pairs."""
    grid, places = observations.network.grid, observations.network.places
    points = grid.places(np.arange(grid.points))
    return gaspari_cohn(grid.distance(points[:, None], places) / radius)


def local_weights(states, observations, taper):
    """`(points, N)`."""
    logs = taper @ observations.errors.log_densities(observations.innovations(states)).T
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)


def dense_etkf(values, predicted, y, precisions):
    """Hunt's form of the update of `values`, `(N, variables)`, through the eigenvectors."""
    size, anomalies = len(values), predicted - predicted.mean(axis=0)
    scaled = anomalies * precisions
    eigenvalues, vectors = np.linalg.eigh((size - 1) * np.eye(size) + scaled @ anomalies.T)
    shift = (vectors / eigenvalues) @ vectors.T @ scaled @ (y - predicted.mean(axis=0))
    root = (vectors * np.sqrt((size - 1) / eigenvalues)) @ vectors.T
    return values.mean(axis=0) + (root + shift) @ (values - values.mean(axis=0))
