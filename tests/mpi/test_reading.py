"""The root alone reads the observation files."""

import pytest

import hpcda
from hpcda.errors import InputError
from hpcda.experiment.assembly import assemble
from hpcda.experiment.sources import Files
from hpcda.files.readers import reading
from hpcda.parallel.communicator import connect
from hpcda.settings.loading import load
from tests.files import test_in_memory as in_memory


def system_of(path):
    options = {"file": path, "error_std": 1, "seconds_per_step": 3600, "start_at_first": True}
    experiment = {"model": {"name": "linear"}, "filter": {"name": "sir"}, "observations": options}
    return assemble(load(experiment, None))


def test_a_file_is_parsed_once_and_all_ranks_learn_the_same(world, shared_path, monkeypatch):
    comm, good, bad = connect(world), shared_path / "good.csv", shared_path / "bad.csv"
    if comm.is_root:
        good.write_text("time,value\n2024-01-01 03:20,1\n2024-01-01 01:00,2\n")
        bad.write_text("time,value\n2024-01-01,two\n")
    world.Barrier()
    alone = Files(expected := system_of(good))
    parsed, parse = [], reading.read_table
    monkeypatch.setattr(reading, "read_table", lambda *a: parsed.append(a[0]) or parse(*a))
    source = Files(system := system_of(good), comm)
    assert parsed == [good] * comm.is_root
    assert (source.cycles, source.longest_window) == (2, 2)
    assert system.dynamics.clock == expected.dynamics.clock
    assert source.warnings == alone.warnings and "20 min" in source.warnings[0]
    if comm.is_root:
        assert source.fingerprint(2) == alone.fingerprint(2)
        assert source.batch(0).where(0) == f"{good}, line 3"
    with pytest.raises(InputError, match=r"bad\.csv, line 2"):
        Files(system_of(bad), comm)


def test_data_in_memory_gives_the_same_bits_across_a_restart(world, shared_path):
    alone = in_memory.means(hpcda.run(in_memory.experiment(), comm=connect(world).alone()))
    hpcda.run(in_memory.experiment(in_memory.TABLE[:3]), shared_path / "run", world)
    result = hpcda.run(in_memory.experiment(), shared_path / "run", world, resume=True)
    assert in_memory.means(result).tobytes() == alone.tobytes()
    with pytest.raises(InputError, match=r"the DataFrame in observations\.file, row 0"):
        hpcda.run(in_memory.experiment(in_memory.TABLE.assign(x="far")), comm=world)
