import dataclasses
import json
import re
from pathlib import Path

import pytest

from hpcda.cli.main import main
from hpcda.files.results import load_results
from hpcda.filters import FILTERS, TIED_FILTERS
from hpcda.models import MODELS
from hpcda.observations.kinds import KindOptions
from hpcda.observations.records import Fate
from hpcda.settings import tables as settings
from hpcda.settings.plugins import find
from hpcda.settings.validation import defaults

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", ["architecture.md", "settings.md"])
def test_the_python_on_a_page_runs(page):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)
    scope = {"__name__": "__main__"}
    exec("\n".join(blocks), scope)
    assert scope["result"].summary["status"] == "done"


def follow(name, languages="python|toml|csv|sh"):
    """Write a page's files in the present folder, and run its two commands."""
    page = (ROOT / "docs" / name).read_text()
    for language, block in re.findall(rf"```({languages})\n(.*?)```", page, re.DOTALL):
        if language == "sh":
            assert [main(line.split()[1:]) for line in block.splitlines()] == [0, 0]
        else:
            Path(block.split()[1]).write_text(block)  # the first line is "# NAME"


def test_the_page_on_states_runs_as_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    follow("states.md")
    scores = json.loads(Path("ocean/summary.json").read_text())["variables"]
    assert 0 < scores["temp"]["spread"] < 0.35  # a free run keeps 0.4 on average


def test_the_page_on_kinds_runs_as_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    follow("states.md", "python")
    follow("kinds.md")
    results = load_results(Path("kinds/results.nc"))
    assert results.step.values.tolist() == [6, 12]
    assert results.observation_fate.values.tolist() == [Fate.USED] * 3 + [Fate.OUTLIER]


def test_every_setting_and_option_is_documented():
    spans = re.findall(r"`[^`\n]+`", "".join(page.read_text() for page in PAGES))
    documented = set(re.findall(r"\w+", " ".join(spans)))
    tables = [
        kind
        for name, kind in vars(settings).items()
        if name.endswith(("Settings", "Solver", "VariableOptions"))
    ]
    keys = {field.name for kind in (*tables, KindOptions) for field in dataclasses.fields(kind)}
    for table in (FILTERS, TIED_FILTERS, MODELS):
        keys |= {key for name in table for key in defaults(find(name, table, "name", ROOT))}
    assert sorted(keys - documented) == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
