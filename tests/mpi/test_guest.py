"""hpcda inside another MPI program, and with a model that fails or uses MPI itself."""

import numpy as np
import pytest
from mpi4py import MPI

import hpcda
from tests.cases import diverging, ring, science

pytestmark = pytest.mark.mpi(min_size=3)


@pytest.mark.slow
@pytest.mark.parametrize("call", ["run", "cycle", "sweep", "feasibility"])
def test_the_callers_messages_are_left_alone(call, world, shared_path):
    ahead, behind = (world.rank + 1) % world.size, (world.rank - 1) % world.size
    mine = np.full(50, float(world.rank))
    sent = world.Isend(mine, ahead, tag=0)
    words = {"run": (), "cycle": (shared_path, 0.12), "sweep": ({},), "feasibility": ()}[call]
    getattr(hpcda, call)(ring("letkf"), *words, comm=world)
    received = np.empty(50)
    world.Recv(received, behind)
    sent.Wait()
    assert (received == behind).all() and not world.Iprobe()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sir", "ewpf", "hybrid"])
@pytest.mark.parametrize(("far", "limit"), [(99.0, 50.0), (1e9, 1e99)], ids=["raises", "wild"])
def test_a_failed_member_is_replaced_alike_on_any_ranks(name, far, limit, world, shared_path):
    experiment = world.bcast(diverging(shared_path, name, True, far) if world.rank == 0 else None)
    alone, shared = (
        hpcda.run(experiment, comm=comm, overrides={"model.limit": limit})
        for comm in (MPI.COMM_SELF, world)
    )
    assert shared.summary["members_replaced"] == 1 and science(shared).identical(science(alone))


def test_a_model_that_shares_its_step_among_the_ranks_is_refused(world):
    class Decomposed(hpcda.Model):
        shape, dt = (8,), 1.0

        def step(self, states, time):
            mine = np.arange(8) % world.size == world.rank
            for state in states:
                world.Allreduce(np.where(mine, 0.5 * (np.roll(state, 1) + state), 0), state)

    experiment = ring("letkf") | {"model": {"name": Decomposed}, "ensemble": {"start": 0.0}}
    with pytest.raises(hpcda.InputError, match=r"members of different ranks.* by [\d.]+ of"):
        hpcda.run(experiment, comm=world)
