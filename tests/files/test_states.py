import h5py
import numpy as np
import pytest
import xarray
from scipy.io import netcdf_file

from hpcda.errors import InputError
from hpcda.files.states import open_states
from hpcda.numerics.grid import Grid


def save_npy(path, states):
    with path.open("wb") as file:
        np.save(file, states)


def save_hdf5(path, states):
    with h5py.File(path, "w") as file:
        file["run/psi"], file["seed"] = states, np.zeros(7)


def save_netcdf(path, states, names="abcd"):
    with netcdf_file(path, "w") as file:
        for name, size in zip(names, states.shape, strict=False):
            file.createDimension(name, size)
        file.createVariable("psi", "d", names[: states.ndim])[:] = states


def save_rows(path, states):
    np.savetxt(path, states.reshape(len(states), -1), header="members")


def save_spreadsheet(path, states):
    rows = [";".join(map(str, row)) + ";" for row in states.reshape(len(states), -1)]
    path.write_text("Ensemble 3\n" + "\r\n".join(rows).replace(".", ","), encoding="utf-16")


@pytest.mark.parametrize("save", [save_npy, save_hdf5, save_netcdf, save_rows, save_spreadsheet])
@pytest.mark.parametrize("shape", [(1,), (3,), (4,), (3, 4)])
@pytest.mark.parametrize("count", [1, 4])
def test_states_come_back(tmp_path, save, shape, count):
    states = np.random.default_rng(0).normal(size=(count, *shape))
    save(tmp_path / "a", states)
    with open_states(tmp_path / "a", shape, "run/psi" if save is save_hdf5 else None) as file:
        assert file.count == count
        np.testing.assert_array_equal(file.read([count - 1, 0]), states[[-1, 0]])
        assert file.read([]).shape == (0, *shape)


def test_only_the_members_asked_for_are_read_and_checked(tmp_path):
    states = np.ones((3, 5))
    states[1, 2], states[2, 0] = np.nan, 9.969209968386869e36
    save_hdf5(tmp_path / "a", states)
    with open_states(tmp_path / "a", (5,)) as file:
        assert file.read([0]).sum() == 5
        for member, message in (
            (1, r"state 1 has 1 missing.*\[2\]"),
            (2, "state 2"),
            (3, "holds 3"),
        ):
            with pytest.raises(InputError, match=message):
                file.read([member])


@pytest.mark.parametrize(
    ("save", "message"),
    [
        (lambda path: save_npy(path, np.ones((3, 5))), r"shape is \(3, 5\)"),
        (lambda path: save_npy(path, np.ones((0, 3))), r"shape is \(0, 3\)"),
        (lambda path: save_npy(path, np.array([{}, {}, {}])), "not a whole .npy array"),
        (lambda path: save_npy(path, np.ones(3, complex)), "not real numbers"),
        (lambda path: save_netcdf(path, np.ones((3, 3)), ("x", "member")), "first axis"),
        (lambda path: save_hdf5(path, np.ones(9)), "name the variable"),
        (lambda path: path.write_text("1 2 3\n4 5\n"), "line 2: 2 numbers"),
        (lambda path: path.write_text("1 x 3\n4 5 6\n"), "line 1: 'x' is not a number"),
        (lambda path: path.write_text("1,2,\n4,5,\n7,8,9\n"), "line 3"),
    ],
)
def test_refusals(tmp_path, save, message):
    save(tmp_path / "a")
    with pytest.raises(InputError, match=message), open_states(tmp_path / "a", (3,)):
        pass


def test_era5_members_at_one_time(data):
    path = data / "era5_z500_members.nc"
    with h5py.File(path) as file:
        expected = file["z"][-1, 7]
    for shape in ((61, 120), None):
        with open_states(path, shape, "z[-1]") as file:
            assert file.count == 10
            np.testing.assert_array_equal(file.read([7])[0], expected)
        with pytest.raises(InputError, match=r"z\[0\]"), open_states(path, shape):
            pass


def test_a_scalar_with_a_comma_is_ambiguous(tmp_path):
    (tmp_path / "a").write_text("0,5\n")
    with pytest.raises(InputError, match="ambiguous"), open_states(tmp_path / "a", (1,)):
        pass


def test_a_spreadsheet_error_is_not_a_comment(tmp_path):
    (tmp_path / "a").write_text("a,b\n-,-\n#DIV/0!,1\n2,3\n")
    with (
        open_states(tmp_path / "a", (2,)) as file,
        pytest.raises(InputError, match="state 0 has 1"),
    ):
        file.read([0])


def test_a_transposed_square_is_refused(tmp_path):
    save_netcdf(tmp_path / "a", np.ones((3, 3)), ("x", "y"))
    opening = open_states(tmp_path / "a", (3, 3), grid=Grid((3, 3), (True, True)))
    with pytest.raises(InputError, match="Transpose"), opening:
        pass


def test_the_coordinates_must_be_the_model_s(data):
    def count(lat, lon):
        grid = Grid((61, 120), (False, True), coordinates={"latitude": lat, "lon": lon})
        with open_states(data / "era5_z500_members.nc", grid.shape, "z[0]", grid) as file:
            return file.count

    lat, lon = np.linspace(90, -90, 61), np.arange(0, 360, 3)
    assert count(lat, lon) == count(lat, lon - 360) == 10
    with pytest.raises(InputError, match="lat runs from 90 to -90"):
        count(lat[::-1], lon)
    with pytest.raises(InputError, match="lon runs from 0"):
        count(lat, lon - 180)


def started(tmp_path, grid, array):
    array.to_dataset(name="a").to_netcdf(tmp_path / "a")
    with open_states(tmp_path / "a", grid.state_shape, "a", grid) as file:
        return file.read([0])[0].tolist()


def test_a_start_file_s_units_and_levels(tmp_path):
    grid = Grid((2,), (False,), (), {"pressure": np.array([85e3, 5e4])}, {"pressure": "Pa"}, "K")
    levels = xarray.DataArray([850, 500], dims="plev", attrs={"units": "hPa"})
    array = xarray.DataArray([1.0, 2], {"plev": levels}, attrs={"units": "degC"})
    assert started(tmp_path, grid, array) == [274.15, 275.15]
    with pytest.raises(InputError, match="plev runs from 50000 to 85000"):
        started(tmp_path, grid, array[::-1])
    with pytest.raises(InputError, match="'m/s', which does not convert"):
        started(tmp_path, grid, array.assign_attrs(units="m/s"))


def test_fields_in_another_order_are_refused(tmp_path):
    grid = Grid((3,), (False,), ("u", "v"))
    array = xarray.DataArray(np.eye(2, 3), {"field": ["u", "v"]}, ("field", "x"))
    assert started(tmp_path, grid, array) == np.eye(2, 3).tolist()
    with pytest.raises(InputError, match=r"fields of 'a' are \(v, u\)"):
        started(tmp_path, grid, array[::-1])
    (tmp_path / "b").write_text("v,u\n1,2\n")
    opening = open_states(tmp_path / "b", (2, 1), grid=Grid((1,), (False,), ("u", "v")))
    with pytest.raises(InputError, match="line 1: the columns are"), opening:
        pass


@pytest.mark.parametrize("fill", [1e20, np.float32(1e20), np.float32(-999.9), -1e34])
def test_the_usual_fills_are_no_state(tmp_path, fill):
    save_npy(tmp_path / "a", np.array([1.0, fill]))
    with open_states(tmp_path / "a", (2,)) as file, pytest.raises(InputError, match="1 missing"):
        file.read([0])
