"""The global filters' own mathematics, their refusals, and the awkward cases they all meet."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import hpcda
from hpcda.experiment.assembly import assemble
from hpcda.experiment.starting import Start
from hpcda.filters.kalman import enkf
from hpcda.filters.kalman.rhf import rank_histogram_update
from hpcda.filters.particle.iewpf import solve_log_alpha
from hpcda.filters.particle.implicit import Paths
from hpcda.filters.window import Window
from hpcda.models.lorenz96 import Lorenz96
from hpcda.numerics.correlation import gaspari_cohn
from hpcda.observations.network import Network
from hpcda.parallel.communicator import connect
from hpcda.settings.loading import load
from tests import kalman
from tests.cases import ring, vortices

NAMES = ["genetic", "optimal", "auxiliary", "implicit", "enkf-proposal", "iewpf", "enkf", "rhf"]
PLACES = np.array([0, 0.5, 1, 1.25, 2, 3, 3.5, 4.0])


def scene(name, members, steps=1, **options):
    """A filter, its ensemble after the forecast, the window, and H as a matrix."""
    system = assemble(load(ring(name, members, **options)))
    ensemble = Start(system).ensemble(connect())
    network = Network(ensemble.grid, PLACES[:, None])
    h = np.array([np.interp(PLACES, range(13), unit) for unit in np.eye(13)]).T
    std = np.linspace(0.5, 0.9, len(PLACES))
    observations = system.observations(h @ ensemble.states[0] + 0.3, network, std)
    window = Window(system.dynamics, 0, steps, observations)
    system.filter.forecast(ensemble, window)
    return system.filter, ensemble, window, h


@pytest.mark.parametrize(("members", "by_point"), [(9, False), (5, True), (20, True)])
def test_the_enkf_is_its_textbook_formula(members, by_point, monkeypatch):
    monkeypatch.setattr(enkf, "_is_small", lambda *sizes: not by_point)
    filter_, ensemble, window, h = scene("enkf", members, radius=1.5, inflation=1.1)
    x, y, grid = ensemble.states.copy(), window.observations, ensemble.grid
    noise = y.errors.sample(window.draw("perturbed", ensemble.ids))
    innovations, p = y.values - x @ h.T - noise + noise.mean(axis=0), np.cov(x.T)
    taper = gaspari_cohn(grid.distance(np.arange(13.0)[:, None, None], PLACES[:, None]) / 1.5)
    if by_point:
        precisions = taper / y.errors.std**2
        gains = [np.linalg.solve(np.eye(13) + p @ h.T * r @ h, p @ h.T * r) for r in precisions]
        gain = np.array([gains[point][point] for point in range(13)])
    else:
        between = gaspari_cohn(np.abs(PLACES[:, None] - PLACES) / 1.5)
        gain = p @ h.T * taper @ np.linalg.inv(h @ p @ h.T * between + np.diag(y.errors.std**2))
    expected = x + innovations @ gain.T
    expected += 0.1 * (expected - expected.mean(axis=0)) * taper.any(axis=1)
    filter_.analyse(ensemble, window)
    assert np.allclose(ensemble.states, expected, rtol=0, atol=1e-6)
    assert np.array_equal(ensemble.states[:, 7:11], x[:, 7:11])  # out of reach


def plain_rank_histogram(prior, likelihood):
    size, order, std = len(prior), np.argsort(prior), prior.std(ddof=1)
    x, sorted_ = prior[order], likelihood[order]
    mass = np.concatenate([sorted_[:1], (sorted_[1:] + sorted_[:-1]) / 2, sorted_[-1:]])
    edges = np.concatenate([[0], np.cumsum(mass)]) / mass.sum()
    ranks = np.arange(1, size + 1)
    quantiles = np.interp(ranks / (size + 1), edges, np.arange(size + 2))  # in prior ranks
    beyond = norm.ppf(quantiles / (size + 1)) - norm.ppf(np.clip(quantiles, 1, size) / (size + 1))
    return (np.interp(quantiles, ranks, x) + std * beyond)[np.argsort(order)]


@given(st.integers(0, 99), st.integers(2, 30), st.floats(-4, 4))
def test_the_rank_histogram_update_is_its_plain_twin(seed, size, value):
    prior = np.random.default_rng(seed).standard_normal(size)
    logs, (slopes, increments) = -((prior - value) ** 2), np.empty((2, size))
    rank_histogram_update(prior, prior.argsort(), logs, slopes, increments)
    assert np.allclose(prior + increments, plain_rank_histogram(prior, np.exp(logs)), atol=1e-8)


def test_the_rhf_regresses_one_observation_after_another():
    filter_, ensemble, window, h = scene("rhf", 9, radius=1e9, inflation=1.0)
    x, y = ensemble.states.copy(), window.observations
    for row, value, std in zip(h, y.values, y.errors.std, strict=True):
        prior = x @ row
        increments = plain_rank_histogram(prior, norm.pdf(value, prior, std)) - prior
        x += np.outer(increments, np.cov(x.T) @ row / prior.var(ddof=1))
    filter_.analyse(ensemble, window)
    assert np.allclose(ensemble.states, x)


@given(st.integers(1, 70_000), st.floats(0.01, 3), st.floats(0, 1e7), st.booleans())
def test_alpha_solves_its_equation_on_either_branch(size, ratio, gap, upper):
    gamma = np.array([ratio * size, size])
    log_alpha = solve_log_alpha(gamma, np.full(2, gap), size, np.full(2, upper))
    assert np.expm1(log_alpha) * gamma - size * log_alpha == pytest.approx(gap, 1e-9, 1e-8 * size)
    assert np.all(log_alpha >= -1e-6 if upper else log_alpha <= 1e-6)


@pytest.mark.parametrize("options", [{"stages": 1}, {"stages": 1, "root": "upper"}, {"beta": 0.3}])
def test_the_iewpfs_weights_come_out_equal(options):
    filter_, ensemble, window, _ = scene("iewpf", 12, steps=4, **options)
    ensemble.reweight(np.arange(12.0))
    filter_.analyse(ensemble, window)
    assert ensemble.weights.values == pytest.approx(1 / 12, rel=1e-8)


@pytest.mark.parametrize(
    ("options", "variance"),
    [({"stages": 1, "root": "lower"}, 0.037), ({"stages": 1}, 0.078), ({"beta": 0.25}, 0.055)],
)
def test_the_iewpfs_spread_on_a_random_walk(options, variance):
    """The Kalman filter's variance is 0.052. The values come from a separate implementation."""
    experiment = {
        "cycles": 50,
        "burn_in": 20,
        "model": {"name": "linear", "size": 1000},
        "noise": {"variance": 0.04},
        "ensemble": {"size": 25, "start": 0, "std": 0.2},
        "observations": {"error_std": 0.12**0.5},
        "filter": {"name": "iewpf", **options},
    }
    summary = hpcda.run(experiment).summary
    assert summary["spread"] ** 2 == pytest.approx(variance, rel=0.15)
    assert summary["rmse"] ** 2 == pytest.approx(0.07, rel=0.15)


