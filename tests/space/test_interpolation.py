import numpy as np
import pytest
from scipy.interpolate import LinearNDInterpolator, RegularGridInterpolator

from hpcda.numerics.grid import Grid
from hpcda.space.interpolation import reached, stencils
from hpcda.space.state import Space
from hpcda.space.surface import Surface
from hpcda.space.variable import Variable, Vertical


def space_on(east, north, sphere=True, present=None, levels=None):
    shape = np.broadcast_shapes(np.shape(east), np.shape(north))
    dims = ("j", "i")[-len(shape) :]
    surface = Surface(dims, shape, (False,) * len(shape), east, north, sphere, 1.0)
    vertical = None if levels is None else Vertical("depth", "k", np.array(levels, float), "m")
    if vertical:
        dims, shape = ("k", *dims), (len(levels), *shape)
    return Space.of([Variable("a", dims, shape, surface, vertical, present)])


def sampled(space, values, east, north, level=np.nan):
    """The interpolated values; NaN where the place is not reached."""
    places = np.stack(np.broadcast_arrays(east, north, level), axis=-1).reshape(-1, 3).astype(float)
    field, variable = np.zeros(len(places), np.int64), space.variables[0]
    cells, weights = stencils(space, places, field)
    assert ((cells >= 0) & (cells < space.state_size)).all() and (weights >= 0).all()
    member = variable.pack(np.broadcast_to(values, variable.shape)[None])[0]
    return np.where(reached(space, places, field), (member[cells] * weights).sum(axis=1), np.nan)


def smooth(lon, lat):
    lon, lat = np.radians(lon), np.radians(lat)
    return np.cos(lat) * np.cos(lon - 1) + 0.5 * np.sin(lat)


def anywhere(count, seed=0):
    rng = np.random.default_rng(seed)
    return rng.uniform(-180, 540, count), np.degrees(np.arcsin(rng.uniform(-1, 1, count)))


def displaced(rows=45, columns=120):
    """A globe whose poles are tilted by 20°, in single precision."""
    lat, lon = np.radians(
        np.meshgrid(np.linspace(-88, 88, rows), np.arange(columns) * 360 / columns, indexing="ij")
    )
    x, y, z, tilt = (
        np.cos(lat) * np.cos(lon),
        np.cos(lat) * np.sin(lon),
        np.sin(lat),
        np.radians(20),
    )
    x, z = x * np.cos(tilt) + z * np.sin(tilt), z * np.cos(tilt) - x * np.sin(tilt)
    return np.float32(np.degrees(np.arctan2(y, x)) % 360), np.float32(np.degrees(np.arcsin(z)))


def spiral(count=3000):
    steps = np.arange(count) + 0.5
    return steps * 137.50776405 % 360, np.degrees(np.arcsin(1 - 2 * steps / count))


def flattened():
    return tuple(a.ravel() for a in np.meshgrid(np.arange(0.0, 360, 5), np.arange(-87.5, 90, 5)))


def test_a_regular_grid_is_trilinear_with_falling_axes_and_over_the_seam():
    lon, lat, levels = np.arange(-180.0, 180, 30), np.linspace(90, -90, 7), [500, 100, 20, 5]
    values = np.random.default_rng(1).normal(size=(4, 7, 12))
    (east, north), depth = anywhere(300), np.linspace(5, 500, 300)
    closed = np.concatenate([values, values[..., :1]], axis=-1)
    plain = RegularGridInterpolator((levels, lat, np.append(lon, 180)), closed)
    expected = plain(np.stack([depth, north, (east + 180) % 360 - 180], axis=1))
    for places in ((lon[None], lat[:, None]), np.meshgrid(lon, lat)):
        found = sampled(space_on(*places, levels=levels), values, east, north, depth)
        np.testing.assert_allclose(found, expected, atol=1e-12)


def test_land_is_dropped_and_the_domain_ends_half_a_cell_out():
    space = space_on(np.arange(6.0), np.zeros(1), False, np.arange(6) > 2)
    found = sampled(space, np.arange(6.0), [2.6, 3.25, 2, 1.5, 5.4, 5.6], 0)
    np.testing.assert_array_equal(found, [3, 3.25, np.nan, np.nan, 5, np.nan])


def test_levels_reach_from_the_surface_to_the_floor():
    present = np.array([[1, 1], [1, 1], [0, 1]], bool)
    space = space_on(np.arange(2.0), np.zeros(1), False, present, levels=[5, 15, 35])
    values, depths = np.array([[1.0], [2], [4]]), [-1, 0, 10, 24, 26, 44, 46, np.nan]
    nan = np.nan
    np.testing.assert_allclose(sampled(space, values, 0, 0, depths), [nan, 1, 1.5, 2, *[nan] * 4])
    np.testing.assert_allclose(
        sampled(space, values, 1, 0, depths), [nan, 1, 1.5, 2.9, 3.1, 4, nan, nan]
    )


def test_a_place_beyond_the_last_row_is_interpolated_across_the_pole():
    lon, lat = np.arange(0.0, 360, 5), np.arange(-87.5, 90, 5)
    values = np.random.default_rng(2).normal(size=(36, 72))
    expected = [
        (values[0, 2] + values[0, 38]) / 2,
        0.75 * values[-1, [71, 0]].mean() + 0.25 * values[-1, [35, 36]].mean(),
    ]
    found = sampled(space_on(lon[None], lat[:, None]), values, [10, -2.5], [-90, 88.75])
    np.testing.assert_allclose(found, expected)
    grid = Grid((36, 72), (False, True), coordinates={"lat": lat, "lon": lon})
    cells, weights = stencils(grid, np.array([[-0.5, 2], [35.25, 71.5]]), np.zeros(2, int))
    np.testing.assert_allclose((values.ravel()[cells] * weights).sum(axis=1), expected)
    whole_step = Grid((35, 72), (False, True), coordinates={"lat": lat[1:] - 2.5, "lon": lon})
    cells, weights = stencils(whole_step, np.array([[-1.0, 2]]), np.zeros(1, int))
    assert cells[weights == 0.5].tolist() == [2, 38]
    ocean = space_on(lon[None], lat[3:, None])
    assert np.isnan(sampled(ocean, values[3:], 10, -80))


