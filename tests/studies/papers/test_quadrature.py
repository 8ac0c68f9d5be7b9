"""The exact filters that `baehr-limit` measures against, beside answers in closed form."""

import numpy as np
from scipy.stats import norm

from hpcda.studies.papers.baehr_limit import SYSTEM
from hpcda.studies.papers.quadrature import Scalar

VALUES = [0.9, -1.7, 0.2, 2.8, -3.0]


def test_both_are_the_kalman_filter_for_a_linear_map():
    system = Scalar(np.linspace(-8, 8, 321), lambda x: 0.8 * x, noise=0.3, error=0.6)
    mean, variance, kalman = 0.5, 1.2, []
    for value in VALUES:
        mean, variance = 0.8 * mean, 0.64 * variance + 0.3
        gain = variance / (variance + 0.6)
        mean, variance = mean + gain * (value - mean), (1 - gain) * variance
        kalman.append((mean, variance))
    for analyse in (system.bayes, system.enkf_limit):
        laws = system.filter(analyse, system.gaussian(0.5, 1.2), VALUES)
        np.testing.assert_allclose(np.transpose(system.moments(laws)), kalman, atol=1e-8)


def test_two_peaks_are_reweighed_by_bayes_and_only_moved_by_the_enkf():
    system = Scalar(np.linspace(-8, 8, 321), np.sign, noise=0.2, error=0.6)
    x, peaks, shares, value = system.points, np.array([-1.0, 1.0]), np.array([0.3, 0.7]), -0.8
    start = 0.3 * (x == x[100]) + 0.7 * (x == x[200])

    def check(analyse, shares, gain, variance):
        density = norm.pdf(x[:, None], peaks + gain * (value - peaks), variance**0.5) @ shares
        np.testing.assert_allclose(
            system.filter(analyse, start, [value])[0], 0.05 * density, atol=1e-12
        )

    reweighed = shares * norm.pdf(value, peaks, 0.8**0.5)
    check(system.bayes, reweighed / reweighed.sum(), 0.2 / 0.8, 0.2 * 0.6 / 0.8)
    gain = 1.04 / (1.04 + 0.6)  # the forecast's variance is 0.2 + 4 × 0.3 × 0.7
    check(system.enkf_limit, shares, gain, (1 - gain) ** 2 * 0.2 + gain**2 * 0.6)


def test_a_finer_and_wider_grid_changes_nothing():
    finer = Scalar(np.linspace(-9, 9, 721), SYSTEM.advance, SYSTEM.noise, SYSTEM.error)
    for rule in ("bayes", "enkf_limit"):
        ours, better = (
            one.moments(one.filter(getattr(one, rule), one.gaussian(0.0, 1.0), VALUES))
            for one in (SYSTEM, finer)
        )
        np.testing.assert_allclose(ours, better, atol=1e-8)
