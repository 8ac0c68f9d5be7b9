"""The Kalman filters on ensembles that dwarf the errors, against algebra with 60 digits."""

from decimal import Decimal, localcontext

import numpy as np
import pytest

import hpcda
from hpcda.errors import CycleError
from hpcda.filters.core import kalman_update
from hpcda.filters.kalman import enkf
from hpcda.filters.kalman.etkf import ETKF
from hpcda.filters.kalman.rhf import RHF
from hpcda.filters.local import letkf
from hpcda.filters.local.hybrid import Hybrid
from hpcda.numerics.grid import Grid
from tests.filters.local.scenes import analysed, observed, tapers

LINE = Grid((8,), (False,))
FACTORS = [1e3, 1e5, 1e7, 1e9]


def widened(members, whole, factor):
    """One member, or all, `factor` errors away. Point 3 is observed twice."""
    rng = np.random.default_rng(3)
    states = rng.normal(size=(members, 8))
    states[slice(None) if whole else 2] *= 0.5 * factor
    return states, observed(LINE, [*range(8), 3], 1 + rng.normal(size=9) / 2, 0.5)


def exact(states, observations, taper=1.0):
    """The mean and standard deviation after Kalman's update, one observation at a time."""
    decimal = np.vectorize(Decimal, otypes=[object])
    with localcontext(prec=60):
        mean = decimal(states).sum(axis=0) / len(states)
        anomalies = decimal(states) - mean
        P = anomalies.T @ anomalies / (len(states) - 1)
        weights = taper / observations.errors.std**2
        points = observations.network.indices[:, 0]
        for at, y, weight in zip(points, observations.values, weights, strict=True):
            if weight > 0:
                gain = P[at] / (P[at, at] + 1 / Decimal(weight))
                mean, P = mean + gain * (Decimal(y) - mean[at]), P - np.outer(gain, P[at])
    return mean.astype(float), np.sqrt(P.diagonal().astype(float))


@pytest.mark.parametrize("factor", FACTORS)
@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("members", [5, 20])
def test_the_analysis_is_kalmans(members, whole, factor, monkeypatch):
    states, observations = widened(members, whole, factor)
    overall = np.array(exact(states, observations))
    each = np.array([exact(states, observations, taper) for taper in tapers(observations, 2)])
    local = each.diagonal(axis1=0, axis2=2)

    def moments(filter_):
        after = analysed(filter_, states, observations)
        return np.array([after.mean(axis=0), after.std(axis=0, ddof=1)])

    def close(found, wanted):
        np.testing.assert_allclose(found, wanted, atol=1e-3)

    close(moments(ETKF(inflation=1.0)), overall)
    close(moments(letkf.LETKF(radius=2, inflation=1.0)), local)
    close(moments(Hybrid(radius=2, inflation=1.0, tolerance=0)), local)
    if members > 8:  # it is then not localised
        close(moments(enkf.EnKF(inflation=1.0))[0], overall[0])
    monkeypatch.setattr(enkf, "_is_small", lambda *_: False)
    close(moments(enkf.EnKF(radius=2, inflation=1.0))[0], local[0])


@pytest.mark.parametrize("factor", FACTORS)
def test_the_rank_histogram_filter_takes_a_narrow_likelihood_as_kalman_does(factor):
    states, observations = widened(20, True, factor)
    after = analysed(RHF(inflation=1.0), states, observations[:8])
    wanted = exact(states, observations[:8])
    np.testing.assert_allclose([after.mean(axis=0), after.std(axis=0, ddof=1)], wanted, atol=1e-3)


def test_both_algebras_agree_after_a_particle_transform(monkeypatch):
    states, observations = widened(20, False, 30)
    notes, filter_ = {}, Hybrid(radius=2, tolerance=0.1)
    usual = analysed(filter_, states, observations, notes=notes)
    monkeypatch.setattr(kalman_update, "EXTREME", 0.0)
    np.testing.assert_allclose(analysed(filter_, states, observations), usual, atol=1e-9)
    assert notes["particle_share"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1e3, 1e6, 1e9])
@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("name", ["letkf", "etkf", "enkf", "hybrid", "rhf", "enkf-proposal"])
def test_a_run_ends_near_the_observations(name, whole, factor, tmp_path):
    states = widened(20, whole, factor)[0]
    np.save(tmp_path / "start.npy", states)
    (tmp_path / "y.csv").write_text("time,x,value\n" + "".join(f"1,{x},1\n" for x in range(8)))
    experiment = {
        "model": {"name": "linear", "size": 8},
        "noise": {"variance": 0.1},
        "ensemble": {"start": tmp_path / "start.npy"},
        "observations": {"file": tmp_path / "y.csv", "error_std": 0.5},
        "filter": {"name": name},
    }
    try:
        result = hpcda.run(experiment)
    except CycleError as error:
        assert name == "enkf-proposal" and factor > 1e6 and "spread is" in str(error)
    else:
        assert abs(result.to_xarray().analysis_mean - 1).max() < 2


def test_a_tapered_gain_that_has_lost_its_digits_says_so():
    with pytest.raises(CycleError, match=r"spread is .*e\+08 times an observation's error"):
        analysed(enkf.EnKF(radius=1e9), *widened(20, False, 1e9))
