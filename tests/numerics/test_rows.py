import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpcda.numerics import rows
from hpcda.numerics.moments import column_moments
from hpcda.numerics.weights import normalise

sizes, seeds = st.integers(1, 70), st.integers(0, 2**32)


@given(sizes, sizes, seeds)
def test_rows_match_numpy_and_ignore_their_batch(count, width, seed):
    rng = np.random.default_rng(seed)
    batch, other = rng.standard_normal((2, count, width))
    matrix = rng.standard_normal((width, width))
    positive = matrix @ matrix.T + np.eye(width)
    lower = np.linalg.cholesky(positive)
    for ours, twin in (
        (lambda i: rows.dot(batch[i], other[i]), (batch * other).sum(axis=1)),
        (lambda i: rows.multiply(batch[i], matrix), batch @ matrix),
        (lambda i: rows.solve_cholesky(lower, batch[i]), np.linalg.solve(positive, batch.T).T),
    ):
        whole = ours(slice(None))
        np.testing.assert_allclose(whole, twin, atol=1e-11)
        assert np.array_equal(ours(slice(count // 2, None)), whole[count // 2 :])


@given(sizes, st.integers(1, 20), seeds)
def test_moments_match_numpy_however_the_columns_are_cut(count, width, seed):
    rng = np.random.default_rng(seed)
    block, weights = 1e3 + rng.standard_normal((count, width)), rng.dirichlet(np.ones(count))
    whole = column_moments(block, weights, width)
    mean = weights @ block
    np.testing.assert_allclose(whole.T, [mean, weights @ (block - mean) ** 2], atol=1e-10)
    assert np.array_equal(column_moments(block[:, -1:].copy(), weights, width), whole[-1:])


@pytest.mark.parametrize("offset", [0, -1e5, 1e5])
def test_weights_neither_underflow_nor_overflow(offset):
    logs = -np.linspace(0, 700, 1001)
    weights, log_total = normalise(logs + offset)
    exact = np.exp(logs) / np.exp(logs).sum()
    np.testing.assert_allclose(weights.values, exact, rtol=1e-10 if offset else 1e-15)
    np.testing.assert_allclose(weights.logs, np.log(exact), atol=1e-10)
    assert log_total == pytest.approx(offset + np.log(np.exp(logs).sum()), rel=1e-14)
    assert weights.effective_size == pytest.approx(1 / (exact**2).sum())
    assert weights.largest == pytest.approx(exact[0])


def test_a_nan_costs_only_its_own_particle():
    weights, _ = normalise(np.array([0, np.nan, 0, -np.inf, -1e9]))
    assert weights.values.tolist() == [0.5, 0, 0.5, 0, 0]
    assert normalise(np.array([np.nan, -np.inf]))[1] == -np.inf
