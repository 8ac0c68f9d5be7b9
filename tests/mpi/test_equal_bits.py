"""On five ranks this compares 1, 2, 3 and 5. A filter joins by being registered."""

import numpy as np
import pytest

import hpcda
from hpcda.filters import FILTERS
from tests.cases import ring, science, vortices

pytestmark = pytest.mark.mpi(min_size=3)


def outcome(result):
    """Everything that must not depend on the ranks, read without the cost of xarray."""
    machine = ("ranks", "cores", "seconds", "costs", "peak_memory_mb")
    return {key: value for key, value in result.summary.items() if key not in machine}


def alone(experiment, world):
    """The one-rank answer, worked out once."""
    from mpi4py import MPI

    result = outcome(hpcda.run(experiment, comm=MPI.COMM_SELF)) if world.rank == 0 else None
    return world.bcast(result)


@pytest.mark.parametrize("name", FILTERS)
def test_every_filter_on_any_rank_count_and_across_a_restart(name, world, groups, shared_path):
    # Seven members divide by no rank count here, and four leave a rank with none.
    for experiment in (vortices(name, members=4), ring(name, members=7)):
        expected = alone(experiment, world)
        for comm in groups:
            assert outcome(hpcda.run(experiment, comm=comm)) == expected

    if world.rank < 2:  # the ring again, with a restart
        hpcda.run(experiment, shared_path, groups[1], overrides={"cycles": 2})
    world.Barrier()
    assert outcome(hpcda.run(experiment, shared_path, world, resume=True)) == expected


VARIANTS = {
    "jitter by covariance": ring(members=31, jitter=0.8, resample_below=1.0),
    "jitter by anomalies": ring(members=6, jitter=0.8, resample_below=1.0),
    "one particle": ring(members=1),
    "float32": vortices("ewpf") | {"precision": "float32"},
    "parameter": ring("letkf")
    | {"parameters": {"forcing": {"start": 6, "std": 1, "min_std": 0.5}}},
    "stations": vortices("ewpf", pull="gain")
    | {"observations": {"every": 3, "stations": 40, "error_std": 0.2, "outlier": 2}},
    "scalar": ring(members=1001) | {"model": {"name": "linear", "matrix": 0.9}},
    "heavy tails": ring()
    | {"observations": {"error_std": 1, "errors": "student-t", "operator": "log-abs"}},
    **{
        scheme: ring(members=11, resampler=scheme, resample_below=1.0)
        for scheme in ("stratified", "residual", "multinomial", "metropolis")
    },
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_options_keep_the_bits(variant, world, groups):
    expected = alone(VARIANTS[variant], world)
    for comm in groups:
        assert outcome(hpcda.run(VARIANTS[variant], comm=comm)) == expected


def test_every_stored_number_survives_ranks_and_restarts(world, groups, shared_path):
    from mpi4py import MPI

    experiment = ring(members=7, resample_below=0.9, jitter=0.5) | {
        "cycles": 6,
        "smoother": {"lag": 2},
        "parameters": {"forcing": {"std": 0.5, "drift": 0.1}},
        "output": {"ensemble": True, "observations": True},
    }
    hpcda.run(experiment, shared_path, world, overrides={"cycles": 3})
    if world.rank >= 2:
        resumed = science(hpcda.run(experiment, shared_path, groups[1], resume=True))
        unbroken = science(hpcda.run(experiment, comm=MPI.COMM_SELF))
        assert np.isfinite(resumed.ensemble).all() and resumed.identical(unbroken)
