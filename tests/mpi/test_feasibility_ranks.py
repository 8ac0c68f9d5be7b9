import numpy as np
import pytest

import hpcda
from hpcda import feasibility
from tests.cases import ring, vortices

pytestmark = pytest.mark.mpi(min_size=3)


def alone(world, *arguments, **options):
    from mpi4py import MPI

    report = feasibility(*arguments, MPI.COMM_SELF, **options) if world.rank == 0 else None
    return world.bcast(report)


@pytest.mark.parametrize(
    ("experiment", "noise"), [(ring(members=9), "mean"), (vortices(members=6), "paired")]
)
def test_a_cycled_report_is_the_same_on_any_rank_count(experiment, noise, world, groups):
    expected = alone(world, experiment, noise=noise)
    for comm in groups:
        assert feasibility(experiment, comm, noise=noise) == expected


def test_a_file_gives_the_same_report_and_the_same_refusal_on_all_ranks(world, shared_path):
    members, path = np.random.default_rng(1).normal(size=(6, 16, 16)), shared_path / "members.npy"
    if world.rank == 0:
        np.save(path, members)
        members[-1, 0, 0] = np.nan  # which only the last rank reads
        np.save(shared_path / "holed.npy", members)
    world.Barrier()
    assert feasibility(vortices(), world, ensemble=path) == alone(world, vortices(), ensemble=path)
    with pytest.raises(hpcda.InputError, match="missing or infinite"):
        feasibility(vortices(), world, ensemble=shared_path / "holed.npy")
