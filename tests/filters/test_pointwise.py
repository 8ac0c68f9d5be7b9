from types import SimpleNamespace

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import norm

import hpcda
from hpcda.errors import InputError
from hpcda.report.systems import best_smoother_error, sonic_series
from tests.cases import ring

RECORD = "TOA5_6843.ts_Above_2012_06_07_1245.dat"


def run(**changes):
    return hpcda.run("turbulence-pointwise", overrides=changes)


def write_logger(path, values, hertz=20):
    start = np.datetime64("2031-03-04T05:06:07.150")
    times = start + np.arange(len(values)) * np.timedelta64(10**6 // hertz, "us")
    header = ['"TOA5","mast"', '"TIMESTAMP","RECORD","Ux","Uy","Uz","Ts"', '"TS","RN",,,,', ",,,,,"]
    rows = [
        f'"{str(time).replace("T", " ")}",{number},' + ",".join(map(str, row)).upper()
        for number, (time, row) in enumerate(zip(times, values, strict=True))
    ]
    path.write_text("\n".join(header + rows))
    return {"observations.file": path}


def kalman_error(results, diffusion):
    """The RMSE of the steady Kalman filter that knows the synthetic record's model."""
    decay, variance, mean = np.exp(-0.05 / 2), 1.0, np.array([2, 0, 0, 20])
    for _ in range(200):
        variance = decay**2 * variance + 0.05 * np.array(diffusion)
        gain = variance / (variance + 0.09)
        variance *= 1 - gain
    anomalies = results.observation_value.values.reshape(-1, 4) - mean
    exact = [lfilter([k], [1, decay * (k - 1)], y) for k, y in zip(gain, anomalies.T, strict=True)]
    return np.sqrt(np.mean((np.transpose(exact) + mean - results.truth.values[..., 0])[200:] ** 2))


def exact_filter(values, start, mean_field, averaging):
    """With a constant D the limit of many particles is an integral over ln D, here by Gauss's rule.

    `values` is `(times, fields)`, for fields that share one D. This returns the log-likelihood,
    and by time the expectations of ln D and of the local means.
    """
    nodes, weights = np.polynomial.legendre.leggauss(200)
    log_rates, weights = np.log(0.1) + np.log(1000) * nodes, weights / 2
    gained = 0.05 * np.exp(log_rates)[:, None]
    x = m = np.tile(start, (200, 1))
    p = variance = np.zeros(x.shape)
    total, history = 0, []
    for count, y in enumerate(values, 1):
        decay = np.exp(-gained / (2 * np.maximum(variance, gained)))
        x, p = m + decay * (x - m), decay**2 * p + gained
        weights = weights * norm.pdf(y, x, np.sqrt(p + 0.09)).prod(axis=1)
        total, weights = total + np.log(weights.sum()), weights / weights.sum()
        x, p = (0.09 * x + p * y) / (p + 0.09), 1 / (1 / p + 1 / 0.09)
        first, second = (weights @ x, weights @ (p + x**2)) if mean_field else (x, p + x**2)
        share = max(1 - np.exp(-0.05 / averaging), 1 / count) if averaging else 1
        second = (1 - share) * (variance + m**2) + share * second
        m = (1 - share) * m + share * first
        variance = second - m**2
        history.append([weights @ log_rates, *(weights @ m)])
    history = np.array(history)
    return SimpleNamespace(log_likelihood=total, log_rate=history[:, 0], means=history[:, 1:])


@pytest.mark.parametrize("averaging", [0, 0.2])
@pytest.mark.parametrize("mean_field", [False, True])
def test_many_particles_give_the_exact_filter_of_their_process(mean_field, averaging):
    start = np.array([2.0, 0, 0, 20])
    options = {"mean_field": mean_field, "averaging": averaging, "intermittency": 0}
    result = run(
        cycles=8,
        ensemble={"size": 40000, "start": start[:, None].tolist(), "std": 0},
        filter={"name": "pointwise", **options},
    )
    results = result.to_xarray()
    values = results.observation_value.values.reshape(-1, 4)
    wind, heat = (
        exact_filter(values[:, part], start[part], mean_field, averaging)
        for part in (slice(3), slice(3, 4))
    )
    log_rates = np.log([2.1 * results.dissipation_rate, results.temperature_diffusion])
    means = [results[f"local_mean_{name}"] for name in ("Ux", "Uy", "Uz", "Ts")]
    # The two processes differ by 0.4 in ln D and by 0.08 or more in a mean.
    np.testing.assert_allclose(log_rates, [wind.log_rate, heat.log_rate], atol=0.15)
    np.testing.assert_allclose(np.transpose(means), np.hstack([wind.means, heat.means]), atol=0.02)
    exact = wind.log_likelihood + heat.log_likelihood
    assert result.summary["log_likelihood"] == pytest.approx(exact, abs=0.1)


@pytest.mark.parametrize(("rate", "mean_field"), [(0.1, False), (2.0, False), (0.5, True)])
def test_it_finds_a_known_dissipation_rate_and_nears_the_kalman_filter(rate, mean_field):
    diffusion = [2.1 * rate] * 3 + [0.4]
    changes = {"noise.variance": diffusion, "filter.mean_field": mean_field}
    result = run(cycles=900, burn_in=200, **changes)
    results = result.to_xarray()
    assert float(results.dissipation_rate[200:].mean()) == pytest.approx(rate, rel=0.25)
    assert float(results.local_mean_Ts[200:].mean()) == pytest.approx(20, abs=0.5)
    error = result.summary["observation_rmse"]
    assert error == pytest.approx(kalman_error(results, diffusion), rel=0.04)
    assert result.summary["spread"] == pytest.approx(error, rel=0.1)


@pytest.mark.parametrize("hertz", [10, 20, 50])
def test_a_file_is_all_that_it_needs_at_any_rate_and_with_gaps(tmp_path, hertz):
    seconds = np.arange(6 * hertz)[:, None] / hertz
    values = np.array([-7, 3, 0, 295]) + 0.3 * np.sin(seconds + np.arange(4))
    clean = values.copy()
    values[2 * hertz : 3 * hertz] = np.nan
    values[:hertz, 3] = np.nan
    result = run(**write_logger(tmp_path / "mast.dat", values, hertz))
    results = result.to_xarray()
    assert results.time.values[0] == np.datetime64("2031-03-04T05:06:07.150")
    assert result.summary["observation_rmse"] < 0.22
    assert all("times are rounded" in warning for warning in result.summary["warnings"])
    gap = results.isel(time=results.observations_used.values == 0)
    assert np.abs(gap.analysis_mean.values[..., 0] - clean.mean(axis=0)).max() < 1
    assert (gap.spread[-1] > gap.spread[0]).item()


def test_it_recovers_after_a_rejected_spike(tmp_path):
    values = np.tile([1.0, 0, 0, 15], (100, 1))
    values[50] = 60
    result = run(**write_logger(tmp_path / "mast.dat", values), **{"observations.outlier": 6})
    assert result.summary["observations_rejected"] == 4
    assert np.abs(result.to_xarray().analysis_mean[50:, 0] - 1).max() < 0.6


@pytest.mark.slow
def test_untuned_it_matches_the_tuned_smoother_on_a_real_record(data):
    results = run(**{"observations.file": data / RECORD}).to_xarray()
    record = sonic_series(results)
    smoother = [best_smoother_error(series) for series in record.values()]
    assert results.sizes["time"] == 18000
    assert smoother == pytest.approx([0.206, 0.201, 0.197, 0.177], rel=0.02)
    for series, limit in zip(record.values(), smoother, strict=True):
        assert series.error(series.filtered) < limit


def test_what_it_cannot_do_is_refused():
    with pytest.raises(InputError, match=r"needs model.name = 'langevin'"):
        hpcda.run(ring("pointwise"))
    with pytest.raises(InputError, match=r"remove \[parameters\]"):
        run(parameters={"timescale": {"std": 0.1}})
    with pytest.raises(InputError, match=r"filter.jitter"):
        run(**{"filter.jitter": 1})
