import numpy as np
import pytest

import hpcda
from hpcda import feasibility
from hpcda.experiment import sources
from tests import states
from tests.cases import ring, vortices

pytestmark = pytest.mark.mpi(min_size=3)

SMOOTH = {"variance": 1e-6, "correlation": "soar", "length": "3000 km"}


def alone(world, *arguments, **options):
    from mpi4py import MPI

    report = feasibility(*arguments, MPI.COMM_SELF, **options) if world.rank == 0 else None
    return world.bcast(report)


@pytest.mark.parametrize(
    ("experiment", "noise"),
    [
        (ring(members=9), "mean"),
        (vortices(members=6), "paired"),
        (states.ocean("letkf", 6, radius="3000 km") | {"noise": SMOOTH}, "paired"),
    ],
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


@pytest.mark.parametrize("stored", [False, True])
def test_observation_files_are_parsed_once_in_a_job(stored, world, shared_path, monkeypatch):
    table, members = shared_path / "observations.csv", shared_path / "members.npy"
    if world.rank == 0:
        table.write_text("time,x,value\n1,0,0.5\n2,2,0.1\n3,1,0.2\n")
        np.save(members, np.random.default_rng(1).normal(size=(8, 3)))
    world.Barrier()
    read, calls = sources._read, []
    monkeypatch.setattr(sources, "_read", lambda system: calls.append(1) or read(system))
    experiment = {
        "model": {"name": "linear", "size": 3},
        "ensemble": {"size": 8, "start": 0.0},
        "observations": {"file": str(table), "error_std": 1.0},
        "filter": {"name": "sir"},
    }
    report = feasibility(experiment, world, ensemble=members if stored else None)
    assert report["observations"] == 1
    assert world.allreduce(len(calls)) == 1
