import h5py
import numpy as np
import pytest

from hpcda.files.restarts import open_member, space_of_files
from hpcda.files.restarts.rows import WholeRows
from hpcda.files.transaction import Overlay
from hpcda.space.options import VariableOptions as Options


@pytest.mark.parametrize("shape", [(4, 5, 6), (4, 900, 6), (4, 5, 5000)])
@pytest.mark.parametrize(
    "key", [np.s_[1:3, 1:4, 2], np.s_[1, 0:5, 1:5], np.s_[0:4, 2, 0:6], np.s_[1, 2, 3]]
)
def test_only_the_part_is_read_and_changed(shape, key):
    expected = np.random.default_rng(1).random(shape)
    rows = WholeRows(stored := expected.copy())
    np.testing.assert_array_equal(rows[key], expected[key], strict=True)
    rows[key] = expected[key] = -expected[key]
    assert np.array_equal(stored, expected)


@pytest.mark.parametrize("chunks", [None, (15, 21, 5, 3)])
def test_a_time_level_on_the_last_axis_takes_few_calls(tmp_path, monkeypatch, chunks):
    with h5py.File(path := tmp_path / "1.h5", "w") as file:
        file.create_dataset("temp", data=np.ones((19, 25, 5, 3)), chunks=chunks)
        file["lon"], file["lat"] = np.arange(19.0), np.arange(25.0)
    index = {"lon": "2:-2", "lat": "2:-2", "t": 1}
    space = space_of_files(path, {"temp": Options(dims=("lon", "lat", "z", "t"), index=index)})
    calls, seek = [], Overlay.seek
    monkeypatch.setattr(Overlay, "seek", lambda *given: calls.append(1) or seek(*given))
    with open_member(path, space, writable=True) as member:
        member.write(slice(None), 2 * member.read(slice(None)))
    assert 0 < len(calls) < space.state_size / 5
    with h5py.File(path) as file:
        assert file["temp"][()].sum() == file["temp"].size + space.state_size
