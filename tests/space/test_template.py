"""Templates as models really write them."""

import numpy as np
import pytest
import xarray as xr

from hpcda import InputError
from hpcda.space.options import VariableOptions
from hpcda.space.template import templated, values_of
from tests.states import EAST, NORTH, Curvilinear, Mesh, Ocean

J, I = np.mgrid[:4, :5]  # noqa: E741
LON, LAT = 10.0 + I + 0.3 * J, 40.0 + J + 0.1 * I
YX = ("y", "x")


def space(template, **tables):
    return templated(template, {name: VariableOptions(**one) for name, one in tables.items()})


def places(variable):
    return variable.surface.coordinates(np.arange(variable.surface.size))


def bent(**more):
    return xr.Dataset({"t": (YX, LON * LAT), "lon": (YX, LON), "lat": (YX, LAT)} | more)


@pytest.mark.parametrize(
    ("east", "north", "attributes", "factor"),
    [
        ("nav_lon", "nav_lat", ({}, {}), 1),
        ("TLONG", "TLAT", ({}, {}), 1),
        ("lon_rho", "lat_rho", ({}, {}), 1),
        ("XLONG_U", "XLAT_U", ({}, {}), 1),
        ("geolon_c", "geolat_c", ({}, {}), 1),
        ("glamt", "gphit", ({}, {}), 1),
        ("a", "b", ({"standard_name": "longitude"}, {"standard_name": "latitude"}), 1),
        ("a", "b", ({"units": "degree_E"}, {"units": "degreesN"}), 1),
        ("a", "b", ({"axis": "X", "units": "degrees"}, {"axis": "Y", "units": "degrees"}), 1),
        ("lon", "lat", ({"units": "rad"},) * 2, np.pi / 180),
        ("lonCell", "latCell", ({}, {}), np.pi / 180),
    ],
)
@pytest.mark.parametrize("as_coordinates", [True, False])
def test_places_are_found_by_metadata_or_name(east, north, attributes, factor, as_coordinates):
    template = xr.Dataset(
        {
            "latent": (YX, LON),
            east: (YX, factor * LON, attributes[0]),
            north: (YX[::-1], factor * LAT.T, attributes[1]),
        }
    )
    (found,) = space(template.set_coords([east, north]) if as_coordinates else template).variables
    np.testing.assert_allclose(places(found), [LON.ravel(), LAT.ravel()])
    np.testing.assert_allclose(found.coordinates[north].values, LAT)
    assert found.coordinates[north].attributes["units"] == "degrees_north"
    assert found.surface.sphere and found.surface.periodic == (False, False)


def test_each_variable_takes_the_places_that_it_lists_or_is_given():
    template = bent(u=(YX, LON), ULONG=(YX, LON + 0.5), ULAT=(YX, LAT + 0.5))
    with pytest.raises(InputError, match=r"'t' are ambiguous: lon or ULONG.*variables\.t\.lon"):
        space(template)
    template.t.attrs["coordinates"] = "lon lat time"
    hinted = space(template, u={"lon": "ULONG", "lat": "ULAT"})
    template.u.encoding["coordinates"] = "ULONG ULAT"
    for t, u in (hinted.variables, space(template).variables):
        np.testing.assert_allclose(np.subtract(places(u), places(t)), 0.5)


def test_nominal_places_give_way_to_true_ones():
    nominal = {"x": ("x", np.arange(5.0), EAST), "y": ("y", np.arange(4.0), NORTH)}
    (t,) = space(bent().assign_coords(nominal)).variables
    np.testing.assert_array_equal(places(t)[0], LON.ravel())


def test_a_field_on_a_mesh_may_be_named_like_a_level():
    assert space(Mesh().template.rename(ssh="z")).names == ("temp", "z")


def test_the_three_kinds_of_grid():
    temp, u, ssh, tke = space(Ocean().template).variables
    assert temp.surface is ssh.surface is tke.surface is not u.surface
    assert temp.surface.periodic == u.surface.periodic == (False, True)
    assert (temp.vertical.values.tolist(), temp.vertical.units) == ([5, 50, 185], "m")
    assert (ssh.vertical, temp.units, ssh.size) == (None, "degC", 12 * 7 - 3 * 5)
    assert space(Ocean().template.isel(lon=slice(11))).surfaces[0].periodic == (False, False)
    assert space(Curvilinear().template).surfaces[0].periodic == (False, False)
    (mesh,) = space(Mesh().template).surfaces
    assert mesh.is_mesh and mesh.periodic == (False,) and 80 < mesh.north.max() < 90


def test_a_plane_keeps_the_unit_of_x_and_a_sphere_of_zeros_is_ignored():
    x, y = ("x", np.arange(5), {"units": "km"}), ("y", 500 * np.arange(4), {"units": "m"})
    template = bent(lon=(YX, 0 * LON), lat=(YX, 0 * LON)).assign_coords(x=x, y=y)
    (surface,) = space(template).surfaces
    assert not surface.sphere and surface.positions(np.array([7])).tolist() == [[2000, 500]]
    bare = xr.Dataset({"t": (YX, LON), "a": x, "b": y})
    (surface,) = space(bare, t={"x": "a", "y": "b"}).surfaces
    assert surface.positions(np.array([7])).tolist() == [[2000, 500]]


