"""Runs `hpcda` as a user would, for the other benchmarks."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py

from hpcda.timing import PHASES


def timed(*words: str, ranks: int = 0) -> float:
    """The wall-clock seconds of a command, from launch to exit."""
    launcher = ["mpirun", "-n", str(ranks)] if ranks else []
    began = time.perf_counter()
    done = subprocess.run(
        [*launcher, sys.executable, "-m", "hpcda", *words], capture_output=True, text=True
    )
    if done.returncode:
        raise SystemExit(done.stderr)
    return time.perf_counter() - began


def run(experiment: str, settings: dict, ranks: int = 0) -> dict:
    """A run's summary, its `wall` time, and the mean seconds of a `cycle` after the first."""
    with tempfile.TemporaryDirectory() as out:
        words = [f"--set={key}={json.dumps(value)}" for key, value in settings.items()]
        wall = timed("run", experiment, *words, "--out", out, ranks=ranks)
        summary = json.loads((Path(out) / "summary.json").read_text())
        with h5py.File(Path(out) / "results.nc") as file:
            steady = slice(min(1, summary["cycles"] - 1), None)
            phases = {phase: float(file[f"seconds_{phase}"][steady].mean()) for phase in PHASES}
    return summary | phases | {"wall": wall, "cycle": sum(phases.values())}