def test_the_implicit_filters_jacobian_is_the_runs_derivative():
    _, ensemble, window, h = scene("implicit", 2, steps=4)
    paths, origins = Paths(window, window.dynamics.model), ensemble.carried["origin"]
    z, direction = np.random.default_rng(0).standard_normal((2, 2, 4 * 13))
    ahead, behind = (paths.run(origins, z + step * direction)[0][-1] for step in (1e-5, -1e-5))
    jacobian = paths.jacobian(paths.run(origins, z)[0])
    assert np.allclose(np.einsum("kmd,kd->km", jacobian, direction), (ahead - behind) @ h.T / 2e-5)


def test_the_implicit_filter_is_exact_on_a_nonlinear_window():
    experiment = {
        "cycles": 1,
        "model": {"name": "lorenz63", "dt": 0.03},
        "noise": {"variance": 8.0},
        "ensemble": {"start": [1, 1, 20], "std": 0.3},
        "observations": {"every": 8, "error_std": 1.0},
    }
    plain, implicit = (
        kalman.run(
            experiment
            | {"filter": {"name": name}, "ensemble": experiment["ensemble"] | {"size": size}}
        )
        for name, size in (("sir", 400_000), ("implicit", 4000))
    )
    assert implicit["log_likelihood"] == pytest.approx(plain["log_likelihood"], abs=0.08)
    assert np.allclose(implicit["analysis_mean"], plain["analysis_mean"], rtol=0, atol=0.08)
    assert implicit["ess"] / 4000 > 5 * plain["ess"] / 400_000


