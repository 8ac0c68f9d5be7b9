import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpcda.files import transaction
from hpcda.files.transaction import amending, as_recovered, recover

OLD = bytes(range(50))
WRITES = st.lists(st.tuples(st.integers(0, 90), st.binary(min_size=1, max_size=20)), max_size=8)


def seen(path):
    with as_recovered(path) as source:
        return source.read(source.size)


@given(WRITES, st.booleans())
def test_a_file_changes_as_one_in_memory_does_or_not_at_all(tmp_path_factory, writes, fails):
    path, twin = tmp_path_factory.getbasetemp() / "amended", io.BytesIO(OLD)
    path.write_bytes(OLD)
    try:
        with amending(path) as stream:
            for offset, content in writes:
                for file in (stream, twin):
                    file.seek(offset)
                    file.write(content)
                stream.seek(0)
                assert stream.read(stream.size) == twin.getvalue()
                assert seen(path) == OLD
            if fails:
                raise KeyError
    except KeyError:
        pass
    assert path.read_bytes() == (OLD if fails else twin.getvalue())
    assert not transaction.log_of(path).exists()


def test_a_change_cut_short_is_seen_whole_and_then_finished(tmp_path, monkeypatch):
    path = tmp_path / "file"
    path.write_bytes(b"abcdef")
    with monkeypatch.context() as patch, amending(path) as stream:
        stream.seek(4)
        stream.write(b"WXYZ")
        patch.setattr(transaction, "recover", lambda path: None)
    assert path.read_bytes()[:6] == b"abcdef" and seen(path) == b"abcdWXYZ"
    recover(path)
    assert path.read_bytes() == b"abcdWXYZ" and list(tmp_path.iterdir()) == [path]


def test_a_failed_write_is_kept_from_hdf5_and_raised_later(tmp_path, monkeypatch):
    def refuse(*arguments):
        raise OSError(28, "full")

    monkeypatch.setattr(transaction.os, "pwrite", refuse)
    with pytest.raises(OSError, match="full"), transaction.creating(tmp_path / "new") as stream:
        assert stream.write(b"abc") == 3
        stream.seek(0)
        assert stream.read(3) == b"abc"
