"""The test for nonlinearity, the reruns and the lag."""

import numpy as np
import pytest

import hpcda
from hpcda.filters.core import inflation
from hpcda.filters.local.hybrid import filter as hybrid
from hpcda.filters.local.hybrid import nonlinearity, smoothing

EXACT = {"name": "hybrid", "radius": 1e6, "inflation": 1, "rotate": False, "tolerance": 0}


class Stirred(hpcda.Model):
    """Linear, unless it has a `curve`."""

    shape, dt = (4,), 1.0

    def __init__(self, curve: float = 0.0):
        self.curve = curve

    def step(self, states, time):
        states[...] = 0.9 * np.roll(states, 1, axis=1) + 0.2 * states + self.curve * states**2


def stirred(filter_, cycles=5, curve=0.0, **more):
    experiment = {
        "cycles": cycles,
        "model": {"name": Stirred, "curve": curve},
        "ensemble": {"size": 8, "start": 0, "std": 0.5},
        "observations": {"every": 1, "stride": 2, "error_std": 0.5},
        "filter": filter_,
        "output": {"ensemble": True},
    }
    return hpcda.run(experiment, overrides=more).to_xarray()


@pytest.mark.parametrize("count", [1, 2, 5])
def test_the_powers_double_and_use_the_likelihood_once(count):
    whole, part = smoothing.powers(count, True), smoothing.powers(count, False)
    assert whole.sum() == pytest.approx(1) and part.sum() + part[-1] == pytest.approx(1)
    np.testing.assert_allclose(part / part[0], 2.0 ** np.arange(count))


@pytest.mark.parametrize("noise", [None, {"variance": 0.1}])
def test_on_a_linear_model_a_lag_gives_the_kalman_filter(noise):
    """With noise, only the first cycle: after it, the members are another root of the same P."""
    plain = stirred({"name": "etkf", "inflation": 1}, noise=noise, cycles=1 if noise else 5)
    lagged = stirred(EXACT | {"lag": 3}, noise=noise, cycles=1 if noise else 5)
    for name in ("analysis_mean", "analysis_spread"):
        np.testing.assert_allclose(lagged[name], plain[name], atol=1e-9)
    assert lagged.forecast_cost.values.tolist() == [4, 7, 10, 10, 10][: len(plain.time)]


def test_a_lag_keeps_each_windows_noise():
    """Observations that say nothing must leave the members as a free run has them."""
    more = {"noise.variance": 0.1, "observations.every": 2, "observations.error_std": 1e9}
    lagged, free = stirred(EXACT | {"lag": 3}, **more), stirred({"name": "none"}, **more)
    np.testing.assert_allclose(lagged.ensemble, free.ensemble, atol=1e-6)


def test_a_lag_rotates_only_on_request():
    lagged = {"name": "hybrid", "lag": 2}
    usual, never, asked = (
        stirred(lagged | more).ensemble for more in ({}, {"rotate": False}, {"rotate": True})
    )
    assert usual.equals(never) and not usual.equals(asked)


@pytest.mark.parametrize("reruns", [1, 3])
def test_a_lag_inflates_the_past_up_to_the_forecasts_spread(reruns):
    class Doubling(hpcda.Model):
        shape, dt = (1,), 1.0

        def __init__(self, push: float = 0.0):
            self.push = push

        def step(self, states, time):
            states[...] = 2 * states + self.push

    def run(filter_):
        more = {"model": {"name": Doubling}, "truth.push": 1e5, "observations.error_std": 100}
        return stirred(filter_, 1, **more).analysis_spread.item()

    # The miss is huge, so the start is widened as far as it may be, and is then doubled.
    missed = run({"name": "hybrid", "radius": 1, "lag": 2, "reruns": reruns})
    assert missed == pytest.approx(2 * run({"name": "none"}), rel=0.01)


@pytest.mark.parametrize("curve, noise", [(0, None), (0, {"variance": 0.3}), (0.3, None)])
def test_nonlinearity_is_the_gap_between_the_mean_of_runs_and_the_run_of_the_mean(
    curve, noise, monkeypatch
):
    found = []

    def watched(origin, forecast, window):
        gaps, variance = curve * origin.values.var(axis=0), forecast.values.var(axis=0)
        expected = np.sqrt((gaps**2).sum() / variance.sum())
        found.append((nonlinearity.nonlinearity(origin, forecast, window), expected))
        return found[-1][0]

    monkeypatch.setattr(hybrid, "nonlinearity", watched)
    results = stirred(EXACT, 1, curve, noise=noise)
    assert found[0][0] == pytest.approx(found[0][1], abs=1e-12)
    assert results.reruns.item() == (3 if curve else 0)


