"""The filters that are tied to one model, and parameters that cross ranks."""

import numpy as np
import pytest

import hpcda
from tests.experiment.test_parameters import Drift, drift
from tests.mpi.test_equal_bits import outcome

pytestmark = pytest.mark.mpi(min_size=3)


@pytest.mark.parametrize("members", [4, 23])
@pytest.mark.parametrize(
    ("preset", "cycles", "changes"),
    [
        ("burgers-nested", 4, {}),
        ("turbulence-pointwise", 16, {}),
        ("turbulence-pointwise", 16, {"filter.mean_field": True}),
    ],
)
def test_any_rank_count_and_a_restart(preset, cycles, changes, members, world, groups, shared_path):
    from mpi4py import MPI

    def run(comm, out=None, cycles=cycles, **options):
        overrides = {"cycles": cycles, "ensemble.size": members} | changes
        return outcome(hpcda.run(preset, out, comm, overrides=overrides, **options))

    expected = world.bcast(run(MPI.COMM_SELF) if world.rank == 0 else None)
    for comm in groups:
        assert run(comm) == expected
    if world.rank < 2:
        run(groups[1], shared_path, cycles // 2)
    world.Barrier()
    assert run(world, shared_path, resume=True) == expected


def test_a_parameter_migrates_with_its_particle(world):
    results = hpcda.run(drift(Drift), comm=world).to_xarray()
    assert results.particles_migrated[:-1].sum() > 0
    # Each particle has x = speed × time only if it kept its own speed.
    for statistic in ("mean", "spread"):
        speed = results[f"analysis_{statistic}"].values[:, 0] / results.time.values
        assert np.allclose(speed, results[f"parameter_{statistic}"].values[:, 0])
