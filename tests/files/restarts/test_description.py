"""Finding the state in files laid out as real models lay theirs out."""

import h5py
import netCDF4
import numpy as np
import pytest

from hpcda import InputError
from hpcda.files.restarts import open_member, space_of_files, template_of
from hpcda.space.options import VariableOptions as Options

RANDOM = np.random.default_rng(1)


def hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file[name.replace("__", "/")] = values
    return path


def netcdf(path, **arrays):
    """Each array is its dimensions, its values and perhaps its attributes."""
    with netCDF4.Dataset(path, "w") as root:
        for name, (dims, values, *attributes) in arrays.items():
            group, _, leaf = name.rpartition("__")
            owner = root.createGroup(group) if group else root
            for dim, size in zip(dims.split(), np.shape(values), strict=True):
                if dim not in owner.dimensions:
                    owner.createDimension(dim, size)
            array = owner.createVariable(leaf, np.asarray(values).dtype, dims.split())
            array[...] = values
            array.setncatts(*attributes or [{}])
    return path


def test_ghost_cells_and_other_time_levels_are_left_alone(tmp_path):
    """As in Veros: no metadata, a grid apart, and a current level that moves round."""
    temp, wet = RANDOM.normal(size=(9, 9, 3, 3)).astype(">f8"), RANDOM.random((9, 9, 3)) > 0.2
    first = hdf5(tmp_path / "1.h5", core__temp=temp, core__tau=1)
    second = hdf5(tmp_path / "2.h5", core__temp=temp, core__tau=2)
    axes = {"xt": np.arange(9.0), "yt": 10 + np.arange(5.0), "zt": [-30.0, -20, -5]}
    grid = hdf5(tmp_path / "grid.h5", **axes, maskT=wet)
    options = Options(
        dims=("xt", "yt", "zt", "step"),
        index={"xt": "2:-2", "yt": "2:-2", "step": "tau"},
        lon="xt",
        lat="yt",
        mask="maskT",
    )
    space = space_of_files(first, {"temp": options}, grid)
    (variable,) = space.variables
    assert variable.surface.east.ravel().tolist() == [2, 3, 4, 5, 6]
    assert variable.surface.north.ravel().tolist() == [10, 11, 12, 13, 14]
    assert variable.vertical.values.tolist() == [-30, -20, -5]
    with open_member(second, space, writable=True) as member:
        member.check()
        assert np.array_equal(member.read(), temp[2:-2, 2:-2, :, 2][wet[2:-2, 2:-2]])
        member.write(slice(None), np.full(space.state_size, 7.0))
    temp[2:-2, 2:-2, :, 2][wet[2:-2, 2:-2]] = 7
    with h5py.File(second) as file:
        assert file["core/temp"][...].tobytes() == temp.tobytes()


@pytest.mark.parametrize("named", [False, True])
def test_dims_choose_among_staggered_coordinates_of_equal_length(tmp_path, named):
    member = hdf5(tmp_path / "1.h5", temp=np.ones((3, 4)), u=np.ones((3, 4)))
    axes = {"xt": np.arange(3.0), "xu": np.arange(3) + 0.5, "yt": np.arange(4.0)}
    axes["yu"] = axes["yt"] + 0.5
    units = {name: {"units": "degrees_east" if "x" in name else "degrees_north"} for name in axes}
    if named:
        grid = netcdf(tmp_path / "grid.nc", **{n: (n, axes[n], units[n]) for n in axes})
    else:
        with h5py.File(grid := hdf5(tmp_path / "grid.h5", **axes), "a") as file:
            for name in axes:
                file[name].attrs.update(units[name])
    variables = {"temp": Options(dims=("xt", "yt")), "u": Options(dims=("xu", "yt"))}
    temp, u = space_of_files(member, variables, grid).variables
    assert temp.surface.east.ravel().tolist() == [0, 1, 2]
    assert u.surface.east.ravel().tolist() == [0.5, 1.5, 2.5]
    assert u.surface.north.ravel().tolist() == [0, 1, 2, 3]
    with pytest.raises(InputError, match="ambiguous"):
        space_of_files(member, {"u": Options()}, grid)


def test_lengths_place_the_arrays_of_plain_hdf5(tmp_path):
    path = hdf5(
        tmp_path / "a.h5",
        state__T=RANDOM.normal(size=(1, 2, 4, 5)),
        state__eta=RANDOM.normal(size=(5, 4)),
        mesh__a=np.arange(5.0),
        mesh__b=np.arange(4.0) + 40,
        mesh__c=[1.0, 9.0],
    )
    places = {"lon": "mesh/a", "lat": "b"}
    variables = {"temp": Options(name="/state/T", level="c", **places), "eta": Options(**places)}
    temp, eta = space_of_files(path, variables).variables
    assert (temp.dims, temp.shape, eta.shape) == (("c", "b", "a"), (2, 4, 5), (4, 5))
    assert temp.surface is eta.surface and temp.vertical.values.tolist() == [1, 9]
    assert template_of(path, variables)["temp"].sel(a=3, b=41, c=9).size == 1


