"""An unchunked HDF5 array, reached without HDF5, against h5py."""

import h5py
import numpy as np
import pytest

from hpcda.files.restarts.contiguous import Contiguous, is_contiguous

KEYS = [(), (1,), (2, 3, -1), np.s_[1:3, 1:3], np.s_[:, 2, 1:4], np.s_[:, :, 0], np.s_[1:1, 1:3]]


@pytest.mark.parametrize(("dtype", "userblock"), [("<f4", 0), (">f8", 512), (">i2", 0)])
def test_it_reads_and_writes_what_h5py_does(tmp_path, dtype, userblock):
    path, expected = tmp_path / "a.h5", np.arange(60).reshape(3, 4, 5).astype(dtype)
    with h5py.File(path, "w", userblock_size=userblock) as file:
        file["x"], file["after"] = expected, [1, 2]
    for key in KEYS:
        with path.open("r+b", buffering=0) as stream, h5py.File(stream, "r") as file:
            assert is_contiguous(file["x"])
            array = Contiguous(file["x"], stream)
            np.testing.assert_array_equal(array[key], expected[key])
            expected[key] += 100
            array[key] = expected[key]
        with h5py.File(path) as file:
            np.testing.assert_array_equal(file["x"], expected)
            assert file["after"][:].tolist() == [1, 2]


def test_other_storage_is_left_to_hdf5(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=512) as file:
        file.create_dataset("chunked", data=np.ones(4), chunks=(4,))
        file.create_dataset("never written", (4,), "f4")
        narrow = h5py.h5t.STD_I16LE.copy()
        narrow.set_precision(12)
        h5py.h5d.create(file.id, b"12 bits", narrow, h5py.h5s.create_simple((4,)))
        file["12 bits"][:] = -1
        assert [name for name in file if is_contiguous(file[name])] == []
