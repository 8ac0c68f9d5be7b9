"""Equal bits on templates, with more ranks than members and tiles that hold nothing."""

import numpy as np
import pytest
from mpi4py import MPI

import hpcda
from hpcda.filters import FILTERS
from tests.cases import science
from tests.mpi.test_equal_bits import outcome
from tests.states import Ocean, curvilinear, mesh, ocean

pytestmark = pytest.mark.mpi(min_size=3)

TAPERED = ("letkf", "hybrid", "block-pf", "local-pf", "local-transport", "enkf", "rhf")
NOISE = {"noise": {"variance": 1e-6}}


class Pond(Ocean):
    """All land but two columns, so that some tiles are all land."""

    def __init__(self):
        super().__init__()
        wet = np.zeros((7, 12), bool)
        wet[2, [0, 10]] = True
        self.template = self.template.copy(
            data={n: np.where(wet, v, np.nan) for n, v in self.template.items()}
        )


def alike(experiment, world, groups, folder):
    """On one rank, on each group of ranks, and resumed on all after a start on two.

    Returns the resumed run and, on rank 0, the one-rank run; or None if the filter is refused.
    """
    expected = None
    if world.rank == 0:
        try:
            expected = hpcda.run(experiment, comm=MPI.COMM_SELF)
        except hpcda.InputError as error:
            assert experiment["filter"]["name"] in str(error)
    summary = world.bcast(None if expected is None else outcome(expected))
    if summary is None:
        return None
    for comm in groups:
        assert outcome(hpcda.run(experiment, comm=comm)) == summary
    if world.rank < 2:
        hpcda.run(experiment, folder, groups[1], overrides={"cycles": 1})
    world.Barrier()
    resumed = hpcda.run(experiment, folder, world, resume=True)
    assert outcome(resumed) == summary
    return resumed, expected


def mostly_slow(names, quick):
    """CI runs them all, on seven ranks and on three."""
    return [pytest.param(name, marks=[pytest.mark.slow] * (name not in quick)) for name in names]


@pytest.mark.parametrize("name", mostly_slow(FILTERS, ("letkf", "hybrid", "ewpf")))
def test_every_filter_on_an_ocean(name, world, groups, shared_path):
    options = {"radius": "3000 km"} if name in TAPERED else {}
    runs = alike(ocean(name, members=4, **options) | NOISE, world, groups, shared_path)
    assert runs or name not in TAPERED


VARIANTS = {
    "a pond": ocean("hybrid", 4, radius="3000 km") | {"model": {"name": Pond}},
    "a pond, in turn": ocean("rhf", 4, radius="3000 km") | {"model": {"name": Pond}},
    "levels": ocean("letkf", 4, radius="3000 km", vertical_radius=60),
    "coarse": ocean("hybrid", 4, radius="4000 km", coarsen=2),
    "coarse levels": ocean("letkf", 4, radius="4000 km", vertical_radius=60, coarsen=2),
    "coarse mesh": mesh("letkf", 4) | {"filter": {"name": "letkf", "radius": 2, "coarsen": 2}},
    "grid points": ocean("local-pf", 4, radius=1.2),
    "curvilinear": curvilinear("hybrid", 4, radius="200 km")
    | {"observations": {"every": 1, "stations": 25, "error_std": 0.1, "outlier": 1.0}},
    "mesh": mesh("letkf", 4)
    | {
        "noise": {"variance": 1e-5, "correlation": "soar", "length": "2000 km"},
        "precision": "float32",
    },
}


@pytest.mark.parametrize("variant", mostly_slow(VARIANTS, ("a pond",)))
def test_every_stored_number(variant, world, groups, shared_path):
    experiment = VARIANTS[variant] | {"output": {"ensemble": True, "observations": True}}
    resumed, expected = alike(experiment, world, groups, shared_path)
    if world.rank == 0:
        assert science(resumed).identical(science(expected))
