import pytest

import hpcda
from hpcda.settings.loading import load
from tests.executables import SHORT, built, require_compiler

pytestmark = [pytest.mark.mpi(min_size=3), pytest.mark.slow]


@pytest.mark.parametrize("filter_", [{}, {"filter": {"name": "sir", "resample_below": 1}}])
def test_an_executable_gives_the_same_bits_on_any_ranks(world, groups, shared_path, filter_):
    require_compiler()
    if world.rank == 0:
        built(shared_path)
    world.Barrier()
    experiment = load(shared_path / "experiment.toml", SHORT | filter_)
    digests = [hpcda.run(experiment, comm=comm).summary["ensemble_digest"] for comm in groups]
    assert len(set(world.allreduce(digests))) == 1
