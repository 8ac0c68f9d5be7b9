"""Follows docs/tutorial-restarts.md: its commands, its edits, and the output that it quotes."""

import re
import runpy
import shlex
import subprocess
import tomllib
from pathlib import Path

import pytest

from hpcda.cli.main import main
from tests.launching import HPCDA, MPIRUN, environment

ROOT = Path(__file__).parent.parent


def obey(program, *words):
    """Runs one command: in this process where that is possible, to spare the imports."""
    if program == "hpcda":
        assert main(words) == 0
    elif program == "python":
        runpy.run_path(str(ROOT / "examples" / "restarts" / words[0]), run_name="__main__")
    else:
        words = [part for word in words for part in (HPCDA if word == "hpcda" else [word])]
        command = [MPIRUN if program == "mpirun" else program, *words]
        subprocess.run(command, check=True, env=environment(), timeout=600)


@pytest.mark.slow
def test_the_tutorial_runs_as_written(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs" / "tutorial-restarts.md").read_text()
    for language, block in re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL):
        if language == "sh":
            for line in block.splitlines():
                obey(*shlex.split(line))
        elif language == "python":
            exec(block, {})
        elif language == "text":
            printed = " ".join(capfd.readouterr().out.split())
            assert all(" ".join(line.split()) in printed for line in block.splitlines()), printed
        elif language == "toml":  # the two changes that the page asks for
            text = Path("analysis.toml").read_text()
            text = text.replace("[variables.tke]\n", "").replace("# outlier", "outlier")
            assert tomllib.loads(text) == tomllib.loads(block)
            Path("analysis.toml").write_text(text)
    assert "Innovations by kind" in Path("analysis/report.html").read_text()