def test_a_linear_problem_costs_one_more_member_in_every_fourth_window():
    assert stirred({"name": "hybrid"}, 8).forecast_cost.values.tolist() == [1.125, 1, 1, 1] * 2


def test_a_wrong_model_must_be_more_nonlinear_to_be_run_again():
    assert nonlinearity.Schedule({}).wants_reruns(0.1, 1.0)
    assert not nonlinearity.Schedule({}).wants_reruns(0.1, 1.2)
    assert nonlinearity.Schedule({}).wants_reruns(0.3, 1.2)


def test_reruns_count_the_evidence_for_inflation_once(monkeypatch):
    calls, scale = [], inflation.prior_scale
    monkeypatch.setattr(inflation, "prior_scale", lambda *given: calls.append(1) or scale(*given))
    assert stirred({"name": "hybrid", "radius": 4}, 1, 0.3).reruns.item() == 3
    assert len(calls) == 1


def test_a_trace_of_noise_does_not_stop_the_reruns():
    def rmse(**noise):
        short = {"cycles": 6, "burn_in": 0, "ensemble.size": 20, "filter.radius": 6}
        return hpcda.run("lorenz96-hard", overrides=short | noise).summary["rmse"]

    assert rmse(**{"noise.variance": 1e-12}) == pytest.approx(rmse(), rel=0.01)


class Conveyor(hpcda.Model):
    """Skews each value, and carries it far beyond the radius."""

    shape, dt = (200,), 1.0

    def step(self, states, time):
        states[...] = np.exp(np.roll(states, 50, axis=1))


def test_a_rerun_that_fits_worse_is_undone():
    def run(reruns):
        return hpcda.run(
            {
                "cycles": 1,
                "model": {"name": Conveyor},
                "ensemble": {"size": 20, "start": 0, "std": 0.5},
                "observations": {"every": 1, "error_std": 0.1},
                "filter": {"name": "hybrid", "radius": 2, "inflation": 1, "reruns": reruns},
            }
        )

    tried = run(3)
    assert tried.to_xarray().reruns.item() == 1
    assert tried.summary["ensemble_digest"] == run(0).summary["ensemble_digest"]


class Mixer(hpcda.Model):
    """Every value feels the mean of all, so a rerun changes them all."""

    shape, dt = (40,), 1.0

    def step(self, states, time):
        states += 0.3 * states**2 + states.mean(axis=1, keepdims=True) / 9


@pytest.mark.parametrize("lag", [1, 2])
def test_reruns_leave_a_bounded_state_alone_where_nothing_is_observed(lag):
    def members(filter_):
        experiment = {
            "cycles": 1,
            "model": {"name": Mixer},
            "variables": {"state": {"min": -50}},
            "ensemble": {"size": 10, "start": 0, "std": 0.5},
            "observations": {"every": 1, "stride": 40, "error_std": 0.1},
            "filter": filter_,
            "output": {"ensemble": True},
        }
        return hpcda.run(experiment).to_xarray()

    free, analysed = members({"name": "none"}), members({"name": "hybrid", "radius": 2, "lag": lag})
    changed = (free.ensemble.values != analysed.ensemble.values)[0].any(axis=0)
    assert analysed.reruns.item() == 3
    assert np.flatnonzero(changed).tolist() == [0, 1, 2, 3, 37, 38, 39]


class Brittle(Stirred):
    """Fails when it is taken back in time with several members."""

    latest = -1

    def step(self, states, time):
        if len(states) == 8 and time <= self.latest:
            states[3] = np.nan
        self.latest = max(self.latest, time) if len(states) == 8 else self.latest
        super().step(states, time)


@pytest.mark.parametrize("lag", [1, 2])
def test_a_rerun_in_which_a_member_fails_is_undone(lag):
    tried = stirred(EXACT | {"lag": lag}, 2, 0.3, **{"model.name": Brittle})
    assert tried.reruns[0] == 1 and not tried.members_replaced.any()
    np.testing.assert_array_equal(tried.ensemble, stirred(EXACT | {"reruns": 0}, 2, 0.3).ensemble)


@pytest.mark.parametrize("other", [{"reruns": 0}, {"bias": True}])
def test_a_lag_that_cannot_be_honoured_is_refused(other):
    with pytest.raises(hpcda.InputError, match=r"filter\.lag"):
        stirred({"name": "hybrid", "lag": 2} | other)
