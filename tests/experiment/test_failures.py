"""Members that raise or go wild, values that are absurd, and models that break their promises."""

import numpy as np
import pytest

import hpcda
from hpcda.filters import FILTERS
from hpcda.models.failures import step_survivors
from tests.cases import Diverging, diverging, science


def scalars(model):
    return {
        "cycles": 2,
        "model": {"name": model},
        "ensemble": {"size": 4, "start": 1.0},
        "observations": {"every": 2, "error_std": 1.0},
        "filter": {"name": "none"},
    }


def test_only_the_members_at_fault_fail_and_the_rest_step_once():
    def step(batch, rows):
        for state, row in zip(batch, rows, strict=True):
            assert np.isfinite(state).all() and state[0] == row
            if row in (2, 7):
                raise RuntimeError(f"member {row}")
            state += 0.5

    states = np.arange(9.0)[:, None].repeat(3, axis=1)
    assert "RuntimeError: member 2" in step_survivors(step, states)
    np.testing.assert_array_equal(states[:, 1], [0.5, 1.5, np.nan, 3.5, 4.5, 5.5, 6.5, np.nan, 8.5])
    states -= 0.5
    assert step_survivors(step, states) is None and np.isnan(states).sum() == 6


@pytest.mark.slow
@pytest.mark.parametrize("name", FILTERS)
def test_raising_is_the_same_as_returning_nan(name, tmp_path):
    raising, quiet = (hpcda.run(diverging(tmp_path, name, raises)) for raises in (True, False))
    assert science(raising).identical(science(quiet))
    assert raising.summary["members_replaced"] == (name != "auxiliary")  # its scout finds it
    assert name == "auxiliary" or "RuntimeError: solution diverged" in str(raising.summary)


def test_a_member_that_raises_keeps_the_others_their_own_parameters(tmp_path):
    more = {"parameters.rate.std": 0.05}
    raising, quiet = (
        hpcda.run(diverging(tmp_path, "etkf", r), overrides=more) for r in (True, False)
    )
    assert science(raising).identical(science(quiet))


def test_if_all_fail_the_users_traceback_is_shown_once(tmp_path):
    with pytest.raises(hpcda.RunError) as caught:
        hpcda.run(diverging(tmp_path, "sir", True), overrides={"model.limit": -1.0})
    message = str(caught.value)
    assert message.count("Traceback") == 1 and "cases.py" in message and "window.py" not in message
    assert "8 of 8 members" in message and caught.value.__context__ is None


def test_a_sweep_says_why_a_run_failed(tmp_path, caplog):
    rows = hpcda.sweep(diverging(tmp_path, "sir", True), {"model.limit": [-1.0, 50.0]})
    assert [row["failed"] for row in rows] == [1, 0] and "solution diverged" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("name", ["letkf", "enkf", "etkf", "hybrid"])
@pytest.mark.parametrize(("far", "replaced"), [(1e9, 1), (1e15, 1), (300.0, 0)])
def test_a_wild_member_counts_as_failed(name, far, replaced, tmp_path):
    experiment = diverging(tmp_path, name, False, far)
    result = hpcda.run(experiment, overrides={"model.limit": 1e99})
    assert result.summary["members_replaced"] == replaced
    assert np.abs(result.to_xarray().analysis_mean).max() < (3 if replaced else 100)


def test_one_particle_among_copies_of_another_is_not_wild(tmp_path):
    experiment = diverging(tmp_path, "none", False)
    np.save(tmp_path / "start.npy", np.array([[1.0] * 4] * 7 + [[5.0] * 4]))
    assert hpcda.run(experiment, overrides={"noise": None}).summary["members_replaced"] == 0


@pytest.mark.parametrize("outlier", [None, 4.0])
def test_an_absurd_value_is_named_unless_it_is_rejected(outlier, tmp_path):
    experiment = diverging(tmp_path, "etkf", False, 0.0)
    (tmp_path / "obs.csv").write_text("time,index,value\n1,0,\n1,1,0.5\n1,3,-777\n1,2,0.1\n")
    warnings = hpcda.run(experiment, overrides={"observations.outlier": outlier}).summary[
        "warnings"
    ]
    assert len(warnings) == (outlier is None)
    assert outlier or ("obs.csv, line 4" in warnings[0] and "outlier" in warnings[0])


class Leapfrog(hpcda.Model):
    shape, dt, before = (3,), 1.0, 0.0

    def __init__(self, memory: float = 0.1):
        self.memory = memory

    def step(self, states, time):
        self.before, states[...] = states.mean(), 0.9 * states + self.memory * self.before


class Waived(Leapfrog):
    repeatable = False


class Rolling(Leapfrog):
    def step(self, states, time):
        states[...] = np.roll(states, 1)


class Noisy(Leapfrog):
    def __init__(self):
        self.generator = np.random.default_rng(1)

    def step(self, states, time):
        states += self.generator.normal(size=states.shape)


@pytest.mark.parametrize(
    ("model", "fault"),
    [(Leapfrog, r"0\.\d+ of their size.*nothing is kept"), (Rolling, r"mixes .* by [\d.]+ of")],
)
def test_a_run_refuses_a_model_that_mixes_members(model, fault, tmp_path):
    hpcda.run(scalars(Diverging), tmp_path)
    with pytest.raises(hpcda.InputError, match=fault):
        hpcda.run(scalars(model), tmp_path, overwrite=True)
    assert (tmp_path / "results.nc").exists()


@pytest.mark.parametrize(
    ("model", "doubt"),
    [
        ({"name": Leapfrog, "memory": 1e-13}, "e-1"),
        ({"name": Noisy}, "random"),
        ({"name": Waived}, ""),
    ],
)
def test_a_model_that_only_loses_equal_bits_still_runs(model, doubt):
    summary = hpcda.run(scalars(None) | {"model": model}).summary
    assert summary["status"] == "done" and len(summary["warnings"]) == bool(doubt)
    assert doubt in "".join(summary["warnings"])
