"""Reading and changing a member in place, checked with netCDF4 and h5py themselves."""

import os
import shutil

import h5py
import netCDF4
import numpy as np
import pytest

from hpcda import InputError
from hpcda.files.restarts import open_member, space_of_files
from hpcda.space.options import VariableOptions as Options

SHAPE = (3, 4, 5)
LAND = np.arange(60).reshape(SHAPE) % 7 == 0
VALUES = np.random.default_rng(0).uniform(0, 20, SHAPE)
PACKED = {"scale_factor": 0.001, "add_offset": 10.0}


def restart(path, format="NETCDF4", dtype="f4", attributes=(), fill=-32768, group="", **storage):
    with netCDF4.Dataset(path, "w", format=format) as file:
        file.createDimension("time", None)
        for name, size in zip(("depth", "lat", "lon"), SHAPE, strict=True):
            file.createDimension(name, size)
            file.createVariable(name, "f8", (name,))[:] = 10.0 * np.arange(size)
        owner = file.createGroup(group) if group else file
        dims = ("time", "depth", "lat", "lon")
        temp = owner.createVariable("temp", dtype, dims, fill_value=fill, **storage)
        temp.setncatts({"units": "degC", **dict(attributes)})
        temp[0] = np.ma.array(VALUES, mask=LAND)
        owner.createVariable("ssh", "f4", ("lon", "lat"))[:] = VALUES[0].T
        owner.createVariable("other", "f8", dims)[0] = VALUES
    return path


def stored(path, name, raw=True):
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(not raw)
        return file[name][...]


def space_of(path, **temp):
    return space_of_files(path, {"temp": Options(**temp), "ssh": Options()})


@pytest.fixture(autouse=True)
def small_slabs(monkeypatch):
    monkeypatch.setattr("hpcda.files.restarts.member._SLAB", 11)
    monkeypatch.setattr("hpcda.files.restarts.spool._BLOCK", 11)