def test_levels_are_a_coordinate_or_else_counted():
    template = bent(t=(("y", "k", "x"), np.ones((4, 2, 5))), zt=("k", [-5.0, -20]), p=("k", [9, 7]))
    chosen = space(template, t={"level": "p"}).variables
    assert [(one.name, one.vertical.values.tolist()) for one in chosen] == [("t", [9, 7])]
    assert space(template.drop_vars("p")).variables[0].vertical.values.tolist() == [-5, -20]
    assert space(template.drop_vars(["p", "zt"])).variables[0].vertical.values.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("fill", "attributes", "dtype"),
    [
        (np.nan, {}, "f8"),
        (-7.7, {"_FillValue": -7.7}, "f4"),
        (-7, {"missing_value": [-8, -7]}, "i2"),
        (1e20, {}, "f4"),
        (9.96921e36, {}, "f4"),
    ],
)
def test_a_fill_is_an_absent_cell_that_keeps_its_value(fill, attributes, dtype):
    values = np.where(I > J, 3, fill).astype(dtype)
    (t,) = space(bent(t=(YX, values, attributes))).variables
    np.testing.assert_array_equal(t.present, I > J)
    np.testing.assert_array_equal(t.unpack(t.pack(values[None]), t.background)[0], values)
    assert "_FillValue" not in t.attributes


def test_a_flat_mask_serves_all_levels_and_is_no_part_of_the_state():
    template = bent(t=(("z", *YX), [LON, LAT]), wet=(YX[::-1], (I > J).T * 2))
    (t,) = space(template, t={"mask": "wet"}).variables
    np.testing.assert_array_equal(t.present, [I > J] * 2)
    assert np.shares_memory(t.background, template.t.values)
    assert space(template, t={"mask": "wet"}, wet={"analyse": False}).names == ("t", "wet")


def test_places_may_be_missing_on_land_only():
    template = bent(lon=(YX, np.where(I > J, LON, 1e20)), wet=(YX, I > J))
    assert np.isnan(places(space(template, t={"mask": "wet"}).variables[0])[1]).sum() == 10
    with pytest.raises(InputError, match="some cells of 't' have no place"):
        space(template)


def test_a_single_time_is_no_axis_and_transposed_variables_share_their_places():
    template = bent(s=(("x", "y"), LAT.T))
    template = template.expand_dims("Time").assign(Times=("Time", [b"2020"]))
    t, s = space(template).variables
    assert t.surface is s.surface and t.dims == s.dims == YX
    np.testing.assert_array_equal(values_of(template, s), LAT)


def test_a_carried_variable_needs_no_places():
    template = bent(clock=((), 3.0), modes=("mode", [1.0, 2]))
    assert space(template, clock={"analyse": False}, modes={"analyse": False}).state_size == 23


@pytest.mark.parametrize(
    ("template", "tables", "message"),
    [
        (bent().drop_vars("lat"), {}, r"places of 't' cannot be found.*\(y, x\)"),
        (bent(), {"tt": {}}, r"variables\.tt: .* Did you mean 't'"),
        (bent(), {"t": {"min": 2, "max": 1}}, r"variables\.t\.min = 2 is above its max = 1"),
        (bent(), {"t": {"mask": "lot"}}, "mask = 'lot': the template has no such variable"),
        (bent(w=("k", [1, 2])), {"t": {"mask": "w"}}, r"dimensions \(k\), but 't' has \(y, x\)"),
        (bent(), {"t": {"level": "lon"}}, "one number for each level"),
        (bent(t=(YX, np.nan * LON)), {}, "'t' is wholly absent"),
        (bent(t=(YX, I, {"scale_factor": 0.1})), {}, "still packed"),
        (bent(lat=(YX, 3 * LAT)), {}, "beyond a pole"),
        (bent(t=(("time", *YX), [LON, LON])), {}, r"2 along 'time'.*isel\(time=0\)"),
        (bent(t=(("rank", *YX), [LON, LON])), {}, "2 along 'rank'"),
        (bent(t=(("number", *YX), [LON, LON])), {}, "2 along 'number'"),
    ],
)
def test_refusals(template, tables, message):
    with pytest.raises(InputError, match=message):
        space(template, **tables)


def test_a_rotated_pole_is_not_taken_for_the_true_one():
    rotated = {
        "x": ("x", np.arange(5.0), EAST | {"standard_name": "grid_longitude"}),
        "y": ("y", np.arange(4.0), NORTH | {"standard_name": "grid_latitude"}),
    }
    (t,) = space(bent().assign_coords(rotated)).variables
    np.testing.assert_array_equal(places(t)[0], LON.ravel())


@pytest.mark.parametrize("decoded", [True, False])
def test_pop_s_displaced_pole(data, decoded):
    with xr.open_dataset(data / "more" / "pop.nc", decode_cf=decoded) as template:
        found = space(template)
    with xr.open_dataset(data / "more" / "pop.nc") as plain:
        assert [one.size for one in found.variables] == [plain[n].count() for n in plain.data_vars]
    assert [one.periodic for one in found.surfaces] == [(False, True)]


def test_era5_with_its_descending_latitudes(data):
    with xr.open_dataset(data / "era5_z500_members.nc") as file:
        (z,) = space(file.isel(time=[0], member=0)).variables
    assert (z.shape, z.surface.periodic, z.units) == ((61, 120), (False, True), "m2 s-2")
    assert [one[121] for one in places(z)] == [3, 87]
