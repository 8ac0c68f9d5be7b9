import numpy as np
import pytest

import hpcda
from hpcda.models.base import grid_of

LAT, REGION, ROUND = np.linspace(30, 50, 11), np.linspace(-10, 14, 13), np.arange(0, 360, 30)


def model_of(coordinates, **attributes):
    attributes |= {"shape": tuple(map(len, coordinates.values())), "coordinates": coordinates}
    return type("Still", (hpcda.Model,), {"dt": 1.0, "step": lambda *_: None} | attributes)


@pytest.mark.parametrize(
    ("coordinates", "said", "wraps"),
    [
        ({"lat": LAT, "lon": REGION}, {}, (False, False)),
        ({"Latitude": LAT, "longitude": ROUND}, {}, (False, True)),
        ({"lon": np.roll(ROUND, 3)[::-1]}, {}, (True,)),
        ({"lon": np.radians(ROUND)}, {"coordinate_units": {"lon": "radians"}}, (True,)),
        ({"lat": LAT, "lon": REGION}, {"periodic": True}, (False, True)),
        ({"lat": LAT, "lon": ROUND}, {"periodic": False}, (False, False)),
        ({"eta": LAT, "lat": LAT, "lon": ROUND}, {}, (False, False, True)),
        ({"depth": LAT, "x": LAT}, {}, (False, True)),
        (dict.fromkeys("zyx", LAT), {}, (True, True, True)),
    ],
)
def test_which_axes_wrap(coordinates, said, wraps):
    kind = model_of(coordinates, **said)
    instance = model_of(coordinates)()
    vars(instance).update(said)
    assert {grid_of(m).periodic for m in (kind(), type("Child", (kind,), {})(), instance)} == {
        wraps
    }


def test_a_slip_in_a_coordinate_s_name_is_refused():
    with pytest.raises(hpcda.InputError, match="Did you mean 'depth'"):
        grid_of(model_of({"depth": LAT}, coordinate_units={"dept": "m"})())


@pytest.mark.slow
def test_an_observation_at_a_region_s_corner_leaves_the_far_edges_alone(tmp_path):
    start = np.random.default_rng(0).normal(size=(20, 11, 13))
    np.save(tmp_path / "start.npy", start)
    (tmp_path / "a").write_text("time,lon,lat,value\n1,14,50,3\n")
    experiment = {
        "model": {"name": model_of({"lat": LAT, "lon": REGION}, stationary=True)},
        "ensemble": {"size": 20, "start": str(tmp_path / "start.npy")},
        "observations": {"file": str(tmp_path / "a"), "error_std": 0.5},
        "filter": {"name": "letkf", "radius": 2},
    }
    change = np.abs(hpcda.run(experiment).to_xarray().analysis_mean.values[0] - start.mean(0))
    assert change[-1, -1] > 1 and change[0].max() < 1e-12 and change[:, 0].max() < 1e-12
