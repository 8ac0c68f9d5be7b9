"""`filter.window`: one analysis at a window's end, with H(x) from each observation's own step."""

import numpy as np
import pytest

import hpcda

TURN = [[0.9, 0.3, 0.0], [-0.3, 0.9, 0.1], [0.0, -0.2, 1.05]]


def experiment(cycles, **filter_):
    return {
        "cycles": cycles,
        "model": {"name": "linear", "size": 3, "matrix": TURN},
        "ensemble": {"size": 6, "start": 0, "std": 1},
        "observations": {"stride": 2, "error_std": 0.7},
        "filter": {"name": "etkf", "inflation": 1.0, **filter_},
        "output": {"ensemble": True},
    }


def test_a_window_of_a_linear_model_equals_analyses_at_every_step():
    each = hpcda.run(experiment(8)).to_xarray().ensemble.values[3::4]
    once = hpcda.run(experiment(2, window="4 steps")).to_xarray().ensemble.values
    np.testing.assert_allclose(once.mean(axis=1), each.mean(axis=1), atol=1e-8)
    for ours, theirs in zip(once, each, strict=True):
        np.testing.assert_allclose(np.cov(ours.T), np.cov(theirs.T), atol=1e-8)


def test_a_filter_that_steers_is_refused():
    settings = experiment(2) | {"filter": {"name": "ewpf", "window": "2 steps"}}
    with pytest.raises(hpcda.InputError, match=r"filter 'ewpf' cannot take a filter\.window"):
        hpcda.run(settings | {"noise": {"variance": 1}})
