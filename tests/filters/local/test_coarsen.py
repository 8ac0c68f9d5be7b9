"""`filter.coarsen`: transforms at the nodes of a coarse grid, interpolated between."""

import numpy as np
import pytest

import hpcda
from hpcda.filters.core import region
from hpcda.filters.local.hybrid import Hybrid
from hpcda.filters.local.letkf import LETKF
from hpcda.numerics.correlation import gaspari_cohn
from hpcda.numerics.grid import Grid
from tests.cases import ring
from tests.filters.local import test_real_grids as real
from tests.filters.local.scenes import analysed, dense_etkf, scene, tapers
from tests.states import Mesh, Ocean

#: With nodes three points apart: at 0, 3, 6 and 9 between walls, and every 2.8 round the ring.
BAND = Grid((10, 14), (False, True), ("u", "v"))
TORUS = Grid((12, 12), (True, True))


@pytest.mark.parametrize("fields, count", [(1, 60), (2, 4), (5, 60)])
def test_it_interpolates_the_dense_analyses_at_the_nodes(fields, count):
    grid = Grid(BAND.shape, BAND.periodic, tuple("abcde"[:fields]))
    states, observations = scene(grid, 7, count)
    after = analysed(LETKF(radius=1.6, inflation=1.0, coarsen=3), states, observations)
    before, predicted = states.reshape(7, -1), observations.network.sample(states)
    y, x = grid.places(np.arange(grid.points)).T
    expected = np.zeros_like(before)
    for node in np.mgrid[:10:3, :14:2.8].reshape(2, -1).T:
        taper = gaspari_cohn(grid.distance(node, observations.network.places) / 1.6)
        across = np.minimum(np.abs(x - node[1]), 14 - np.abs(x - node[1]))
        share = np.maximum(1 - np.abs(y - node[0]) / 3, 0) * np.maximum(1 - across / 2.8, 0)
        precisions = taper / observations.errors.std**2
        dense = dense_etkf(before, predicted, observations.values, precisions)
        expected += np.tile(share, fields) * dense
    reached = np.tile(tapers(observations, 1.6).any(axis=1), fields)
    after = after.reshape(7, -1)
    np.testing.assert_allclose(after[:, reached], expected[:, reached], rtol=0, atol=1e-5)
    np.testing.assert_array_equal(after[:, ~reached], before[:, ~reached])
    assert count > 4 or np.abs(expected - before)[:, ~reached].max() > 1e-3


@pytest.mark.parametrize("kind", [LETKF, Hybrid])
def test_a_site_on_a_node_gets_the_exact_analysis_cycle_after_cycle(kind):
    """The observations are far off, so inflation adapts and remembers; and weights are used."""
    states, observations = scene(TORUS, 12, 25, error=3)
    states, observations.values[:] = np.exp(states - 3), observations.values + 8
    options, memories, notes = {"radius": 2.5, "rotate": False}, ({}, {}), {}
    options |= {"bias": False} if kind is Hybrid else {}
    rounds = []
    for _ in range(2):
        exact = analysed(kind(**options), states, observations, memory=memories[0])
        coarse = analysed(kind(**options, coarsen=3), states, observations, 0, memories[1], notes)
        np.testing.assert_allclose(coarse[:, ::3, ::3], exact[:, ::3, ::3], rtol=0, atol=1e-9)
        assert 1e-3 < np.std(coarse - exact) < 0.5 * np.std(exact - states)
        rounds.append(coarse)
    assert np.abs(rounds[1] - rounds[0]).max() > 1e-3
    assert kind is LETKF or notes["particle_share"] > 0


@pytest.mark.parametrize("kind", [LETKF, Hybrid])
def test_the_bits_depend_on_neither_blocks_nor_patches(kind, monkeypatch):
    """The network moves, so sites come into reach whose nodes have long had an alarm."""

    def cycles():
        memory, filter_ = {}, kind(radius=1.5, coarsen=3, rotate=False)
        for seed in range(3):
            states, observations = scene(BAND, 6, 5, seed=seed)
            observations.values[:] += 7
            yield analysed(filter_, states, observations, memory=memory)
        assert all(alarms.any() for name, alarms in memory.items() if "alarms" in name)

    usual = list(cycles())
    monkeypatch.setattr(region, "_PATCH_CELLS", 6)
    np.testing.assert_array_equal(list(cycles()), usual)
    monkeypatch.setattr(region, "BLOCK_NUMBERS", 1)
    np.testing.assert_array_equal(list(cycles()), usual)


@pytest.mark.slow
@pytest.mark.parametrize("model", [lambda: Ocean(72, 37), lambda: Mesh(3000)], ids=["land", "mesh"])
def test_on_the_sphere_it_nears_the_exact_analysis_and_reaches_no_further(model, tmp_path):
    prior = real.scattered(model().template)
    spots = [(0, 90), (120, -85), (358, 42), (45, 35), (180, 0)]  # with a corner of the cube
    reports = real.at_cells(prior, "ssh", [real.nearest(prior.ssh, *spot) for spot in spots])
    before = real.flat(prior.temp)
    exact, reached = real.plain_letkf(prior.temp, reports, 2000)
    errors = []
    for coarsen in (2, 4):
        after, _ = real.analysed(tmp_path, prior, reports, 2000, coarsen=coarsen)
        found = real.flat(after["temp"])
        np.testing.assert_array_equal(found[:, ~reached], before[:, ~reached])
        errors.append(np.nanstd(found - exact) / np.nanstd(exact - before))
    assert 0 < errors[0] < 0.1 and errors[1] > 2.5 * errors[0]  # of second order


@pytest.mark.parametrize(
    "name, coarsen, words",
    [
        ("letkf", 5, "filter.coarsen = 5 puts the transforms 5 grid points apart"),
        ("letkf", 0, "filter.coarsen"),
        *(
            (name, 2, "filter.coarsen is for")
            for name in ("block-pf", "local-pf", "local-transport")
        ),
        *((name, 2, "coarsen") for name in ("enkf", "rhf")),
    ],
)
def test_it_is_refused_by_name(name, coarsen, words):
    with pytest.raises(hpcda.InputError, match=words):
        hpcda.run(ring(name, radius=2, coarsen=coarsen))
