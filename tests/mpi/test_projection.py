import pytest

import hpcda
from hpcda.settings.loading import load
from hpcda.studies.scaling.projection import Network, project
from hpcda.studies.scaling.schedule import Schedule
from hpcda.studies.scaling.trace import record
from tests.cases import vortices

pytestmark = pytest.mark.mpi(min_size=2)


@pytest.mark.parametrize(
    ("name", "options", "observed"),
    [
        ("sir", {}, {}),
        ("ewpf", {}, {}),
        ("letkf", {"radius": 1.0}, {"outlier": 30}),
        ("enkf", {"radius": 1.0}, {}),
    ],
)
def test_the_projections_traffic_is_the_real_traffic(name, options, observed, world):
    experiment = vortices(name, members=11, **options) | {"cycles": 4}
    experiment["observations"] |= observed
    results = hpcda.run(experiment).to_xarray().isel(time=slice(1, None))
    if world.rank == 0:
        projected = project(Schedule(record(load(experiment)), world.size), Network())
        assert options or results.particles_migrated.sum() > 0
        for key in ("bytes_sent", "messages_sent"):
            assert projected[key] == pytest.approx(float(results[key].mean()), rel=0.01)
