"""Equal bits with kinds, `observe`, ready-made H(x) and windows."""

import numpy as np
import pytest

import hpcda
from hpcda.files.results import load_results
from tests import kinds
from tests.cases import diverging, science
from tests.mpi.test_real_states import alike, mostly_slow

pytestmark = pytest.mark.mpi(min_size=3)

STORED = {"output": {"ensemble": True, "observations": True}}


def assert_alike(experiment, world, groups, folder):
    resumed, expected = alike(experiment | STORED, world, groups, folder / "out")
    if world.rank == 0:
        assert science(resumed).identical(science(expected))


@pytest.mark.parametrize("name", mostly_slow(("letkf", "local-pf", "enkf"), ("letkf",)))
def test_a_twin_on_an_ocean(name, world, groups, shared_path):
    assert_alike(kinds.ocean_twin(name, window="2 steps"), world, groups, shared_path)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hybrid", "etkf", "sir", "auxiliary"])
def test_a_file_with_further_columns(name, world, groups, shared_path):
    if world.rank == 0:
        kinds.radar_rows(range(1, 5)).to_csv(shared_path / "y.csv", index=False)
    world.Barrier()
    window = {} if name == "auxiliary" else {"window": "2 steps"}
    assert_alike(kinds.radar(shared_path / "y.csv", name, **window), world, groups, shared_path)


@pytest.mark.slow
def test_ready_made_values_in_some_rows(world, groups, shared_path):
    if world.rank == 0:
        rows = kinds.radar_rows(range(1, 5))
        for member in range(1, 8):
            rows[f"hx_{member}"] = np.cos(member * rows.x).where(rows.x < 5)
        rows.to_csv(shared_path / "y.csv", index=False)
    world.Barrier()
    experiment = kinds.radar(shared_path / "y.csv", "letkf", window="2 steps")
    experiment["observations"]["ready_made"] = True
    assert_alike(experiment, world, groups, shared_path)


@pytest.mark.slow
@pytest.mark.parametrize("by_kind", [{}, {"state": {"observe": kinds.finicky}}])
def test_a_member_that_fails_within_a_window(by_kind, world, groups, shared_path):
    experiment = world.bcast(diverging(shared_path, "letkf", True) if world.rank == 0 else None)
    experiment["filter"]["window"], experiment["observations"]["by_kind"] = "4 steps", by_kind
    assert_alike(experiment, world, groups, shared_path)


def test_an_observe_that_fails_on_one_rank_keeps_the_finished_cycles(world, shared_path):
    def fragile(at, rows):
        if ((rows["time"] == 2) & (rows["x"] == 11)).any():
            raise ValueError("beyond the table")
        return at("u")

    if world.rank == 0:
        (shared_path / "y.csv").write_text("time,kind,x,value\n1,a,0,1\n2,a,0,1\n2,a,11,1\n")
    world.Barrier()
    experiment = kinds.radar(shared_path / "y.csv", "letkf")
    experiment["observations"]["by_kind"] = {"a": {"observe": fragile}}
    with pytest.raises(hpcda.InputError, match=r"a\.observe failed: ValueError: beyond the table"):
        hpcda.run(experiment, shared_path / "out", world)
    if world.rank == 0:
        assert load_results(shared_path / "out" / "results.nc").sizes["time"] == 1
