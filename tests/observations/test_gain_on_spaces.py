"""The routes to S⁻¹d on a template, against dense algebra."""

import numpy as np
import pytest

from hpcda.numerics.solvers import Solver
from hpcda.observations.correlated import ErrorField
from hpcda.observations.errors import Errors
from hpcda.observations.gain import make_gain
from hpcda.observations.network import Network
from hpcda.space.covariance import covariance_on
from hpcda.space.template import templated
from tests import states


def stations(space, count):
    """Each reads a cell of some variable, and a little of the next."""
    rng = np.random.default_rng(2)
    field = rng.integers(len(space.variables), size=count)
    cells = space.offsets[field] + rng.integers(np.diff(space.offsets)[field] - 1)
    share = rng.uniform(0, 0.1, count)
    stencil = np.column_stack([cells, cells + 1]), np.column_stack([1 - share, share])
    return Network(space, rng.random((count, 3)), field, stencil)


@pytest.mark.parametrize("route", ["cholesky", "scipy"])
@pytest.mark.parametrize(
    ("model", "name", "length", "shared"),
    [
        (states.Ocean, "none", 0, False),
        (states.Ocean, "soar", "4000 km", False),
        (states.Ocean, "gaussian", 1.5, True),
        (states.Mesh, "soar", 2, True),
    ],
)
def test_a_route_solves_with_s(route, model, name, length, shared):
    space = templated(model().template, {})
    network, unit = stations(space, 150), np.eye(space.state_size)
    noise = covariance_on(space, 1.0 + np.arange(len(space.variables)), name, length)
    std = np.linspace(0.2, 0.3, 150)
    errors, r = Errors(std), np.diag(std**2)
    if shared:
        errors = ErrorField(space, "soar", 1.0, 0.2, Solver()).errors(std, network)
        nearest = network.indices[:, 0]
        c = covariance_on(space, 0.8, "soar", 1.0).apply(unit)[nearest][:, nearest]
        r = 0.2 * r + c * np.outer(std, std)
    h, d = network.sample(unit).T, np.random.default_rng(0).normal(size=(2, 150))
    # Without the preconditioner, even white noise takes about 60 iterations.
    gain = make_gain(noise, network, errors, Solver(route=route, max_iterations=35))
    np.testing.assert_allclose(gain.solve(d) @ (h @ noise.apply(unit) @ h.T + r), d, atol=1e-7)
