"""Why `etkf` blows up on `lorenz96-log`: a plain ETKF does too, and for the same reason."""

import numpy as np
import pytest

from hpcda.filters.kalman.etkf import ETKF
from hpcda.numerics.grid import Grid
from hpcda.observations.operators import log_abs
from tests.filters.local.scenes import analysed, dense_etkf, observed

SEEDS = range(1, 21)


def step(x, substeps=1):
    """Lorenz-96 over 0.05, by RK4."""

    def slope(x):
        return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + 8

    dt = 0.05 / substeps
    for _ in range(substeps):
        a = slope(x)
        b = slope(x + dt / 2 * a)
        c = slope(x + dt / 2 * b)
        x = x + dt / 6 * (a + 2 * b + 2 * c + slope(x + dt * c))
    return x


def plain_run(seed, inflation, observe=log_abs):
    """The mean RMSE of 300 cycles; and if a step blew up, its start and the analysis before it."""
    rng = np.random.default_rng(seed)
    truth = 2 + 2 * rng.normal(size=40)
    for _ in range(400):
        truth = step(truth)
    members, errors, last = truth + rng.normal(size=(40, 40)), [], None
    for _ in range(300):
        truth, forecast = step(truth), step(members)
        if np.abs(forecast).max() > 3 * np.abs(members).max():
            return np.mean(errors), (members, *last)
        y = observe(truth[::2]) + 0.4 * rng.normal(size=20)
        members, last = dense_etkf(forecast, observe(forecast[:, ::2]), y, 0.4**-2), (forecast, y)
        members += (inflation - 1) * (members - members.mean(axis=0))
        errors.append(np.sqrt(((members.mean(axis=0) - truth) ** 2).mean()))
    return np.mean(errors), None


@pytest.mark.slow
def test_a_plain_etkf_loses_the_truth_and_inflation_then_carries_it_past_the_steps_stability():
    errors, fatal = zip(*(plain_run(seed, 1.0) for seed in SEEDS), strict=True)
    lost = sum(error > 1 for error in errors)
    linear = [plain_run(seed, 1.2, observe=lambda x: x) for seed in SEEDS]
    blown = [found for seed in SEEDS if (found := plain_run(seed, 1.2)[1])]
    print(f"of {len(SEEDS)}: {lost} lost without inflation, and {len(blown)} blown up with 1.2")
    print("largest values before the fatal step:", [round(abs(b[0]).max()) for b in blown])
    assert lost > len(SEEDS) / 2 and not any(fatal)
    assert len(blown) > len(SEEDS) / 4
    assert all(error < 1 and not found for error, found in linear)
    for members, forecast, y in blown:
        observations = observed(Grid((40,), (True,)), range(0, 40, 2), y, 0.4, log_abs)
        ours = analysed(ETKF(inflation=1.2), forecast, observations)
        np.testing.assert_allclose(ours, members, atol=1e-7)
        assert np.abs(members).max() > 20  # the attractor stays within about 16
        assert np.abs(step(members, substeps=50)).max() < 3 * np.abs(members).max()