@pytest.mark.parametrize(
    ("places", "error"),
    [
        (displaced(), 2e-3),
        (displaced(23, 720), 6e-3),
        (spiral(), 2e-3),
        (flattened(), 5e-3),
        (anywhere(3000, 5), 2e-2),
    ],
    ids=["displaced", "thin cells", "spiral", "flattened", "random"],
)
def test_a_smooth_field_is_found_all_over_a_globe(places, error):
    east, north = anywhere(1000)
    east[:200], north[:100], north[100:200] = (
        np.linspace(0, 360, 200),
        np.linspace(66, 90, 100),
        -88.9,
    )
    found = sampled(space_on(*places), smooth(*places), east, north)
    assert np.abs(found - smooth(east, north)).max() < error


@pytest.mark.parametrize(
    "places",
    [displaced(), spiral(), (np.arange(0.1, 360, 3.3)[None], np.arange(-80.1, 80, 7.7)[:, None])],
)
def test_a_centre_reads_one_cell_in_either_precision(places):
    space = space_on(*places)
    lon, lat = (a.ravel()[::7].astype(float) for a in np.broadcast_arrays(*places))
    rounded = np.stack([np.float32(lon - 360), np.float32(lat), lat * np.nan], axis=1)
    cells, weights = stencils(space, rounded, np.zeros(len(lon), int))
    assert np.array_equal(cells[:, 0], np.arange(space.state_size)[::7])
    assert (weights[:, 0] == 1).all() and not weights[:, 1:].any()


def test_a_mesh_is_interpolated_in_delaunays_triangles_and_not_across_a_hole():
    rng = np.random.default_rng(3)
    x, y = (a.ravel() + rng.uniform(-0.15, 0.15, 900) for a in np.indices((30, 30)))
    sea = np.hypot(x - 15, y - 15) > 4
    x, y, values = x[sea], y[sea], rng.normal(size=sea.sum())
    east, north = rng.uniform(-3, 32, (2, 3000))
    found, radius = (
        sampled(space_on(x, y, False), values, east, north),
        np.hypot(east - 15, north - 15),
    )
    edge = np.maximum(np.abs(east - 14.5), np.abs(north - 14.5)) - 14.5
    inside = (radius > 5) & (edge < -0.5)
    expected = LinearNDInterpolator(np.stack([x, y], axis=1), values)(east, north)
    np.testing.assert_allclose(found[inside], expected[inside], atol=1e-9)
    assert np.isnan(found[(radius < 3) | (edge > 1.2)]).all()


@pytest.mark.parametrize("filler", [np.nan, 0.0])
def test_land_may_lack_coordinates(filler):
    lon, lat = displaced()
    sea = np.ones(lon.shape, bool)
    sea[15:25, 30:50] = False
    space = space_on(np.where(sea, lon, filler), np.where(sea, lat, filler), present=sea)
    inland = lon[15:25, 30:50], lat[15:25, 30:50]
    assert np.isnan(sampled(space, 1.0, *inland)).all()
    east, north = np.meshgrid(np.linspace(-4, 4, 9), np.linspace(-4, 4, 9))
    found = sampled(space, smooth(lon, lat), east, north)
    assert np.abs(found - smooth(east, north).ravel()).max() < 2e-3


def test_a_repeated_seam_is_read_where_it_is_wet():
    lon, lat = (np.hstack([a[:, -1:], a, a[:, :1]]) for a in displaced())
    sea = np.ones(lon.shape, bool)
    sea[:, [0, -1]] = False
    values = np.random.default_rng(4).normal(size=lon.shape)
    found = sampled(space_on(lon, lat, present=sea), values, lon[:, 0], lat[:, 0])
    np.testing.assert_array_equal(found, values[:, -2])


def test_a_section_of_places_is_linear_along_itself():
    x = np.arange(8.0)
    found = sampled(space_on(x, 2 * x, False), x**2, [2.25, 3], [4.5, 20])
    np.testing.assert_allclose(found, [5.25, np.nan])


@pytest.mark.parametrize("places", [displaced(), anywhere(500, 6)])
def test_a_row_does_not_depend_on_the_others(places):
    present = np.random.default_rng(7).random((2, *places[0].shape)) < 0.8
    space = space_on(*places, present=present, levels=[0, 10])
    rows, field = np.stack([*anywhere(60), np.linspace(0, 10, 60)], axis=1), np.zeros(60, int)
    together = stencils(space, rows, field)
    for row in range(60):
        alone = stencils(space, rows[row : row + 1], field[:1])
        assert all(np.array_equal(a[0], b[row]) for a, b in zip(alone, together, strict=True))


def test_a_sloping_floor_does_not_shift_the_depth():
    present, levels = np.ones((2, 2, 2), bool), np.array([100.0, 300.0])
    present[1, :, 0] = False
    space = space_on(np.array([[0.0, 1]]), np.array([[0.0], [1]]), present=present, levels=levels)
    depths = np.broadcast_to(levels[:, None, None], present.shape)
    found = sampled(space, depths, np.array([0.2, 0.7]), np.array([0.5, 0.1]), np.array([180, 250]))
    np.testing.assert_allclose(found, [180, 250])
