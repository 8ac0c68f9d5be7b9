import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

from hpcda.parallel.layout import even_bounds, even_owners
from hpcda.parallel.migration import plan


@given(st.integers(1, 40), st.integers(1, 9), st.floats(0.02, 5), st.integers(0, 2**32))
def test_migration_moves_exactly_the_minimum(size, ranks, evenness, seed):
    rng = np.random.default_rng(seed)
    seats = even_owners(size, ranks)
    owners = rng.permutation(seats)
    ancestors = np.sort(rng.choice(size, size, p=rng.dirichlet(np.full(size, evenness))))

    placed, movers = plan(owners, ancestors, ranks)

    assert np.array_equal(np.sort(placed), seats)
    assert np.array_equal(movers, np.flatnonzero(placed != owners[ancestors]))
    away = owners[ancestors][:, None] != seats  # the best of all seatings, found independently
    assert len(movers) == away[linear_sum_assignment(away)].sum()


def test_the_most_copied_ancestor_is_the_one_that_travels():
    ancestors = np.array([0, 1, 2, 2, 2, 2, 2, 3])
    _, movers = plan(even_owners(8, 2), ancestors, 2)
    assert ancestors[movers].tolist() == [2, 2, 2, 2]


@given(st.integers(0, 100), st.integers(1, 9), st.integers(1, 8))
def test_shares_are_even_and_cut_at_granules(total, ranks, granule):
    bounds = even_bounds(total, ranks, granule)
    assert (bounds[0], bounds[-1], len(bounds)) == (0, total, ranks + 1)
    assert all(bound % granule == 0 or bound == total for bound in bounds)
    assert (
        0
        <= min(np.diff(bounds))
        <= max(np.diff(bounds))
        <= -(-total // (granule * ranks)) * granule
    )
