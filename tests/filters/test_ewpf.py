"""The weights of the steering filters, recomputed with dense matrices from their definition."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import multivariate_normal, norm, uniform

import hpcda
from hpcda.filters.particle.ewpf import EWPF
from hpcda.filters.particle.relaxation import Relaxation
from hpcda.models.lorenz96 import Lorenz96

SIZE, MEMBERS, STEPS, DT, VARIANCE, ERROR, STRENGTH = 12, 10, 6, 0.02, 0.5, 0.4, 0.3


class Spy(Lorenz96):
    """Keeps the ensemble before and after each of its steps."""

    def step(self, states, time):
        before = states.copy()
        super().step(states, time)
        if len(states) == MEMBERS:
            Spy.steps.append((before, states.copy()))


def dense_run(kind, correlation, network, pull, **options):
    """One cycle: the filter's `x` and `weights`, and the `logs` that the definition gives."""
    seen = {}

    class Watched(kind):
        def analyse(self, ensemble, window):
            super().analyse(ensemble, window)
            seen.update(x=ensemble.states.copy(), w=ensemble.weights.values, y=window.observations)

    Spy.steps = []
    hpcda.run(
        {
            "cycles": 1,
            "model": {"name": Spy, "size": SIZE, "dt": DT},
            "noise": {"variance": VARIANCE, "correlation": correlation, "length": 0.7},
            "ensemble": {"size": MEMBERS, "std": 0.3},
            "observations": {"every": STEPS, "error_std": ERROR, **network},
            "filter": {"name": Watched, "relaxation": STRENGTH, "pull": pull, **options},
        }
    )
    lag = np.subtract.outer(np.arange(SIZE), np.arange(SIZE))
    r = np.abs(lag + SIZE * np.arange(-3, 4)[:, None, None]) / 0.7  # every way round the ring
    soar = ((1 + r) * np.exp(-r)).sum(axis=0)
    Q = VARIANCE * DT * (np.eye(SIZE) if correlation == "none" else soar / soar[0, 0])
    y, places = seen["y"].values, seen["y"].network.places[:, 0]
    H = np.array([np.interp(places, range(SIZE), unit, period=SIZE) for unit in np.eye(SIZE)]).T
    R = ERROR**2 * np.eye(len(y))
    S = H @ Q @ H.T + R
    operator = H.T if pull == "direct" else Q @ H.T @ np.linalg.inv(S)
    noise = multivariate_normal(cov=Q)

    logs = np.zeros(MEMBERS)
    ends = [before for before, _ in Spy.steps[1:]] + [seen["x"]]
    for step, ((before, mapped), after) in enumerate(zip(Spy.steps, ends, strict=True), 1):
        best = logs + multivariate_normal(cov=S).logpdf(y - mapped @ H.T)
        logs = logs + noise.logpdf(after - mapped)
        if step < STEPS or kind is Relaxation:  # the EWPF's last q is flat: the same for all
            ramp = max(0, 2 * step / STEPS - 1)
            logs -= noise.logpdf(after - mapped - STRENGTH * ramp * (y - before @ H.T) @ operator.T)
    likelihood = multivariate_normal(cov=R)
    earlier = logs - noise.logpdf(after - mapped)
    pulls = (y - mapped @ H.T) @ np.linalg.solve(S, H @ Q)

    def level_point(member, side):
        """Where on f(x) + αKd the weight is the eighth best, by a search from α = 1 to `side`."""

        def log_weight(alpha):
            move = alpha * pulls[member]
            fit = likelihood.logpdf(y - H @ (mapped[member] + move))
            return earlier[member] + noise.logpdf(move) + fit

        gap = best[member] - np.sort(best)[-8]
        alpha = brentq(lambda alpha: log_weight(alpha) - log_weight(1) + gap, 1, side)
        return mapped[member] + alpha * pulls[member]

    logs = logs + likelihood.logpdf(y - seen["x"] @ H.T)
    return SimpleNamespace(
        logs=logs, best=best, weights=seen["w"], x=seen["x"], level_point=level_point
    )


cases = pytest.mark.parametrize(
    ("correlation", "network", "pull"),
    [
        ("none", {"stride": 2}, "direct"),
        ("soar", {"stride": 1}, "direct"),
        ("soar", {"stations": 5}, "gain"),
    ],
)


@cases
@pytest.mark.parametrize(("options", "side"), [({}, -1e3), ({"root": "upper"}, 1e3)])
def test_ewpf_reaches_equal_weights_at_the_chosen_root(correlation, network, pull, options, side):
    run = dense_run(EWPF, correlation, network, pull, **options)
    logs, best, weights = run.logs, run.best, run.weights
    kept = weights > 0
    expected = [run.level_point(member, side) for member in np.flatnonzero(kept)]
    np.testing.assert_allclose(run.x[kept], expected, rtol=0, atol=1e-7)
    assert set(np.flatnonzero(kept)) == set(np.argsort(best)[-8:])
    dense = np.exp(logs[kept] - logs[kept].max())
    np.testing.assert_allclose(weights[kept], dense / dense.sum(), rtol=1e-10)
    np.testing.assert_allclose(weights[kept], 1 / 8, rtol=1e-6)
    assert np.ptp(weights[kept]) > 0  # computed, not set


def test_ewpf_divides_by_the_density_of_its_last_random_step():
    width, share = 0.3, 0.6
    run = dense_run(EWPF, "none", {}, "direct", mixture_width=width, mixture_share=share)
    kept = np.flatnonzero(run.weights)
    steps = run.x[kept] - [run.level_point(member, -1e3) for member in kept]
    a = width * np.sqrt(VARIANCE * DT)
    flat, bell = (law.pdf(steps).prod(axis=1) for law in (uniform(-a, 2 * a), norm(0, a)))
    assert 0 < np.count_nonzero(flat) < len(kept)  # both parts of the mixture were drawn
    dense = np.exp(run.logs[kept] - run.logs[kept].max()) / ((1 - share) * flat + share * bell)
    np.testing.assert_allclose(run.weights[kept], dense / dense.sum(), rtol=1e-6)


@cases
def test_relaxation_weights_follow_from_their_definition(correlation, network, pull):
    run = dense_run(Relaxation, correlation, network, pull)
    dense = np.exp(run.logs - run.logs.max())
    np.testing.assert_allclose(run.weights, dense / dense.sum(), rtol=1e-8)