KINDS = {
    "classic": {"format": "NETCDF3_CLASSIC"},
    "cdf5 packed": {"format": "NETCDF3_64BIT_DATA", "dtype": "i2", "attributes": PACKED},
    "double in a group": {"dtype": "f8", "group": "ocean"},
    "big-endian": {"dtype": ">f4", "endian": "big"},
    "deflated": {"compression": "zlib", "chunksizes": (1, 2, 3, 2)},
    "zstandard": {"compression": "zstd", "chunksizes": (1, 2, 3, 2)},
    "packed and deflated": {"dtype": "i2", "attributes": PACKED, "compression": "zlib"},
    "unsigned": {
        "format": "NETCDF3_CLASSIC",
        "dtype": "i2",
        "fill": -1,
        "attributes": {"scale_factor": 0.0005, "_Unsigned": "true"},
    },
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("cells", [slice(9, 58), np.array([0, 3, 4, 30, 50, 52, 70])], ids=type)
def test_only_the_cells_that_are_written_change(tmp_path, kind, cells):
    if kind == "zstandard" and not netCDF4.__has_zstandard_support__:
        pytest.skip("this netCDF has no Zstandard")
    path = restart(tmp_path / "a.nc", **KINDS[kind])
    group = KINDS[kind].get("group", "")

    def cells_of(path, raw):
        temp, ssh = (stored(path, f"{group}/{name}".lstrip("/"), raw) for name in ("temp", "ssh"))
        return np.concatenate([np.asarray(temp)[0][~LAND], np.asarray(ssh).T.ravel()])

    space, copy = space_of(path), shutil.copy(path, tmp_path / "b.nc")
    before = cells_of(path, raw=False)
    with open_member(copy, space, writable=True) as member:
        member.check()
        assert member.dtype == ("f4" if "4" in KINDS[kind].get("dtype", "f4") else "f8")
        values = member.read(cells)
        np.testing.assert_allclose(values, before[cells], rtol=1e-12)
        values[::2] += 0.25
        member.write(cells, values)
    expected = before.copy()
    expected[cells] = values
    np.testing.assert_allclose(cells_of(copy, raw=False), expected, atol=2e-6)
    assert np.array_equal(
        cells_of(copy, True) != cells_of(path, True), abs(expected - before) > 0.1
    )
    assert np.array_equal(stored(copy, f"{group}/temp".lstrip("/"), False).mask[0], LAND)
    with netCDF4.Dataset(path) as old, netCDF4.Dataset(copy) as new:
        for name in ("temp", "other"):
            assert str(new[f"{group}/{name}"]) == str(old[f"{group}/{name}"])
        assert new.data_model == old.data_model
        assert np.array_equal(new[f"{group}/other"][0], VALUES)


@pytest.mark.parametrize("kind", ["classic", "packed and deflated"])
def test_writing_what_was_read_changes_no_byte(tmp_path, kind):
    path = restart(tmp_path / "a.nc", **KINDS[kind])
    before = path.read_bytes()
    with open_member(path, space_of(path), writable=True) as member:
        member.write(slice(None), member.read().astype(np.float32))
    assert path.read_bytes() == before


def test_a_compressed_file_does_not_depend_on_how_it_was_written(tmp_path):
    path = restart(tmp_path / "a.nc", **KINDS["deflated"])
    space, contents = space_of(path), set()
    for step in (1, 51):
        copy = shutil.copy(path, tmp_path / "b.nc")
        with open_member(copy, space, writable=True) as member:
            for first in reversed(range(0, 51, step)):
                member.write(slice(first, first + step), np.sqrt(np.arange(first, first + step)))
        contents.add(copy.read_bytes())
    assert len(contents) == 1


@pytest.mark.parametrize(
    "storage, value, message",
    [
        ({"dtype": "i2", "attributes": PACKED}, 43.0, "packing as int16 .* -22.768 to 42.767"),
        ({"dtype": "i2", "attributes": PACKED}, -22.768, "a fill value"),
        ({"dtype": "i1", "fill": -128}, 128.0, "type, int8, cannot hold"),
        ({}, 1e39, "type, float32, cannot hold"),
        ({}, -32768.0001, "a fill value"),
        ({"attributes": {"valid_max": np.float32(30)}}, 31.0, "valid_max"),
    ],
)
def test_a_value_that_cannot_be_stored_is_named(tmp_path, storage, value, message):
    path = restart(tmp_path / "a.nc", **storage)
    with (
        pytest.raises(InputError, match=rf"first.nc: temp\[0, 0, 1, 3\] is to become .*{message}"),
        open_member(path, space_of(path), True, label=tmp_path / "first.nc") as member,
    ):
        member.write(slice(4, 7), np.array([1.0, 2.0, value]))


@pytest.mark.parametrize("storage", [{}, {"dtype": "i2", "attributes": PACKED}])
def test_rounding_crosses_no_bound(tmp_path, storage):
    path, bounds = restart(tmp_path / "a.nc", **storage), np.array([0.7004, 19.1007])
    with open_member(path, space_of(path, min=bounds[0], max=bounds[1]), True) as member:
        member.write(slice(0, 2), bounds)
    low, high = stored(path, "temp", raw=False)[0, 0, 0, 1:3].tolist()
    assert bounds[0] <= low < bounds[0] + 0.001 and bounds[1] - 0.001 < high <= bounds[1]


def test_a_carried_flag_of_plain_hdf5_is_written(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w", userblock_size=512) as file:
        file["frozen"] = [True, False, False]
    with open_member(path, space_of_files(path, {"frozen": Options()}), True) as member:
        member.write(slice(None), 1 - member.read())
    with h5py.File(path) as file:
        assert file["frozen"][...].tolist() == [False, True, True]


@pytest.mark.parametrize("chunks, index", [(None, {"step": 1}), ((30, 20, 1), {})])
def test_time_levels_on_the_last_axis_cost_few_calls(tmp_path, monkeypatch, chunks, index):
    monkeypatch.undo()
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("h", data=np.zeros((30, 20, 3)), chunks=chunks)
        file["lon"], file["lat"] = np.arange(30.0), np.arange(20.0)
    space = space_of_files(path, {"h": Options(dims=("lon", "lat", "step"), index=index)})
    calls, write = [], os.pwrite
    monkeypatch.setattr(os, "pwrite", lambda *given: calls.append(1) or write(*given))
    with open_member(path, space, writable=True) as member:
        member.write(slice(None), np.ones(space.state_size))
    with h5py.File(path) as file:
        assert file["h"][...].sum() == space.state_size and 0 < len(calls) < 20


def edit(name, key, value):
    def change(path):
        with netCDF4.Dataset(path, "r+") as file:
            file[name][key] = value

    return change


def in_kelvin(path):
    with netCDF4.Dataset(path, "r+") as file:
        file["temp"].units = "K"


def transposed(path):
    with netCDF4.Dataset(path, "r+") as file:
        file.renameVariable("ssh", "old")
        file.createVariable("ssh", "f4", ("lat", "lon"))[:] = 1


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize(
    "spoil, message",
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-40]), "cut short"),
        (lambda path: path.write_bytes(b""), "empty"),
        (edit("lat", 2, 20.01), r"another grid: lat\[2\] is 20.01"),
        (edit("temp", (0, 2, 3, 1), 5), r"another mask: it has a value at temp\[0, 2, 3, 1\]"),
        (edit("temp", (0, 2, 3, 2), np.ma.masked), r"another mask: it has no value"),
        (edit("ssh", (4, 1), np.nan), r"ssh\[4, 1\] is missing"),
        (edit("temp", 1, 5), r"another grid: 'temp' has \(time 2,"),
        (in_kelvin, "is in 'K'"),
        (transposed, r"another grid: 'ssh' has \(lat 4, lon 5\)"),
    ],
)
def test_a_member_unlike_the_first_is_named(tmp_path, format, spoil, message):
    space = space_of(restart(tmp_path / "a.nc", format))
    spoil(path := restart(tmp_path / "b.nc", format))
    with pytest.raises(InputError, match=f"b.nc.*{message}"), open_member(path, space) as member:
        member.check()
        member.read()


@pytest.mark.parametrize("kind", ["virtual", "externally", "link to", "lossy"])
def test_values_that_a_copy_would_share_or_spoil_are_refused(tmp_path, kind):
    with h5py.File(source := tmp_path / "source.h5", "w") as file:
        file["temp"] = VALUES[0]
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["lat"], file["lon"] = np.arange(4.0), np.arange(5.0)
        if kind == "virtual":
            layout = h5py.VirtualLayout((4, 5), float)
            layout[:] = h5py.VirtualSource(source, "temp", (4, 5))
            file.create_virtual_dataset("temp", layout)
        elif kind == "externally":
            file.create_dataset("temp", data=VALUES[0], external=str(tmp_path / "raw"))
        elif kind == "lossy":
            file.create_dataset("temp", data=VALUES[0], scaleoffset=2)
        else:
            file["temp"] = h5py.ExternalLink(source, "temp")
    with pytest.raises(InputError, match=f"a.h5: 'temp' .*{kind}"):
        space_of_files(path, {"temp": Options()})
