import numpy as np
import pytest
import xarray

from hpcda.errors import InputError
from hpcda.experiment.assembly import build_model
from hpcda.models.channel import Channel, Helmholtz
from hpcda.settings.loading import load
from tests.cases import ring


def start(model):
    return model.initial(np.zeros((1, *model.shape)))


def stepped(model, states, steps):
    states = states.copy()
    for _ in range(steps):
        model.step(states, 0.0)
    return states


@pytest.mark.parametrize("shape", [(5, 7), (19, 120)])
def test_helmholtz_inverts_the_five_point_operator(shape):
    x = np.pad(np.random.default_rng(0).standard_normal((shape[0] - 2, shape[1])), ((1, 1), (0, 0)))
    along = (np.roll(x, 1, 1) + np.roll(x, -1, 1) - 2 * x) / 2**2
    source = np.diff(x, 2, axis=0) / 3**2 + (along - x / 7**2)[1:-1]
    np.testing.assert_allclose(Helmholtz(shape, 2, 3, 7).solve(source), x[1:-1], atol=1e-12)


@pytest.mark.parametrize(("south", "north"), [(21, 75), (-75, -21)])
@pytest.mark.parametrize("wind", [0, 25])
def test_a_rossby_wave_travels_at_its_phase_speed(south, north, wind):
    model, centre = Channel(south=south, north=north), np.radians((south + north) / 2)
    y = 6.371e6 * np.radians(model.coordinates["lat"] - south)[:, None]
    lon = np.radians(model.coordinates["lon"])
    k, m = 4 / (6.371e6 * np.cos(centre)), np.pi / y.max()
    beta, f = 2 * 7.292e-5 * np.cos(centre) / 6.371e6, 2 * 7.292e-5 * np.sin(centre)
    speed = (wind * (k**2 + m**2) - beta) / (k**2 + m**2 + 800e3**-2)
    mean = 5500 - f * wind * y / 9.80665
    wave = stepped(model, (mean + 20 * np.sin(m * y) * np.cos(4 * lon))[None], 96)[0] - mean
    amplitude = 2 * np.mean(wave[9] * np.exp(4j * lon))
    assert np.angle(amplitude) / (k * 96 * 1800) == pytest.approx(speed, abs=0.15)
    assert abs(amplitude) == pytest.approx(20, rel=0.02)


def test_era5_forecasts_beat_persistence_by_a_fifth_and_stay_bounded(data):
    file = data / "era5_z500_members.nc"
    model, later = Channel(file), [start(Channel(file, index=(n, 0))) for n in (1, 2, 3)]
    lat = model.coordinates["lat"]
    weights = np.cos(np.radians(lat)) * ((lat >= 30) & (lat <= 69))

    def error(a, b):
        return np.sqrt(np.average(np.mean((a - b)[0] ** 2, axis=1), weights=weights))

    state = first = start(model)
    for truth, persistence in zip(later, (56, 90, 114), strict=True):
        state = stepped(model, state, 24)
        print(f"forecast {error(state, truth):.0f} m, persistence {error(first, truth):.0f} m")
        assert error(first, truth) == pytest.approx(persistence, abs=1)
        assert error(state, truth) < 0.8 * error(first, truth)
    state = stepped(model, state, 20 * 48)
    assert np.array_equal(state[0, [0, -1]], first[0, [0, -1]])
    assert 4500 < state.min() < state.max() < 6300


@pytest.fixture
def heights():
    model = Channel()
    return xarray.DataArray(start(model)[0], model.coordinates, name="z", attrs={"units": "m"})


def saved(array, folder):
    array.to_netcdf(folder / "z.nc", engine="h5netcdf")
    return folder / "z.nc"


def test_other_layouts_and_units_give_the_same_heights(heights, tmp_path):
    closed = xarray.concat([heights, heights[:, :1].assign_coords(lon=[360.0])], "lon")
    other = xarray.concat([0 * closed, 9.80665 * closed], "time").assign_attrs(units="m**2 s**-2")
    other = other[:, ::-1].rename(lat="latitude").transpose("lon", "time", "latitude")
    model = Channel(saved(other, tmp_path), index=(1,))
    np.testing.assert_allclose(start(model)[0], heights)
    assert np.array_equal(model.coordinates["lat"], heights.lat)


@pytest.mark.parametrize(
    ("spoil", "keys", "words"),
    [
        (lambda z: z.assign_attrs(units="K"), {}, "units 'K'"),
        (lambda z: z.where(z.lon != 9), {}, "19 missing"),
        (lambda z: z[:, :60], {}, "whole globe"),
        (lambda z: z.drop_sel(lat=30), {}, "evenly spaced"),
        (lambda z: z.rename(lat="y"), {}, "lat and lon"),
        (lambda z: z, {"north": 25}, "it has 2"),
        (lambda z: z, {"south": -10}, "equator"),
        (lambda z: z, {"variable": "zz"}, "Did you mean 'z'"),
        (lambda z: z, {"index": (1,)}, "model.index"),
        (lambda z: z, {"file": __file__}, "cannot be read"),
        (lambda z: z, {"file": "absent.nc"}, "no file"),
    ],
)
def test_bad_files_and_keys_are_refused(heights, tmp_path, spoil, keys, words):
    with pytest.raises(InputError, match=words):
        Channel(**{"file": saved(spoil(heights), tmp_path), **keys})


def test_a_dataset_stands_in_for_the_file(heights, tmp_path):
    path = saved(heights, tmp_path)
    experiment = load(ring() | {"model": {"name": "channel", "file": xarray.load_dataset(path)}})
    model, table = build_model(experiment.settings, tmp_path)
    np.testing.assert_array_equal(start(model), start(Channel(path)))
    assert table["file"].startswith("<Dataset of lat")
