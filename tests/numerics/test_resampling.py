import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcda.numerics.resampling import METROPOLIS_TOLERANCE, RESAMPLERS, systematic

weight_vectors = (
    st.lists(st.sampled_from([0.0, 1e-300]) | st.floats(0.01, 10), min_size=1, max_size=9)
    .filter(lambda raw: sum(raw) > 0)
    .map(lambda raw: np.array(raw) / sum(raw))
)


@pytest.mark.parametrize("name", RESAMPLERS)
@settings(max_examples=8)
@given(weights=weight_vectors)
def test_expected_copies_are_n_times_the_weight(name, weights):
    size, rng, trials = (
        len(weights),
        np.random.default_rng(1),
        300 if name == "metropolis" else 2000,
    )
    draws = np.array([RESAMPLERS[name](weights, rng) for _ in range(trials)])
    assert draws.shape == (trials, size) and (np.diff(draws) >= 0).all()
    copies = np.bincount(draws.ravel(), minlength=size) / trials
    assert not copies[weights == 0].any()
    # No scheme is noisier than multinomial sampling.
    noise = np.sqrt(size * weights * (1 - weights).clip(0) / trials)
    bias = size * METROPOLIS_TOLERANCE if name == "metropolis" else 1e-12
    assert (np.abs(copies - size * weights) <= 4.5 * noise + bias).all()


def test_metropolis_meets_its_tolerance_where_chains_mix_slowest():
    weights = np.tile([1.0] + [0.05] * 9, 50_000)  # a heavy kind that is rarely proposed
    weights /= weights.sum()
    ancestors = RESAMPLERS["metropolis"](weights, np.random.default_rng(2))
    share = weights[::10].sum()
    noise = np.sqrt(share * (1 - share) / len(weights))
    assert abs(np.mean(ancestors % 10 == 0) - share) < METROPOLIS_TOLERANCE + 4 * noise


@given(weight_vectors, st.integers(0, 2**32))
def test_systematic_is_the_inverse_cumulative_at_even_points(weights, seed):
    size, offset = len(weights), np.random.default_rng(seed).random()
    expected = np.searchsorted(np.cumsum(weights), (np.arange(size) + 1 - offset) / size)
    assert np.array_equal(systematic(weights, np.random.default_rng(seed)), expected)


@pytest.mark.parametrize("name", ["systematic", "stratified", "residual"])
@pytest.mark.parametrize("size", [1, 3, 49, 1000])
def test_equal_weights_keep_every_particle(name, size):
    ancestors = RESAMPLERS[name](np.full(size, 1 / size), np.random.default_rng(size))
    assert np.array_equal(ancestors, np.arange(size))
