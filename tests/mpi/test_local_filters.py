"""Equal bits where a rank sees only some of the observations, or holds no points at all."""

import pytest

import hpcda
from tests.cases import ring, vortices
from tests.mpi.test_equal_bits import alone, outcome

pytestmark = pytest.mark.mpi(min_size=3)


def wide(name, stations=70, operator="identity", **options):
    return ring(name, members=9, radius=1.5, **options) | {
        "model": {"name": "lorenz96", "size": 90},
        "observations": {"every": 2, "stations": stations, "error_std": 0.7, "operator": operator},
    }


def scalar(name):
    return ring(name) | {"model": {"name": "linear", "matrix": 0.9}}


VARIANTS = {
    "one station": wide("hybrid", 1, "abs"),
    "quadrature": wide("hybrid", operator="log-abs"),
    "single precision": wide("letkf", rotate=True) | {"precision": "float32"},
    "smoothed tiles": wide("block-pf", block=4, smoothing=0.5),
    "untapered tiles": vortices("block-pf", block=3, tapered=False),
    "coarse": wide("letkf", 9, coarsen=3),
    "coarse, by weights": wide("hybrid", operator="log-abs", coarsen=2),
    "serial merges": wide("local-pf"),
    "joint transport": wide("local-transport", pointwise=False),
    "transform matrix": ring("etkf", inflation=1.1, rotate=True),
    "grouped observations": ring("etkf")
    | {"observations": {"every": 1, "stations": 2100, "error_std": 3}},
    **{f"scalar {name}": scalar(name) for name in ("etkf", "hybrid", "block-pf", "local-pf")},
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_ranks_leave_no_trace(variant, world):
    assert outcome(hpcda.run(VARIANTS[variant], comm=world)) == alone(VARIANTS[variant], world)


@pytest.mark.parametrize(
    "lag, noise", [(1, None), (1, {"variance": 0.01}), (3, {"variance": 0.01})]
)
def test_reruns_a_lag_and_a_learnt_radius_keep_the_bits_across_a_restart(
    lag, noise, world, groups, shared_path
):
    experiment = wide("hybrid") | {"parameters": {"forcing": {"std": 0.5}}, "noise": noise}
    experiment["observations"]["every"], experiment["filter"] = 8, {"name": "hybrid", "lag": lag}
    if world.rank < 2:
        hpcda.run(experiment, shared_path, groups[1], overrides={"cycles": 2})
    world.Barrier()
    resumed = hpcda.run(experiment, shared_path, world, resume=True)
    assert outcome(resumed) == alone(experiment, world)
    results = resumed.to_xarray()
    assert results.reruns[-1] > 0 and results.radius.max() < 45


@pytest.mark.parametrize("name", ["letkf", pytest.param("hybrid", marks=pytest.mark.slow)])
def test_nodes_remember_their_alarms_across_a_restart(name, world, groups, shared_path):
    experiment = wide(name, 20) | {"filter": {"name": name, "coarsen": 3}}
    experiment["observations"]["every"] = 8  # so seldom that track is lost
    if world.rank < 2:
        hpcda.run(experiment, shared_path, groups[1], overrides={"cycles": 2})
    world.Barrier()
    resumed = hpcda.run(experiment, shared_path, world, resume=True)
    assert outcome(resumed) == alone(experiment, world)


def test_a_learnt_bias_and_inflation_keep_the_bits_across_a_restart(world, groups, shared_path):
    experiment = wide("hybrid") | {"truth": {"forcing": 14}, "cycles": 24, "noise": None}
    if world.rank < 2:
        hpcda.run(experiment, shared_path, groups[1], overrides={"cycles": 20})
    world.Barrier()
    resumed = hpcda.run(experiment, shared_path, world, resume=True)
    assert outcome(resumed) == alone(experiment, world)
    results = resumed.to_xarray()
    assert results.biased_cells[19] > 0 and results.steady_inflation[19] > 1