@pytest.mark.parametrize("kernel", ["classical", "genetic", "scaled"])
def test_each_kernel_is_unbiased_and_the_scaled_one_keeps_the_best(kernel):
    filter_, ensemble, window, _ = scene("genetic", 6, steps=0, kernel=kernel)
    ensemble.states[:] = ensemble.states[0] + 0.3 + np.linspace(0, 0.5, 6)[:, None]
    filter_.analyse(ensemble, window)
    windows = (Window(window.dynamics, 0, step, None) for step in range(1000))
    copies = np.array([np.bincount(filter_.choose(ensemble, w), minlength=6) for w in windows])
    assert copies.mean(axis=0) == pytest.approx(6 * ensemble.weights.values, abs=0.15)
    assert copies[:, 0].min() == (kernel != "classical")  # a perfect fit has G = 1


def test_the_potential_accounts_for_the_perturbation():
    filter_, ensemble, window, h = scene("genetic", 400, perturbation=0.5)
    before, y = ensemble.states.copy(), window.observations
    filter_.analyse(ensemble, window)
    assert (ensemble.states - before).std() == pytest.approx(0.5, rel=0.05)
    std = np.sqrt(y.errors.std**2 + 0.25 * (h @ h.T).diagonal())
    potential = norm.pdf(y.values, ensemble.states @ h.T, std).prod(axis=1)
    assert ensemble.weights.values == pytest.approx(potential / potential.sum())


class Flaky(Lorenz96):
    """Loses a member at the end of the second window, in every run across it."""

    def step(self, states, time):
        super().step(states, time)
        if len(states) == 9 and round(time / self.dt) == 5:
            states[4] = np.nan


@pytest.mark.parametrize("name", NAMES)
def test_single_precision_parameters_and_a_replaced_member(name):
    experiment = ring(name, 9) | {"parameters": {"forcing": {"std": 0.5}}}
    double, single = (
        kalman.run(experiment | {"precision": precision, "cycles": 1})
        for precision in ("float64", "float32")
    )
    assert np.allclose(single["analysis_mean"], double["analysis_mean"], atol=1e-3)
    assert double["parameter_spread"] > 0
    summary = hpcda.run(
        ring(name, 9), overrides={"model.name": Flaky, "model.size": 13, "model.dt": 0.02}
    ).summary
    assert summary["members_replaced"] == 1 and summary["rmse"] < 1.5


@pytest.mark.parametrize(
    ("experiment", "changes", "message"),
    [
        (vortices("implicit"), {"observations.every": 2}, "adjoint.*'optimal'"),
        (ring("implicit"), {"model.size": 4000}, "observations × steps × variables"),
        (ring("enkf-proposal"), {"model.size": 2000}, "at most 1,000 variables.*'enkf'"),
        (ring("enkf-proposal"), {"noise.variance": [0.0] + [1.0] * 12}, "invertible"),
        (ring("optimal", span="window"), {"model.size": 2000}, "last-step"),
        (ring("iewpf", stages=1, beta=0.2), {}, "filter.beta"),
        (ring("auxiliary", first_stage={"size": 8}), {}, "shape"),
        (ring("auxiliary", first_stage={"sise": 8}), {}, "first_stage.*'size'"),
        (ring("genetic", perturbation=0.1), {"observations.operator": "abs"}, "linear"),
        (
            ring("rhf"),
            {"observations.correlation": "soar", "observations.length": 1},
            "independent",
        ),
    ],
)
def test_what_cannot_be_honoured_is_refused(experiment, changes, message):
    with pytest.raises(hpcda.InputError, match=message):
        hpcda.run(experiment, overrides=changes)
