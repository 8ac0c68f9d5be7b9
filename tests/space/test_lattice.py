"""The nodes of a coarse grid, and the sites between them."""

import numpy as np
import pytest

from hpcda.space.lattice import Lattice
from hpcda.space.metric import Metric
from hpcda.space.sites import Sites
from hpcda.space.surface import EARTH_RADIUS
from hpcda.space.template import templated
from hpcda.space.tiles import Tiling
from tests.states import Curvilinear, Mesh, Ocean

CASES = {
    "globe": (lambda: Ocean(72, 37), "2000 km", None),
    "levels": (lambda: Ocean(24, 13), "4000 km", 60),
    "counted": (lambda: Ocean(25, 12), 4, None),
    "mesh": (lambda: Mesh(2000), "2000 km", None),
    "curvilinear": (Curvilinear, "500 km", None),
}


def cornered(metric, lattice, tiling, tile, most):
    """For each site, by its first cell in a member: its position, its corners' and their shares."""
    cells, found = tiling.cells(tile), {}
    for block in lattice.blocks(Sites(metric, tiling, tile).groups, most):
        assert len(block.nodes) <= max(most, lattice.corners)
        for group in block.groups:
            parts = group.positions, block.nodes[group.corners], group.shares
            found |= zip(cells[group.cells[:, 0]], zip(*parts, strict=True), strict=True)
    return found


@pytest.mark.parametrize("case", CASES)
def test_every_site_lies_between_the_same_nodes_in_any_tiling(case):
    model, *radii = CASES[case]
    space = templated(model().template)
    metric, one, many = Metric.of(space, *radii), Tiling(space, 1), Tiling(space, 3)
    lattice = Lattice.of(metric, 3)
    whole = cornered(metric, lattice, one, 0, 10**4)
    assert len(whole) == len(Sites(metric, one, 0))
    parts = {}
    for tile in range(3):
        parts |= cornered(metric, lattice, many, tile, 30)
    sites, nodes, shares = (np.array(part) for part in zip(*whole.values(), strict=True))
    np.testing.assert_array_equal([parts[cell][1] for cell in whole], nodes)
    np.testing.assert_array_equal([parts[cell][2] for cell in whole], shares)

    assert shares.min() >= 0 and np.allclose(shares.sum(axis=1), 1)
    np.testing.assert_array_equal(nodes[..., -1].T, [sites[:, -1]] * lattice.corners)
    assert lattice.step / 2 < metric.gaps(nodes, sites[:, None])[0].max() <= lattice.diagonal
    if metric.sphere:
        np.testing.assert_allclose(np.linalg.norm(nodes[..., :3], axis=2), EARTH_RADIUS)
        # Linear interpolation finds the site itself, to second order in the step.
        missed = np.linalg.norm(
            (shares[..., None] * nodes).sum(axis=1)[:, :3] - sites[:, :3], axis=1
        )
        assert missed.max() < 0.4 * lattice.step**2 / EARTH_RADIUS
    if case == "globe":
        assert 9 / 1.5 < 72 * 37 / len(np.unique(nodes.reshape(-1, 4)[:, :3], axis=0)) < 9 * 1.5
