"""The closed basin of examples/basin, which PETSc divides among a member's ranks."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import hpcda

pytestmark = [pytest.mark.mpi, pytest.mark.petsc]

EXAMPLE = Path(__file__).parents[2] / "examples" / "basin"


@pytest.fixture(autouse=True)
def basin():
    pytest.importorskip("petsc4py")
    return runpy.run_path(str(EXAMPLE / "basin.py"))["Basin"]


def test_multigrid_solves_in_a_few_iterations_at_any_size(basin, world):
    for size in (17, 129):
        model = basin(world, size)
        y, x = np.mgrid[model.owned] / (size - 1)
        assert world.allreduce(x.size) == size**2
        # Five-point differences are exact for a cubic in each direction.
        f, g = x - x**3, y * (1 - y)
        found = model.streamfunction(-6 * x * g - 2 * f)
        np.testing.assert_allclose(found, f * g, atol=1e-10)
        assert model.solver.getIterationNumber() <= 10


def test_a_twin_on_two_ranks_agrees_with_one_and_beats_a_free_run(world):
    small = {"model.size": 17, "model.dt": 0.1, "model.spin_up": 20, "ensemble.size": 6}
    short = small | {"cycles": 4, "burn_in": 1, "observations.every": 2, "noise.length": 2}
    alone = short | {"ensemble.ranks_per_member": 1}

    def run(overrides):
        return hpcda.run(EXAMPLE / "experiment.toml", overrides=overrides, comm=comm).summary

    # Two ranks share each member, while each other rank makes the undivided runs.
    comm = world.Split(max(world.rank, 1))
    mine = (
        [run(short)] if world.rank < 2 else [run(alone), run(alone | {"filter": {"name": "none"}})]
    )
    comm.Free()
    (divided,), _, (whole, free), *_ = world.allgather(mine)
    assert divided["ranks"] == 2
    for score in ("rmse", "spread"):
        assert divided[score] == pytest.approx(whole[score], rel=1e-7)
    assert divided["rmse"] < 0.5 * free["rmse"]
