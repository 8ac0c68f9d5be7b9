import numpy as np
import ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import linprog

import hpcda
from hpcda.filters.local.block import BlockFilter
from hpcda.filters.local.particles import resample_in_place
from hpcda.filters.local.poterjoy import LocalParticleFilter
from hpcda.filters.local.transport import LocalTransport
from hpcda.numerics.correlation import gaspari_cohn
from hpcda.numerics.random import Streams
from tests.filters.local.scenes import (
    CHANNEL,
    POINT,
    RING,
    analysed,
    local_weights,
    observed,
    scene,
    tapers,
)

PLAIN = {"radius": 1.5, "inflation": 1, "rotate": False, "least_ess": 0}


@given(st.integers(1, 20), st.integers(0, 99))
def test_resampling_is_unbiased_and_leaves_survivors_in_place(size, seed):
    weights = np.random.default_rng(seed).dirichlet(np.full(size, 0.5))
    draws = np.vstack([resample_in_place(weights[None], (u + 0.5) / 200) for u in range(200)])
    assert np.bincount(draws.ravel(), minlength=size) / 200 == pytest.approx(
        size * weights, abs=0.006
    )
    assert all((row[row] == row).all() for row in draws)


def test_an_untapered_block_is_a_bootstrap_filter_of_its_own_observations():
    states, observations = scene(RING, 30, 12)
    filter_ = BlockFilter(**PLAIN, block=4, tapered=False, jitter=0)
    after = analysed(filter_, states, observations)
    inside = np.arange(14)[:, None] // 4 == observations.network.places[:, 0] // 4
    weights = local_weights(states, observations, inside)
    ancestors = (after[:, None] == states).argmax(axis=1)
    assert np.array_equal(ancestors, ancestors[:, np.arange(14) // 4 * 4])
    for point in range(14):
        copies = np.bincount(ancestors[:, point], minlength=30)
        assert np.abs(copies - 30 * weights[point]).max() < 1


def test_smoothing_mixes_in_the_neighbours_ancestors():
    states = scene(RING, 20, 1)[0]
    observations = observed(RING, range(14), np.linspace(2, 4, 14), 1)
    rough = analysed(BlockFilter(**PLAIN, jitter=0), states, observations)
    ancestors, taper = (rough[:, None] == states).argmax(axis=1), tapers(observations, 1.5)
    mixed = np.einsum("pq,iqp->ip", taper / taper.sum(axis=1, keepdims=True), states[ancestors])
    smooth = analysed(BlockFilter(**PLAIN, jitter=0, smoothing=0.4), states, observations)
    np.testing.assert_allclose(smooth, 0.6 * rough + 0.4 * mixed, atol=1e-12)


def test_jitter_has_the_stated_variance():
    states = np.random.default_rng(0).normal(size=(600, 1))
    observations = observed(POINT, [0], [1], 0.5)
    plain = analysed(BlockFilter(**PLAIN, jitter=0), states, observations)
    noise = analysed(BlockFilter(**PLAIN, jitter=2), states, observations) - plain
    assert noise[noise != 0].std() == pytest.approx(2 * 600**-0.2 * plain.std(), rel=0.12)


def test_pointwise_transport_matches_an_optimal_transport_solver():
    states, observations = scene(CHANNEL, 15, 30)
    after = analysed(LocalTransport(**PLAIN, second_order=False), states, observations)
    weights = local_weights(states, observations, tapers(observations, 1.5))
    for variable, values in enumerate(states.reshape(15, -1).T):
        cost = np.subtract.outer(values, values) ** 2
        coupling = ot.emd(weights[variable % CHANNEL.points], np.full(15, 1 / 15), cost)
        np.testing.assert_allclose(after.reshape(15, -1)[:, variable], 15 * values @ coupling)


def test_joint_transport_matches_a_linear_program():
    states, observations = scene(RING, 6, 9)
    filter_ = LocalTransport(**PLAIN, pointwise=False, second_order=False)
    after, taper = analysed(filter_, states, observations), tapers(observations, 1.5)
    margins = np.vstack([np.kron(np.eye(6), np.ones(6)), np.kron(np.ones(6), np.eye(6))])
    for point, weights in enumerate(local_weights(states, observations, taper)):
        features = np.column_stack([states[:, point], observations.predict(states)])
        cost = (features[:, None] - features) ** 2 @ (np.append(1, taper[point]) / features.var(0))
        plan = linprog(cost.ravel(), A_eq=margins, b_eq=np.append(weights, np.full(6, 1 / 6))).x
        expected = 6 * states[:, point] @ plan.reshape(6, 6)
        np.testing.assert_allclose(after[:, point], expected, atol=1e-6)


def assert_moments(after, states, weights):
    for point, (values, w) in enumerate(zip(states.T, weights, strict=True)):
        found = after[:, point].mean(), after[:, point].var(ddof=1)
        assert found == pytest.approx((values @ w, float(np.cov(values, aweights=w))), rel=1e-9)


def test_second_order_transport_has_the_weighted_moments():
    states, observations = scene(RING, 15, 9)
    after = analysed(LocalTransport(**PLAIN), states, observations)
    assert_moments(after, states, local_weights(states, observations, tapers(observations, 1.5)))


def test_poterjoys_filter_matches_a_serial_twin():
    states, observations = scene(RING, 15, 9)
    filter_ = LocalParticleFilter(**PLAIN, alpha=0.9)
    after = analysed(filter_, states, observations)

    places = observations.network.places
    from_places = tapers_between(places, 1.5)
    offset = Streams(1).generator("resample", 0).random()
    twin, omega, at_places = states.copy(), np.ones((14, 15)), np.ones((9, 15))
    for j, weights in enumerate(local_weights(states, observations, np.eye(9))):
        taper = 0.9 * tapers(observations, 1.5)[:, j]
        omega *= 1 + np.outer(taper, 15 * weights - 1)
        omega /= omega.sum(axis=1, keepdims=True)
        at_places *= 1 + np.outer(0.9 * from_places[j], 15 * weights - 1)
        (ancestors,) = resample_in_place(at_places[j : j + 1] / at_places[j].sum(), offset)
        mean = (omega * states.T).sum(axis=1)
        variance = (omega * (states - mean).T ** 2).sum(axis=1)
        merged = taper * (states[ancestors] - mean) + (1 - taper) * (twin - mean)
        moved = mean + merged * np.sqrt(variance / (merged**2).mean(axis=0))
        twin = np.where(taper > 0, moved, twin)

    assert_moments(after, states, omega)
    np.testing.assert_allclose(stats.zscore(after), stats.zscore(twin), atol=1e-9)


def tapers_between(places, radius):
    return gaspari_cohn(RING.distance(places[:, None], places) / radius)


@pytest.mark.parametrize("kind", [BlockFilter, LocalParticleFilter, LocalTransport])
def test_an_impossible_observation_leaves_a_living_ensemble(kind):
    states = scene(RING, 20, 1)[0]
    after = analysed(kind(), states, observed(RING, [3, 4], [40, -40], 0.05))
    assert np.isfinite(after).all() and (after.std(axis=0) > 0.1 * states.std(axis=0)).all()


def rmse(name, size, cycles):
    settings = {"model.size": size, "cycles": cycles, "burn_in": 50, "ensemble.size": 40}
    summary = hpcda.run(
        "lorenz96-letkf", overrides=settings | {"filter": {"name": name}, "ensemble.std": 1}
    ).summary
    return summary["rmse"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["block-pf", "local-pf", "local-transport", "hybrid"])
def test_forty_particles_track_a_thousand_variables(name):
    assert rmse(name, 1000, 150) < 0.5


@pytest.mark.slow
def test_the_bootstrap_filter_does_not():
    assert rmse("sir", 1000, 100) > 3
