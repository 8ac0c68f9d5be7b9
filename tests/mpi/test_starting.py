"""Members' files on several ranks, some of which have no member."""

import pytest
from mpi4py import MPI

import hpcda
from tests.mpi.test_equal_bits import outcome
from tests.states import Ocean, ocean

pytestmark = pytest.mark.mpi(min_size=3)


def test_files_give_the_same_bits_and_the_same_refusal_on_all_ranks(world, groups, shared_path):
    template = Ocean().template
    if world.rank == 0:
        for number in range(2):
            (template + number).to_netcdf(shared_path / f"mem{number}.nc")
        template.where(template.lat < 70).to_netcdf(shared_path / "frozen.nc")
    world.Barrier()
    experiment = ocean() | {"ensemble": {"files": shared_path / "mem*.nc"}}
    expected = outcome(hpcda.run(experiment, comm=MPI.COMM_SELF))
    for comm in groups:
        assert outcome(hpcda.run(experiment, comm=comm)) == expected
    files = [shared_path / "mem0.nc", shared_path / "frozen.nc"]  # which only one rank reads
    with pytest.raises(hpcda.InputError, match=r"frozen\.nc, variable 'temp' has 26 missing"):
        hpcda.run(experiment, comm=world, overrides={"ensemble.files": files})
