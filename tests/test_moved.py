import importlib

import pytest


@pytest.mark.parametrize(
    ("old", "new", "name"),
    [
        ("diagnostics.report", "report", "state_maps"),
        ("diagnostics.report.runs", "report.runs", "Run"),
        ("diagnostics.scores", "experiment.scoring.scores", "describe"),
        ("diagnostics.systems", "report.systems", "__doc__"),
        ("storage.files", "files.writing", "write_atomically"),
        ("storage.results", "files.results", "load_results"),
        ("observations.readers", "files.readers", "read_toa5"),
        ("experiment.settings", "settings.tables", "Settings"),
        ("filters.local.inflation", "filters.core.inflation", "inflate"),
    ],
)
def test_a_released_module_path_gives_the_same_objects(old, new, name):
    before, now = (importlib.import_module(f"hpcda.{path}") for path in (old, new))
    assert getattr(before, name) is getattr(now, name)


def test_a_path_that_never_was_is_still_an_error():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("hpcda.storage.nothing")
