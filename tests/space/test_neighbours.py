import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hpcda.numerics.correlation import gaspari_cohn
from hpcda.numerics.grid import Grid
from hpcda.space.metric import Metric
from hpcda.space.neighbours import Search
from hpcda.space.rectangle import rectangular
from hpcda.space.sites import Sites
from hpcda.space.tiles import Tiling

AXES = st.lists(st.tuples(st.integers(1, 14), st.booleans()), min_size=1, max_size=3)


def check(metric, positions, distances_from):
    """On the second of three tiles: all pairs' tapers, in an order that no split changes."""
    sites = Sites(metric, Tiling(metric.space, 3), 1)
    wanted = sites.near(positions, 2 * metric.radius)
    for _, centres in sites.groups:
        start, rows, taper = Search(metric, positions).around(centres)
        found = np.zeros((len(centres), len(positions)))
        found[np.arange(len(centres)).repeat(np.diff(start)), rows] = taper
        expected = gaspari_cohn(distances_from(centres[:, :-1]) / metric.radius)
        np.testing.assert_allclose(found, expected, atol=1e-9)
        assert np.array_equal(wanted[Search(metric, positions[wanted]).around(centres).rows], rows)


@given(AXES, st.floats(0.15, 10), st.integers(0, 40), st.booleans())
def test_on_a_grid_it_finds_what_all_pairs_find(axes, radius, count, whole):
    grid, rng = Grid(*zip(*axes, strict=True)), np.random.default_rng(count)
    places = rng.random((count, len(axes))) * (np.array(grid.shape) - 1 + grid.periodic)
    places = np.floor(places) if whole else places
    positions = np.column_stack([places, np.full(count, np.nan)])
    metric = Metric.of(rectangular(grid), radius)
    check(metric, positions, lambda centres: grid.distance(centres[:, None], places))


@given(st.floats(50, 15000), st.integers(0, 99))
def test_on_the_sphere_it_finds_what_great_circles_find(kilometres, seed):
    coordinates = {"lat": np.linspace(-90, 90, 7), "lon": np.arange(0, 360, 30.0)}
    space, rng = (
        rectangular(Grid((7, 12), (False, True), (), coordinates)),
        np.random.default_rng(seed),
    )
    places = space.surfaces[0].embed(rng.uniform(-180, 360, 60), rng.uniform(-90, 90, 60))

    def arcs(centres):
        sines = np.linalg.norm(np.cross(centres[:, None], places), axis=-1)
        return 6371e3 * np.arctan2(sines, centres @ places.T)

    positions = np.column_stack([places, np.full(60, np.nan)])
    check(Metric.of(space, f"{kilometres} km"), positions, arcs)
