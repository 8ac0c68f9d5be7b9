"""What is settled, refused or warned of before a run's first cycle."""

import tracemalloc

import numpy as np
import pytest

import hpcda
from hpcda.experiment.assembly import assemble
from hpcda.experiment.driver import prepare
from hpcda.experiment.scoring.health import Health
from hpcda.experiment.starting import Start
from hpcda.experiment.twin import Twin
from hpcda.observations.records import Fate
from hpcda.parallel.communicator import connect
from hpcda.settings.loading import load
from tests.cases import ring

WIND = {
    "cycles": 2,
    "model": {"name": "langevin"},
    "observations": {"error_std": 0.3},
    "filter": {"name": "etkf", "inflation": 1.0},
    "output": {"observations": True},
}


@pytest.mark.parametrize("key", ["filter.name", "Filter.NAME", " filter . name"])
@pytest.mark.parametrize("name", ["EWPF", " Ewpf "])
def test_every_spelling_of_the_filters_name_is_the_same_run(key, name):
    def resolved(experiment, overrides):
        return assemble(load(experiment, overrides)).resolved

    assert resolved("lorenz96-ewpf", {key: name}) == resolved("lorenz96-ewpf", {})
    written = ring() | {"filter": {"NAME": name, "keep": 0.6}}
    assert resolved(written, {key: "ewpf"})["filter"]["keep"] == 0.6
    assert resolved(written, {"FILTER.Radius": 3, key: "LETKF"})["filter"]["radius"] == 3


@pytest.mark.parametrize("stored, said", [(40, 1), (20, 0)])
def test_states_left_unused_in_a_start_file_draw_a_warning(stored, said, tmp_path):
    np.save(tmp_path / "start.npy", np.random.default_rng(0).normal(size=(stored, 13)))
    system = assemble(load(ring(members=20), {"ensemble.start": tmp_path / "start.npy"}))
    Start(system)
    assert sum("40 states, but ensemble.size is 20" in text for text in system.warnings) == said


@pytest.mark.parametrize("truth", [{"forcing": 8.001}, {"Forcing": 9}, {"size": 80}])
def test_the_members_start_about_the_truth(truth):
    system = assemble(load("lorenz96-letkf", {"truth": truth, "ensemble.size": 100}))
    start = Start(system)
    first = start.truth(system.true_model)[0, :: truth.get("size", 40) // 40]
    errors = start.ensemble(connect().alone()).states - first
    assert np.sqrt((errors**2).mean()) == pytest.approx(0.0316, rel=0.05)


def test_a_twin_observes_its_kinds_and_withholds_those_to_evaluate():
    def run(**options):
        overrides = {f"observations.{key}": value for key, value in options.items()}
        return hpcda.run(WIND, overrides=overrides).to_xarray()

    one, two = run(kinds="ux"), run(kinds=["Ts", "Ux"], evaluate_only="Ts")
    assert one.observation_field.values.tolist() == [0, 0]
    assert two.observation_field.values.tolist() == [0, 3] * 2
    assert two.observation_fate.values.tolist() == [Fate.USED, Fate.EVALUATED] * 2
    variance, departure = two.forecast_spread[:, 0, 0].values ** 2, two.forecast_departure[::2]
    moved = (two.analysis_mean - two.forecast_mean)[:, 0, 0]
    np.testing.assert_allclose(moved, variance / (variance + 0.3**2) * departure)  # by Ux alone
    assert np.isfinite(two.analysis_departure).all()


@pytest.mark.parametrize(
    "experiment, options, message",
    [
        (WIND, {"kinds": ["Tss"]}, "kinds: .*'Tss' is not one. Did you mean 'ts'"),
        (WIND, {"evaluate_only": ["Uxx"]}, "evaluate_only: .*Did you mean 'ux'"),
        (WIND, {"kinds": ["Ux"], "evaluate_only": ["Ts"]}, "kinds leaves out"),
        (ring(), {"kinds": ["buoy"]}, "This model names none"),
    ],
)
def test_a_twins_kind_that_matches_nothing_is_refused(experiment, options, message):
    system = assemble(load(experiment, {f"observations.{k}": v for k, v in options.items()}))
    with pytest.raises(hpcda.InputError, match=message):
        Twin(system, Start(system))


@pytest.mark.parametrize(
    "preset, overrides",
    [
        ("barotropic-letkf", {"model.size": 16384}),
        ("barotropic-ewpf", {"model.size": 4096, "observations.correlation": "soar"}),
        ("barotropic-ewpf", {"truth.size": 16384}),
        ("barotropic-ewpf", {"observations.stations": 10**8}),
        ("lorenz96-ewpf", {"model.size": 10**9}),
        ("lorenz96-ewpf", {"truth.size": 10**9}),
        ("lorenz96-ewpf", {"model": {"name": "linear", "size": 2 * 10**9}}),
        ("burgers-nested", {"model.size": 10**9, "model.dt": 1e-13}),
        ("burgers-nested", {"truth.size": 10**9, "model.dt": 1e-13}),
        ("turbulence-pointwise", {"observations.stations": 10**7}),
    ],
)
def test_a_run_too_large_is_refused_before_it_allocates(preset, overrides, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "4000")
    assemble(load(preset))  # so that imports are not counted
    tracemalloc.start()
    try:
        with pytest.raises(hpcda.InputError, match="memory"):
            prepare(assemble(load(preset, {"observations.length": 2, **overrides})), 1, 1)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["letkf", "hybrid", "enkf", "sir"])
@pytest.mark.parametrize("with_file", [False, True])
def test_zero_spread_draws_a_warning_even_in_the_burn_in(name, with_file, tmp_path):
    (tmp_path / "y.csv").write_text("time,x,value\n" + "".join(f"{t},0,1\n" for t in range(1, 31)))
    overrides = {"cycles": 30, "filter.name": name, "model": {"name": "linear", "size": 9}}
    if with_file:
        overrides |= {"observations.file": tmp_path / "y.csv", "ensemble.start": 1.1}

    def warned(std):
        summary = hpcda.run("lorenz96-letkf", overrides=overrides | {"ensemble.std": std}).summary
        return any("no spread" in text for text in summary["warnings"])

    assert warned(0) and not warned(0.1)


def test_the_health_of_an_older_checkpoint_goes_on():
    health = Health(means={"collapsed": 0.0}, counts={"collapsed": 7}, warnings={})
    for cycle in range(7, 17):
        assert not health.warnings
        health.update({"ess": 5, "spread": 0.0}, 5, cycle, True)
    assert list(health.warnings) == ["no spread"]
