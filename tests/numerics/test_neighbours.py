import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hpcda.numerics.grid import Grid
from hpcda.numerics.neighbours import CellList, near_slab

AXES = st.lists(st.tuples(st.integers(1, 14), st.booleans()), min_size=1, max_size=3)


@given(AXES, st.floats(0.3, 20), st.integers(0, 40), st.booleans())
def test_it_finds_what_all_pairs_find_in_an_order_that_no_split_changes(axes, reach, count, whole):
    grid, rng = Grid(*zip(*axes, strict=True)), np.random.default_rng(count)
    places = rng.random((count, len(axes))) * (np.array(grid.shape) - 1 + grid.periodic)
    places = np.floor(places) if whole else places
    first = rng.integers(grid.points)
    centres = grid.places(np.arange(first, min(first + 9, grid.points)))
    near = CellList(grid, places, reach).around(centres)
    start, index, distance = near.start, near.index, near.distance

    for i, gaps in enumerate(grid.distance(centres[:, None], places)):
        found = index[start[i] : start[i + 1]]
        assert sorted(found) == list(np.flatnonzero(gaps < reach))
        np.testing.assert_allclose(distance[start[i] : start[i + 1]], gaps[found])

    wanted = near_slab(grid, places, centres[0, 0], centres[-1, 0], reach)
    assert np.array_equal(
        wanted[CellList(grid, places[wanted], reach).around(centres).index], index
    )
