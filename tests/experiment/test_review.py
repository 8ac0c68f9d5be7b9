"""The filters' limits and the pull, found from a run's windows before it starts."""

import json

import pytest

import hpcda
from hpcda.experiment.assembly import assemble
from hpcda.experiment.driver import prepare
from hpcda.settings.loading import load
from hpcda.settings.resuming import refuse_changes
from tests.cases import ring, vortices


def reviewed(experiment, overrides=None):
    system = assemble(load(experiment, overrides))
    prepare(system, 1, 1)
    return system


MANY = {"observations.stations": 2001}
CORRELATED = {"observations.correlation": "soar", "observations.length": 1}


@pytest.mark.parametrize(
    "experiment, overrides, message",
    [
        (ring("implicit"), MANY, "'implicit' takes at most 2,000 observations"),
        (ring("implicit"), {"model.size": 1000, "observations.every": 50}, "25,000,000"),
        (ring("enkf-proposal"), MANY, "at most 2,000 and not 2,001"),
        (ring("optimal", span="window"), MANY, "at most 2,000 and not 2,001"),
        (ring("enkf"), CORRELATED | {"model.size": 1001}, "correlated errors for at most"),
        (ring("ewpf"), {"solver.route": "fft"}, "'fft' needs a regular lattice"),
        (ring("ewpf"), {"solver.route": "cholesky", "observations.stations": 5001}, "5,000"),
    ],
)
def test_a_filters_limit_is_reported_before_the_run(experiment, overrides, message):
    with pytest.raises(hpcda.InputError, match=message):
        reviewed(experiment, overrides)


def from_rows(path, rows):
    path.write_text("time,x,value,flag\n" + "".join(f"{t},{x},1,{flag}\n" for t, x, flag in rows))
    return {"observations": {"file": path, "error_std": 1}, "cycles": None}


def test_a_limit_counts_only_what_one_window_assimilates(tmp_path):
    def rows(time, flag):
        return [(0.1, 0, 0), *((time, n / 200, flag) for n in range(2100))]

    reviewed(ring("implicit"), from_rows(tmp_path / "flagged.csv", rows(0.2, 1)))
    reviewed(ring("implicit"), from_rows(tmp_path / "one_step.csv", rows(0.12, 0)))
    with pytest.raises(hpcda.InputError, match="2,100"):
        reviewed(ring("implicit"), from_rows(tmp_path / "y.csv", rows(0.2, 0)))


@pytest.mark.parametrize(
    "experiment, stride, pull, warned",
    [
        (vortices("ewpf"), 1, "gain", False),
        (vortices("ewpf", relaxation=1.0), 1, "direct", True),
        (vortices("ewpf", relaxation=0.1), 1, "direct", False),
        (vortices("iewpf", relaxation=1.0), 2, "gain", False),
        (ring("ewpf"), 2, "direct", False),
    ],
)
def test_the_resolved_settings_name_the_pull_that_runs(experiment, stride, pull, warned):
    experiment = load(experiment, {"observations.stride": stride})
    system = reviewed(experiment)
    assert system.resolved["filter"]["pull"] == pull
    assert any("Set filter.pull too" in text for text in system.warnings) == warned

    def digest(one):
        return hpcda.run(one).summary["ensemble_digest"]

    other = load(experiment, {"filter.pull": "gain" if pull == "direct" else "direct"})
    assert digest(experiment) == digest(system.resolved) != digest(other)

    older = json.loads(json.dumps(system.resolved))
    older["filter"]["pull"] = "auto"
    refuse_changes(older, system.resolved, "out")
    with pytest.raises(hpcda.InputError, match=r"filter\.pull"):
        refuse_changes(older, reviewed(other).resolved, "out")


def test_a_pull_that_differs_between_windows_is_said_to(tmp_path):
    overrides = from_rows(tmp_path / "y.csv", [(0.1, 0, 0), (0.2, 0.5, 0)])
    short, whole = (reviewed(ring("ewpf"), overrides | {"cycles": n}) for n in (1, 2))
    assert short.resolved["filter"]["pull"] == "direct" and not short.warnings
    assert whole.resolved["filter"]["pull"] == "auto" and "in some of these" in whole.warnings[0]
    refuse_changes(short.resolved, whole.resolved, "out")
