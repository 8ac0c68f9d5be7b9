"""The weights of the steering filters, recomputed with dense matrices from their definition."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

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


def dense_log_weights(kind, correlation, network, pull):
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
            "filter": {"name": Watched, "relaxation": STRENGTH, "pull": pull},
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
    return logs + multivariate_normal(cov=R).logpdf(y - seen["x"] @ H.T), best, seen["w"]


cases = pytest.mark.parametrize(
    ("correlation", "network", "pull"),
    [
        ("none", {"stride": 2}, "direct"),
        ("soar", {"stride": 1}, "direct"),
        ("soar", {"stations": 5}, "gain"),
    ],
)


@cases
def test_ewpf_weights_follow_from_their_definition_and_are_equal(correlation, network, pull):
    logs, best, weights = dense_log_weights(EWPF, correlation, network, pull)
    kept = weights > 0
    assert set(np.flatnonzero(kept)) == set(np.argsort(best)[-8:])
    dense = np.exp(logs[kept] - logs[kept].max())
    np.testing.assert_allclose(weights[kept], dense / dense.sum(), rtol=1e-10)
    np.testing.assert_allclose(weights[kept], 1 / 8, rtol=1e-6)
    assert np.ptp(weights[kept]) > 0  # computed, not set


@cases
def test_relaxation_weights_follow_from_their_definition(correlation, network, pull):
    logs, _, weights = dense_log_weights(Relaxation, correlation, network, pull)
    dense = np.exp(logs - logs.max())
    np.testing.assert_allclose(weights, dense / dense.sum(), rtol=1e-8)
