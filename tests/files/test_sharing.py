"""Nothing that another rank wrote is trusted unchecked. tests/cluster has a real NFS."""

import os
from pathlib import Path

import h5py
import pytest

import hpcda
from hpcda.files import checkpoints, folder, sharing
from hpcda.files.transaction import _save_log, log_of, recover
from tests.cases import ring

EVERY = {"checkpoint.every": 1, "output.ensemble": True}


class Killed(BaseException):
    pass


def killed_with_parts(out, monkeypatch):
    """A run whose results up to its checkpoint of two cycles are still in parts."""

    def kill(done, *_):
        if done == 3:
            raise Killed

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(folder.RunFolder, "publish", lambda *_: None)
        hpcda.run(ring(), out, overrides=EVERY, progress=kill)
    return sorted(out.glob("parts/*.h5"))


def test_no_temporary_name_is_used_twice(tmp_path, monkeypatch):
    names = []

    def noting(source, target):
        names.append(source if source.name.endswith("partial") else target)
        os.replace(source, target)  # noqa: PTH105
        return target

    monkeypatch.setattr(Path, "rename", noting)
    monkeypatch.setattr(Path, "replace", noting)
    for cycles in (3, 4, 6):
        hpcda.run(ring(), tmp_path / "run", overrides={**EVERY, "cycles": cycles}, resume=True)
        hpcda.cycle(ring(), tmp_path / "cycle", 0.06 * cycles)
    hpcda.run(ring(), tmp_path / "run", overwrite=True)
    assert len(names) == len(set(names)) > 50
    assert all(name.name.endswith(".partial") for name in names)
    assert not list(tmp_path.rglob("*.partial"))


def test_a_checkpoint_that_does_not_read_back_leaves_the_older_ones(tmp_path, monkeypatch):
    hpcda.run(ring(), tmp_path, overrides={**EVERY, "cycles": 2})
    before, write = sorted(tmp_path.glob("checkpoints/*")), checkpoints._write

    def losing(path, content):
        written = write(path, content)
        if path.name.startswith("members"):
            os.truncate(path, 100)
        return written

    with monkeypatch.context() as patch, pytest.raises(hpcda.RunError, match="does not read back"):
        patch.setattr(checkpoints, "_write", losing)
        patch.setattr(sharing, "PATIENCE", 0)
        hpcda.run(ring(), tmp_path, overrides=EVERY, resume=True)
    assert sorted(tmp_path.glob("checkpoints/*")) == before and len(before) == 2
    resumed = hpcda.run(ring(), tmp_path, overrides=EVERY, resume=True)
    assert resumed.summary["ensemble_digest"] == hpcda.run(ring()).summary["ensemble_digest"]


def test_an_altered_part_is_named(tmp_path, monkeypatch):
    part = killed_with_parts(tmp_path, monkeypatch)[0]
    with h5py.File(part, "r+") as file:
        file["rmse 0"][0] = 7.0
    with pytest.raises(hpcda.RunError, match=f"{part.name} is damaged"):
        hpcda.run(ring(), tmp_path, overrides=EVERY, resume=True)


def test_another_ranks_missing_part_is_a_gap(tmp_path, monkeypatch):
    part = killed_with_parts(tmp_path, monkeypatch)[1]
    part.rename(part.with_name(part.name.replace("-0-1-", "-0-2-")))
    with pytest.raises(hpcda.InputError, match="results for only 1"):
        hpcda.run(ring(), tmp_path, overrides=EVERY, resume=True)


def test_parts_named_as_in_the_first_release_are_read(tmp_path, monkeypatch):
    for part in killed_with_parts(tmp_path, monkeypatch):
        part.rename(part.with_name(part.name.rsplit("-", 2)[0] + ".h5"))
    resumed = hpcda.run(ring(), tmp_path, overrides=EVERY, resume=True).to_xarray()
    assert resumed.rmse.equals(hpcda.run(ring()).to_xarray().rmse)


def test_an_altered_log_is_not_applied(tmp_path):
    (path := tmp_path / "file").write_bytes(b"old words")
    _save_log(path, 9, [(0, b"new")])
    log_of(path).write_bytes(log_of(path).read_bytes().replace(b"new", b"bad"))
    with pytest.raises(hpcda.RunError, match="is damaged"):
        recover(path)
    assert path.read_bytes() == b"old words"


def test_an_altered_forecast_is_not_verified(tmp_path):
    hpcda.cycle(ring(), tmp_path, 0.06)
    with h5py.File(next(tmp_path.glob("forecasts/*.nc")), "r+") as file:
        file["ensemble"][2, 0] = 1.0
    summary = hpcda.cycle(ring(), tmp_path, 0.12).summary
    assert "checksum" in summary["warnings"][-1] and not summary["cycling"]["verification"]