def test_a_square_needs_names_for_its_axes(tmp_path):
    path = hdf5(tmp_path / "a.h5", h=np.ones((4, 4)), a=np.arange(4.0), b=np.arange(4.0) + 40)
    with pytest.raises(InputError, match=r"variables.h.lon = 'a' .* cannot tell .*`dims`"):
        space_of_files(path, {"h": Options(lon="a", lat="b")})
    for dims, shape in [(("lat", "lon"), (1, 4)), (("x", "y"), (4, 1)), (("b", "a"), (1, 4))]:
        (h,) = space_of_files(path, {"h": Options(lon="a", lat="b", dims=dims)}).variables
        assert h.surface.east.shape == shape


def test_usual_names_need_no_settings_on_a_mesh(tmp_path):
    lon, lat = RANDOM.uniform(0, 50, (2, 7))
    path = hdf5(tmp_path / "a.h5", h=np.ones((7, 3)), lon=lon, lat=lat, depth=[1.0, 2, 4])
    (h,) = space_of_files(path, {"h": Options()}).variables
    assert h.surface.is_mesh and np.array_equal(h.surface.north, lat)
    assert h.vertical.name == "depth"


def test_a_grid_file_may_name_its_dimensions_otherwise(tmp_path):
    """As in NEMO and MOM: land is zero, and only the grid file knows it."""
    lon, lat = np.meshgrid(np.arange(4.0), np.arange(4.0))
    lon, wet = lon + 0.1 * lat, (RANDOM.random((1, 2, 4, 4)) > 0.3).astype("i1")
    path = netcdf(tmp_path / "a.nc", tn=("Time zaxis_1 yaxis_1 xaxis_1", 5.0 * wet))
    grid = netcdf(
        tmp_path / "mesh.nc",
        glamt=("t y x", lon[None]),
        gphit=("t y x", lat[None]),
        tmask=("t z y x", wet),
        nav_lev=("z", [5.0, 50.0], {"units": "m"}),
    )
    with pytest.raises(InputError, match=r"a.nc: the places of 'tn' .* ensemble.grid"):
        space_of_files(path, {"tn": Options()})
    (tn,) = space_of_files(path, {"tn": Options(mask="tmask")}, grid).variables
    assert np.array_equal(tn.present, wet[0]) and np.array_equal(tn.surface.east, lon)
    assert (tn.vertical.values.tolist(), tn.vertical.units) == ([5, 50], "m")


def test_groups_keep_their_own_coordinates(tmp_path):
    arrays = {}
    for group, shift in (("sea", 0), ("air", 0.5)):
        arrays[f"{group}__lon"] = ("lon", np.arange(4.0) + shift)
        arrays[f"{group}__lat"] = ("lat", np.arange(3.0))
        arrays[f"{group}__t"] = ("lat lon", np.ones((3, 4)))
    path = netcdf(tmp_path / "a.nc", **arrays)
    variables = {"sst": Options(name="sea/t"), "sat": Options(name="air/t")}
    found = space_of_files(path, variables).variables
    assert [one.surface.east.min() for one in found] == [0, 0.5]
    with pytest.raises(InputError, match="'t' could be 'sea/t' or 'air/t'"):
        space_of_files(path, {"t": Options()})


def test_a_mask_in_the_members_must_be_the_same_in_all(tmp_path):
    arrays = {"h": np.ones((2, 3)), "lon": np.arange(3.0), "lat": np.arange(2.0)}
    first = hdf5(tmp_path / "1.h5", **arrays, wet=[[1, 1, 0], [1, 1, 1]])
    second = hdf5(tmp_path / "2.h5", **arrays, wet=[[1, 1, 0], [1, 0, 1]])
    with (
        open_member(second, space_of_files(first, {"h": Options(mask="wet")})) as member,
        pytest.raises(InputError, match=r"2.h5 has another mask: wet\[1, 1\] is 0"),
    ):
        member.check()


@pytest.mark.parametrize(
    "variables, message",
    [
        ({}, "names none"),
        ({"zeat": {}}, "no 'zeat'.* Did you mean 'zeta'"),
        ({"zeta": {}}, r"2 along 'ocean_time'.*zeta.index = \{ ocean_time = -1 \}"),
        ({"zeta": {"index": {"time": 0}}}, "no dimension 'time'"),
        ({"zeta": {"index": {"ocean_time": 2}}}, "ocean_time = 2 is outside"),
        ({"zeta": {"index": {"ocean_time": "lon"}}}, "neither a range"),
        ({"zeta": {"index": {"ocean_time": 0, "lon": "2:-2"}}}, "leaves nothing"),
        ({"zeta": {"index": {"ocean_time": 0, "lon": "2:9"}}}, "reaches beyond"),
        ({"zeta": {"dims": ("a", "b")}}, "dims must give"),
        ({"zeta": {"index": {"ocean_time": 0}, "mask": "wet"}}, "mask = 'wet'.* no such"),
        ({"zeta": {"index": {"ocean_time": 0}, "mask": "odd"}}, "does not lie along"),
        ({"zeta": {}, "b": {"name": "zeta", "index": {"ocean_time": 0}}}, "share values"),
    ],
)
def test_a_setting_that_does_not_fit_the_file_is_named(tmp_path, variables, message):
    path = netcdf(
        tmp_path / "a.nc",
        zeta=("ocean_time lat lon", np.ones((2, 3, 4))),
        lon=("lon", np.arange(4.0)),
        lat=("lat", np.arange(3.0)),
        odd=("odd", np.ones(7)),
    )
    with pytest.raises(InputError, match=message):
        space_of_files(path, {name: Options(**one) for name, one in variables.items()})
