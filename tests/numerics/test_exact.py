import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hpcda.numerics import exact


def total(terms):
    sums = exact.empty(1)
    exact.add_columns(sums, np.array(terms, float).reshape(-1, 1))
    return sums[0]


@given(st.lists(st.floats(-1e300, 1e300)), st.integers(0, 20))
def test_a_sum_is_the_true_one_however_it_is_split(terms, cut):
    whole = total(terms)
    assert np.array_equal(total(terms[cut:][::-1]) + total(terms[:cut]), whole)
    assert math.isclose(exact.value(whole), math.fsum(terms), rel_tol=5e-16)


def test_nothing_is_lost_to_cancellation_and_a_failure_shows():
    assert exact.value(total([1e200, 5e-324, -1e200])) == 5e-324
    assert math.isnan(exact.value(total([1, math.inf])))
