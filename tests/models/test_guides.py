"""The tutorial and the weather example, run as a reader would run them."""

import json
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from hpcda.cli.main import main

ROOT = Path(__file__).parents[2]


def run_script(path, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [str(path), *map(str, arguments)])
    runpy.run_path(str(path), run_name="__main__")


@pytest.mark.slow
def test_the_tutorial_runs_as_written(tmp_path, monkeypatch):
    if not shutil.which("cc"):
        pytest.skip("no C compiler")
    shutil.copytree(ROOT / "examples" / "external", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    page = (ROOT / "docs" / "own-model.md").read_text()
    for language, block in re.findall(r"```(python|toml|sh)\n(.*?)```", page, re.DOTALL):
        if language != "sh":
            Path(block.split()[1]).write_text(block)  # the first line is "# NAME"
            continue
        for command, *words in map(shlex.split, block.splitlines()):
            if command == "hpcda":
                assert main(words) == 0
            elif command == "python":
                run_script(words[0], monkeypatch)
            else:
                subprocess.run([command, *words], check=True)
    filtered, free, external = (
        json.loads(Path(name, "summary.json").read_text())["rmse"]
        for name in ("filtered", "free", "external")
    )
    assert filtered < min(0.1, free / 2)
    assert external < 0.5


@pytest.mark.slow
def test_analyses_of_real_weather_beat_the_free_run_and_persistence(data, tmp_path, monkeypatch):
    script = ROOT / "examples" / "weather" / "cycle.py"
    run_script(script, monkeypatch, data / "era5_z500_members.nc", "--out", tmp_path)
    scores = json.loads((tmp_path / "scores.json").read_text())
    for name in ("LETKF", "hybrid"):
        for error, *rivals in zip(
            scores[name], scores["free run"], scores["persistence"], strict=True
        ):
            assert error < 0.7 * min(rivals)
    assert (tmp_path / "maps.png").read_bytes().startswith(b"\x89PNG")
