"""No setting is accepted and then ignored: each changes the run, or draws a message by name."""

import re

import h5py
import pytest

import hpcda
from hpcda.experiment.assembly import assemble
from hpcda.experiment.driver import prepare
from hpcda.filters import FILTERS, TIED_FILTERS
from hpcda.models import MODELS
from hpcda.operations.cycling import prepare_cycling
from hpcda.settings.loading import load
from hpcda.settings.presets import PRESETS
from tests.cases import PLACEMENT, ring
from tests.experiment import walk

SOURCES = pytest.mark.parametrize("source", [walk.TWIN, walk.FILE], ids=["twin", "file"])


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    walk.write_inputs(tmp_path)
    return tmp_path


def reviewed(experiment, overrides=None):
    system = assemble(load(experiment, overrides))
    prepare(system, 1, 1)
    return system


def said_idle(key, experiment):
    subjects = (text.rpartition(" no effect")[0] for text in reviewed(experiment).warnings)
    return any(key in re.split(",? ", subject) for subject in subjects)


def outcome(experiment, out):
    """What a user gets from a run: its scores and members; with `out`, also what is saved."""
    scores = []
    result = hpcda.run(experiment, out, progress=lambda *now: scores.append(repr(now)))
    found = [scores, *map(result.summary.get, ("ensemble_digest", "scored_cycles", "status"))]
    if out:
        with h5py.File(out / "results.nc") as file:
            found += [{name: file[name][()].tobytes() for name in file.keys() - PLACEMENT}]
            found += [file["time"].attrs.get("calendar")]
        found += [len(list(out.glob("checkpoints/*")))]
    return found


def verdict(folder, context, key, hint, default):
    """None if the key does its duty, and otherwise what is wrong."""
    value, beside = walk.CHANGES.get(key, (None, {}))
    if "observations.file" not in context:
        beside = {k: v for k, v in beside.items() if k != "observations.file"}
    first = load(load(walk.BASE, context), beside)
    system = assemble(first)
    walk.write_observations(folder, system.dynamics.grid, system.dynamics.model.dt)
    if system.dynamics.grid.fields and first.settings.observations.file:
        field = {"buoy": system.dynamics.grid.fields[0]}
        first = load(first, {"observations.fields": field})
    if key not in walk.CHANGES:
        section, _, name = key.rpartition(".")
        table = first.tables.get(section, {}) if section else first.tables
        value = walk.another(hint, table.get(name, default))
    if key == "output.observations":
        value = "observations.file" not in context

    before = outcome(first, None)
    try:
        second = load(first, {key: value})
        idle = said_idle(key, second)
        # A key is idle if the run is the same without it.
        felt = outcome(second, None) != (
            outcome(load(first, {key: None}), None) if idle else before
        )
    except (hpcda.InputError, hpcda.RunError) as error:
        named = re.search(rf"\b{key.rpartition('.')[2]}\b", str(error))
        return None if named or key in walk.UNREADABLE else f"{key} fails without its name: {error}"
    if idle:
        return f"{key} is said to have no effect, but has one" if felt else None
    if felt or any(key in text for text in hpcda.run(second).summary["warnings"]):
        return None
    if outcome(first, folder / f"{key}-1") != outcome(second, folder / f"{key}-2"):
        return None
    return f"{key} = {value!r} changes nothing, and draws no message"


def faults(folder, context, keys):
    keys = [entry for entry in keys if entry[0] not in walk.ELSEWHERE]
    return [fault for entry in keys if (fault := verdict(folder, context, *entry))]


@pytest.mark.parametrize(
    "source", [walk.TWIN, pytest.param(walk.FILE, marks=pytest.mark.slow)], ids=["twin", "file"]
)
def test_the_keys_of_the_tables(folder, source):
    context = source | {"parameters.forcing.std": 0.1, "smoother.lag": 1}
    assert faults(folder, context, walk.keys_of_tables()) == []


@pytest.mark.slow
@SOURCES
@pytest.mark.parametrize("name", FILTERS | TIED_FILTERS)
def test_the_keys_of_a_filter(folder, source, name):
    context = source | {"filter.name": name} | walk.HOSTS.get(name, {})
    solver = [entry for entry in walk.keys_of_tables() if entry[0].startswith("solver.")]
    assert faults(folder, context, [*walk.keys_of("filter", name), *solver]) == []


@pytest.mark.slow
@SOURCES
@pytest.mark.parametrize("name", MODELS)
def test_the_keys_of_a_model(folder, source, name):
    context = source | {"model": {"name": name}} | walk.HOSTS.get(name, {})
    assert faults(folder, context, walk.keys_of("model", name)) == []


def test_a_communicator_cannot_be_set():
    with pytest.raises(hpcda.InputError, match="ranks_per_member"):
        hpcda.run("barotropic-ewpf", overrides={"model.comm": 3})


def test_the_walk_finds_a_key_that_is_ignored(folder, monkeypatch):
    monkeypatch.setattr("hpcda.experiment.review.idle_settings", lambda *_: [])
    found = faults(folder, walk.TWIN, [("observations.nugget", float, 0.1)])
    assert found == ["observations.nugget = 0.06 changes nothing, and draws no message"]


@pytest.mark.parametrize(
    "experiment, key, value",
    [
        (ring("sir", resample_below=0), "filter.jitter", 2),
        (ring("ewpf"), "filter.resample_above", 0.2),
        (ring("sir", resample_above=0), "filter.resample_below", 0.1),
        (ring("ewpf", relaxation=0), "filter.pull", "gain"),
        (load(ring("ewpf"), {"observations.every": 2}), "filter.relaxation", 0.3),
        (load(ring("implicit"), {"observations.every": 1}), "filter.iterations", 1),
        (load(ring("auxiliary"), {"noise": None}), "filter.widen", False),
        (ring("block-pf", tapered=False), "filter.radius", 1),
        (ring("relaxation", pull="direct"), "solver.route", "scipy"),
        (load(ring("optimal"), {"solver.route": "cholesky"}), "solver.tolerance", 0.1),
        (load(ring(), {"observations.stations": 3}), "observations.stride", 5),
        (load(ring(), {"model": {"name": "burgers"}, "ensemble.start": 0}), "model.fronts", 5),
    ],
)
def test_a_key_that_another_switches_off_is_named(experiment, key, value):
    changed = load(experiment, {key: value})
    assert said_idle(key, changed)
    digests = {hpcda.run(one).summary["ensemble_digest"] for one in (experiment, changed)}
    assert len(digests) == 1


def test_cycling_uses_its_table_and_not_cycles():
    system = assemble(load(ring(), {"cycling.leads": "6 steps", "cycling.missing": "fail"}))
    prepare_cycling(system, 1, 1)
    named = {text.partition(" has no effect")[0] for text in system.warnings}
    assert named == {"cycles", "cycling.missing"}


@pytest.mark.parametrize("preset", PRESETS)
def test_a_preset_draws_no_warning(preset):
    assert reviewed(preset).warnings == reviewed(preset, {"filter.name": "enkf"}).warnings == []


def test_a_preset_takes_a_file_without_a_warning(folder):
    (folder / "y.csv").write_text("time,x,value\n0.1,0,1\n")
    overrides = {"observations.file": "y.csv", "cycles": 1}
    assert reviewed("lorenz96-ewpf", overrides).warnings == []
    assert len(reviewed("lorenz96-ewpf", overrides | {"observations.every": 5}).warnings) == 1
