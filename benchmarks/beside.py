"""The time of a cycle beside another checkout's, in turns, for the cases of the other benchmarks.

python benchmarks/beside.py CHECKOUT [--rounds N] [CASE ...]
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

SHORT = {"cycles": 4, "observations.every": 10}
WALK = {
    "model": {"name": "linear"},
    "noise": {"variance": 1},
    "ensemble": {"size": 10**6, "start": 0},
    "observations": {"error_std": 1},
    "filter": {"name": "sir"},
}
ETKF = {"name": "etkf", "inflation": 1.013, "rotate": True}
SIR = {"name": "sir", "jitter": 1.0, "resample_below": 0.5}
#: Name -> the experiment, what changes in it, and the ranks.
CASES = {
    "etkf": ("lorenz96-letkf", {"filter": ETKF, "ensemble.size": 24, "cycles": 1000}, 1),
    "letkf": ("lorenz96-letkf", {"ensemble.size": 20, "cycles": 800}, 1),
    "bootstrap": ("lorenz96-letkf", {"filter": SIR, "ensemble.size": 1000, "cycles": 300}, 1),
    "lorenz63-sir": ("lorenz63-sir", {"cycles": 500}, 1),
    "hybrid": ("lorenz96-hard", {"cycles": 60}, 1),
    "walk": (WALK, {"cycles": 20}, 1),
    "stations": ("barotropic-letkf", SHORT | {"model.size": 64, "observations.stations": 1000}, 1),
    "barotropic-ewpf": ("barotropic-ewpf", SHORT, 1),
    "barotropic-letkf": ("barotropic-letkf", SHORT, 1),
    "barotropic-hybrid": ("barotropic-hybrid", SHORT, 1),
    "barotropic-ewpf, 2 ranks": ("barotropic-ewpf", SHORT, 2),
    "barotropic-letkf, 2 ranks": ("barotropic-letkf", SHORT, 2),
}
#: The first cycle compiles and plans, so it is left out.
TIMER = """
import json, statistics, sys, time, hpcda
from hpcda.process import keep_freed_memory
keep_freed_memory()
experiment, changes = json.loads(sys.argv[1])
marks = []
hpcda.run(experiment, overrides=changes, progress=lambda *_: marks.append(time.perf_counter()))
if marks:
    print(statistics.median(after - before for before, after in zip(marks, marks[1:])))
"""


def seconds(checkout: Path, case: str) -> float:
    """The median time of a cycle."""
    experiment, changes, ranks = CASES[case]
    words = [sys.executable, "-P", "-c", TIMER, json.dumps([experiment, changes | {"burn_in": 0}])]
    environment = os.environ | {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "1"}
    command = ["mpirun", "-n", str(ranks), *words]
    return float(subprocess.run(command, env=environment, check=True, capture_output=True).stdout)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("cases", nargs="*", metavar="CASE")
    parser.add_argument("--rounds", type=int, default=3, help="the quickest round counts")
    options = parser.parse_intermixed_args()
    print("| Case | ms here | ms there | Ratio |\n|---|---|---|---|")
    for case in options.cases or CASES:
        pair = Path(__file__).parents[1], options.checkout
        rounds = [[seconds(checkout, case) for checkout in pair] for _ in range(options.rounds)]
        here, there = map(min, zip(*rounds, strict=True))
        print(f"| {case} | {1e3 * here:.3g} | {1e3 * there:.3g} | {here / there:.2f} |", flush=True)
