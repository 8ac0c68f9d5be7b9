"""Time the noisy barotropic step on one core, against the plain NumPy and SciPy scheme."""

import argparse
import json
import runpy
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from hpcda.models.barotropic import Barotropic
from hpcda.models.base import grid_of
from hpcda.numerics.covariance import Covariance
from hpcda.numerics.random import Draw, Streams

DEFAULT_BASELINE = Path(__file__).resolve().parents[2] / "shared" / "baseline.py"
STEPS = 50

Run = Callable[[], np.ndarray]


def ours(start: np.ndarray, order: int, dtype: type) -> Run:
    model, streams = Barotropic(len(start), order=order), Streams(0)
    noise = Covariance(grid_of(model), 0.01 * model.dt, "soar", 4)

    def run() -> np.ndarray:
        states = start[None].astype(dtype)
        for step in range(STEPS):
            model.step(states, step * model.dt)
            noise.add(states, Draw(streams, "noise", step, np.arange(1)))
        return states

    return run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--baseline", type=Path, default=DEFAULT_BASELINE, help="its Python file")
    parser.add_argument("--size", type=int, default=256)
    parser.add_argument("--rounds", type=int, default=9, help="the best round counts")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    if not options.baseline.is_file():
        parser.error(f"no reference scheme at {options.baseline}: give --baseline")

    reference = runpy.run_path(str(options.baseline))["Baseline"](options.size)
    rng = np.random.default_rng(0)
    start = reference.start(rng)
    runs: dict[str, tuple[Run, int]] = {
        "baseline": (
            lambda: reference.step(reference.step(reference.step(start, rng), rng), rng),
            3,
        ),
        "order 1": (ours(start, 1, np.float64), STEPS),
        "order 2": (ours(start, 2, np.float64), STEPS),
        "float32": (ours(start, 1, np.float32), STEPS),
    }
    ends = {name: run() for name, (run, _) in runs.items()}  # this also warms the caches
    best = dict.fromkeys(runs, np.inf)
    for _ in range(options.rounds):  # interleaved, so that a busy spell slows all alike
        for name, (run, steps) in runs.items():
            begin = time.process_time()
            run()
            best[name] = min(best[name], 1e3 * (time.process_time() - begin) / steps)

    figures = {f"{name}, ms a step": value for name, value in best.items()}
    figures["speed-up over the baseline"] = best["baseline"] / best["order 1"]
    figures["cost of order 2 over order 1"] = best["order 2"] / best["order 1"]
    figures["speed-up from float32"] = best["order 1"] / best["float32"]
    error = np.sqrt(np.mean((ends["float32"] - ends["order 1"]) ** 2))
    figures[f"RMS error from float32 after {STEPS} steps"] = float(error)
    if options.json:
        print(json.dumps(figures, indent=2))
    else:
        for name, value in figures.items():
            print(f"{name:42}{value:10.3g}")


if __name__ == "__main__":
    main()
