import pytest

import hpcda
from tests import states

pytestmark = pytest.mark.mpi(min_size=3)


@pytest.mark.parametrize(
    ("case", "name", "length"),
    [
        (states.ocean, "ewpf", "3000 km"),
        (states.mesh, "iewpf", 1.5),
        (states.curvilinear, "optimal", 1.5),
    ],
)
def test_steered_noise_gives_the_same_bits_on_any_rank_count(case, name, length, world, groups):
    from mpi4py import MPI

    noise = {"variance": 1e-6, "correlation": "soar", "length": length}
    experiment = case(name, 4) | {"noise": noise}
    expected = hpcda.run(experiment, comm=MPI.COMM_SELF).summary["ensemble_digest"]
    for comm in groups:
        assert hpcda.run(experiment, comm=comm).summary["ensemble_digest"] == expected
