import itertools

import pytest

from hpcda.files.readers import read_observations
from hpcda.files.readers.options import FileOptions
from hpcda.files.readers.reading import read_files
from hpcda.numerics.grid import Grid
from hpcda.observations.kinds import KindOptions
from hpcda.observations.records import KIND_NAME, Clock

RING, HALF_STEPS = Grid((8,), (True,)), Clock(0.0, 0.5)


@pytest.fixture(scope="session")
def save(tmp_path_factory):
    """Makes a path of text, bytes or a path."""
    folder, numbers = tmp_path_factory.mktemp("observations"), itertools.count()

    def save(content):
        if not isinstance(content, str | bytes):
            return content
        path = folder / f"{next(numbers)} obs"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture(scope="session")
def reading(save):
    """Like `read`, with the clock, the warnings and the origins beside the records."""

    def reading(*files, grid=RING, clock=HALF_STEPS, at_first=False, **options):
        asked = {key: options.pop(key) for key in ("members", "timeless") if key in options}
        tables = {name: KindOptions(**own) for name, own in options.pop("by_kind", {}).items()}
        options = FileOptions(**options, by_kind=tables)
        return read_files(list(map(save, files)), options, grid, clock, at_first, **asked)

    return reading


@pytest.fixture(scope="session")
def read(save):
    """Reads files given as text, bytes or paths."""

    def read(*files, grid=RING, clock=HALF_STEPS, **options):
        return read_observations(list(map(save, files)), FileOptions(**options), grid, clock)

    return read


@pytest.fixture(scope="session")
def bits():
    """Records in a form that compares equal only when every bit does, but for the kinds' names."""
    return lambda records: {k: v.tobytes() for k, v in records.columns().items() if k != KIND_NAME}
