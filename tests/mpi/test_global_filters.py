"""The global filters' other paths keep their bits too."""

import pytest

import hpcda
from tests.cases import ring, vortices
from tests.mpi.test_equal_bits import alone, outcome

pytestmark = pytest.mark.mpi(min_size=3)

SCATTERED = {
    "observations": {
        "every": 2,
        "stations": 60,
        "error_std": 0.2,
        "correlation": "soar",
        "length": 1,
    }
}
PARAMETER = {"parameters": {"forcing": {"std": 0.5}}}
VARIANTS = {
    "enkf point by point": ring("enkf", 4)
    | {
        "model": {"name": "lorenz96", "size": 1001},
        "observations": {"stations": 300, "error_std": 1},
    },
    "enkf with a parameter": ring("enkf", 15) | PARAMETER,
    "rhf with a parameter": ring("rhf")
    | PARAMETER
    | {"observations": {"stations": 9, "error_std": 1}},
    "implicit without a particle": ring("implicit", 4) | PARAMETER,
    "window": ring("optimal", 4, span="window"),
    "first stage": ring("auxiliary", first_stage={"dt": 0.03}),
    "perturbed": ring("genetic", 4, kernel="genetic", perturbation=0.2),
    "scipy": vortices("iewpf") | SCATTERED | {"solver": {"route": "scipy"}},
    "petsc": vortices("iewpf") | SCATTERED | {"solver": {"route": "petsc"}},
}


@pytest.mark.parametrize(
    "variant",
    [pytest.param(name, marks=[pytest.mark.petsc] * (name == "petsc")) for name in VARIANTS],
)
def test_other_paths_keep_the_bits(variant, world, groups):
    if variant == "petsc":
        pytest.importorskip("petsc4py")
    expected = alone(VARIANTS[variant], world)
    for comm in groups:
        assert outcome(hpcda.run(VARIANTS[variant], comm=comm)) == expected
