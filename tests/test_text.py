import contextlib
import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpcda import text
from hpcda.errors import InputError

SETTINGS = '# Réglages\nseed = 1\n[model]\nname = "été"\ndt = 0.001\nwrap = true\n'
EXPECTED = {"seed": 1, "model": {"name": "été", "dt": 0.001, "wrap": True}}


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "a.toml"

    def save(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be", "cp1252"]
)
def test_encodings_and_line_endings(save, encoding, ending):
    path = save(SETTINGS.replace("\n", ending).encode(encoding))
    assert text.read_text(path) == SETTINGS
    assert text.read_toml(path) == EXPECTED


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("0.001", ".001"),
        ("0.001", "1.D-3  # Fortran"),
        ("0.001", "0,001"),
        ("0.001", "1e−3"),
        ("true", "True"),
        ("true", ".TRUE."),
        ('"été"', "“été”"),
        ("seed =", "seed\u00a0="),
        ("# Réglages", "```toml"),
    ],
)
def test_slips_with_one_meaning(save, old, new):
    assert text.read_toml(save(SETTINGS.replace(old, new))) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a = 1\nsize = 1,000\n", "line 2.*ambiguous"),
        ("name = lorenz63\n", "Text needs quotes"),
        ('file = "C:\\data\\obs.csv"\n', "single quotes"),
        ("a = " + "[" * 5000, "nested too deeply"),
        ('a = 1\nfile = "данные.csv"'.encode("cp1251"), "line 2.*Save the file as UTF-8"),
        (SETTINGS.encode("utf-16")[:-1], "cut short"),
        ("a = 1\nb = 2\0\0", "line 2: a zero byte"),
    ],
)
def test_refusals(save, content, message):
    with pytest.raises(InputError, match=message):
        text.read_toml(save(content))


def test_a_date_needs_no_seconds(save):
    assert text.read_toml(save("t = 2024-01-31 06:30"))["t"].isoformat() == "2024-01-31T06:30:00"


def test_another_code_page_does_no_harm_in_a_comment(save):
    assert text.read_toml(save("# данные\na = 1".encode("cp1251"))) == {"a": 1}


def test_what_is_not_a_small_file_is_refused_unread(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(text.MAX_TEXT_BYTES + 1)
    causes = {"pipe": "not an ordinary", "huge": "over the limit", "no": "no such", ".": "folder"}
    for name, message in causes.items():
        with pytest.raises(InputError, match=message):
            text.read_text(tmp_path / name)


@given(st.integers(0, len(SETTINGS)), st.binary(max_size=4))
def test_damage_gives_no_traceback(save, at, noise):
    content = SETTINGS.encode()
    with contextlib.suppress(InputError):
        assert isinstance(text.read_toml(save(content[:at] + noise + content[at:])), dict)
