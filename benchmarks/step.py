"""Time the noisy barotropic step on one core, against the plain NumPy and SciPy scheme."""

import argparse
import itertools
import json
import runpy
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.models.barotropic import Barotropic
from hpcda.models.base import grid_of
from hpcda.numerics.covariance import Covariance
from hpcda.numerics.random import Draw, Streams

DEFAULT_BASELINE = Path(__file__).resolve().parents[2] / "shared" / "baseline.py"
COMPARED_STEPS = 50

Run = Iterator[np.ndarray]


def ours(start: np.ndarray, order: int, dtype: type) -> Run:
    model, streams = Barotropic(len(start), order=order), Streams(0)
    noise = Covariance(grid_of(model), 0.01 * model.dt, "soar", 4)
    states, ids = start[None].astype(dtype), np.arange(1)
    for step in itertools.count():
        model.step(states, step * model.dt)
        noise.add(states, Draw(streams, "noise", step, ids))
        yield states


def plain(start: np.ndarray, reference: Any, rng: np.random.Generator) -> Run:
    state = start
    while True:
        state = reference.step(state, rng)
        yield state


def after(run: Run, steps: int) -> np.ndarray:
    return next(itertools.islice(run, steps - 1, None))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--baseline", type=Path, default=DEFAULT_BASELINE, help="its Python file")
    parser.add_argument("--size", type=int, default=256)
    parser.add_argument("--rounds", type=int, default=30, help="the best round counts")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    if not options.baseline.is_file():
        parser.error(f"no reference scheme at {options.baseline}: give --baseline")

    reference = runpy.run_path(str(options.baseline))["Baseline"](options.size)
    rng = np.random.default_rng(0)
    start = reference.start(rng)
    # Each is timed for about as long as the others, so all are as likely to find a quiet spell.
    runs = {
        "baseline": (plain(start, reference, rng), 1),
        "order 1": (ours(start, 1, np.float64), 15),
        "order 2": (ours(start, 2, np.float64), 15),
        "float32": (ours(start, 1, np.float32), 15),
    }
    double, single = (after(runs[name][0], COMPARED_STEPS) for name in ("order 1", "float32"))
    error = np.sqrt(np.mean((single - double) ** 2))
    best = dict.fromkeys(runs, np.inf)
    for _ in range(options.rounds):
        for name, (run, steps) in runs.items():
            next(run)  # to warm the caches
            begin = time.process_time()
            after(run, steps)
            best[name] = min(best[name], 1e3 * (time.process_time() - begin) / steps)

    figures = {f"{name}, ms a step": value for name, value in best.items()}
    figures["speed-up over the baseline"] = best["baseline"] / best["order 1"]
    figures["cost of order 2 over order 1"] = best["order 2"] / best["order 1"]
    figures["speed-up from float32"] = best["order 1"] / best["float32"]
    figures[f"RMS error from float32 after {COMPARED_STEPS} steps"] = float(error)
    if options.json:
        print(json.dumps(figures, indent=2))
    else:
        for name, value in figures.items():
            print(f"{name:42}{value:10.3g}")


if __name__ == "__main__":
    main()
