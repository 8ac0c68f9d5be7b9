import pytest
import xarray

import hpcda
from hpcda.files import ensembles
from hpcda.operations.cycling import cycle
from tests.cases import ring, science

pytestmark = pytest.mark.mpi(min_size=3)


def test_cycling_gives_the_same_files_on_any_ranks(world, groups, shared_path, monkeypatch):
    from mpi4py import MPI

    monkeypatch.setattr(ensembles, "_BATCH", 3 * 13)
    experiment = ring(members=4, resample_below=0.6) | {"cycling": {"leads": [0.06]}}
    experiment["observations"]["file"] = str(shared_path / "{window}.csv")
    if world.rank == 0:
        for window in (1, 3):
            rows = "".join(f"{0.06 * window - 0.02 * i:.2f},{i},2\n" for i in range(3))
            (shared_path / f"{window}.csv").write_text("time,index,value\n" + rows)
    world.Barrier()
    if world.rank < 2:
        cycle(experiment, shared_path / "split", 0.06, groups[1])
    elif world.rank == 2:
        whole = cycle(experiment, shared_path / "whole", 0.18, MPI.COMM_SELF)
    world.Barrier()
    split = cycle(experiment, shared_path / "split", 0.18, world)
    if world.rank == 2:
        assert science(split).identical(science(whole))
        assert split.summary["cycling"] == whole.summary["cycling"]
        for name in ("analyses/step000000009.nc", "forecasts/step000000009+3steps.nc"):
            one, other = (
                xarray.load_dataset(shared_path / run / name, engine="h5netcdf")
                for run in ("split", "whole")
            )
            assert one.identical(other)


def test_a_product_that_cannot_be_written_fails_on_every_rank(world, shared_path):
    if world.rank == 0:
        (shared_path / "analyses").touch()
    world.Barrier()
    with pytest.raises(hpcda.RunError, match="cannot write"):
        cycle(ring(), shared_path, 0.06, world)
