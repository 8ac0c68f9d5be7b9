"""The analysis, the noisy step and the first run beside another checkout's, on one core.

python benchmarks/analysis.py CHECKOUT [--rounds N] [CASE ...]

The two take turns, and the least processor time counts. Each analysis is of a periodic 128² field,
with adaptive inflation, and includes the search for neighbours.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcda.filters.kalman.etkf import ETKF
from hpcda.filters.local.letkf import LETKF
from hpcda.filters.window import Dynamics, Window
from hpcda.models.barotropic import Barotropic
from hpcda.models.base import Model, grid_of
from hpcda.numerics.covariance import Covariance
from hpcda.numerics.grid import Grid
from hpcda.numerics.random import Draw, Streams
from hpcda.observations.errors import Errors
from hpcda.observations.network import Network
from hpcda.observations.observations import Observations
from hpcda.observations.records import Clock
from hpcda.parallel.communicator import connect
from hpcda.parallel.ensemble import Ensemble
from hpcda.parallel.layout import Layout
from hpcda.process import keep_freed_memory

SIDE, LENGTH, ERROR = 128, 4.0, 0.5  # the fields' correlation length, and the observations' error
FIRST_RUN = ["run", "barotropic-letkf", "--set", "model.size=32", "--set", "cycles=2"]


class Analysis(NamedTuple):
    """A `stride` of 0 scatters as many observations as points, anew for each analysis."""

    members: int
    stride: int
    options: dict[str, Any]
    kind: type = LETKF


ANALYSES = {
    "moving": Analysis(24, 0, {"radius": 3.0}),
    "24a": Analysis(24, 1, {"radius": 3.0}),
    "24b": Analysis(24, 4, {"radius": 8.0}),
    "96a": Analysis(96, 1, {"radius": 3.0}),
    "96b": Analysis(96, 4, {"radius": 8.0}),
    "coarsen-3": Analysis(24, 4, {"radius": 8.0, "coarsen": 3}),
    "coarsen-6": Analysis(24, 4, {"radius": 8.0, "coarsen": 6}),
    "etkf": Analysis(96, 4, {}, ETKF),
}
CASES = [*ANALYSES, "step", "first"]

#: Does a case once; returns its seconds and its error.
Trial = Callable[[], tuple[float, float]]


def smooth_fields(count: int, rng: np.random.Generator) -> np.ndarray:
    """`(count, SIDE, SIDE)`, with unit variance and a Gaussian correlation."""
    waves = 2 * np.pi * np.fft.fftfreq(SIDE)
    gains = np.exp(-(waves[:, None] ** 2 + waves**2) * LENGTH**2 / 4)
    fields = np.fft.ifft2(np.fft.fft2(rng.normal(size=(count, SIDE, SIDE))) * gains).real
    return fields / fields.std()


def analysis(case: Analysis) -> Trial:
    rng, grid = np.random.default_rng(0), Grid((SIDE, SIDE), (True, True))
    kind = case.kind  # a checkout without `coarsen` does the exact analysis
    filter_ = kind(**{key: value for key, value in case.options.items() if hasattr(kind, key)})
    layout = Layout.even(connect().alone(), case.members)

    def trial() -> tuple[float, float]:
        fields = smooth_fields(case.members + 1, rng)
        if case.stride:
            places = np.mgrid[: SIDE : case.stride, : SIDE : case.stride].reshape(2, -1).T * 1.0
        else:
            places = SIDE * rng.random((SIDE**2, 2))
        network, errors = Network(grid, places), Errors(np.full(len(places), ERROR))
        values = network.sample(fields[:1])[0]
        observations = Observations(values + ERROR * rng.normal(size=len(values)), network, errors)
        dynamics = Dynamics(Model(), grid, None, Clock(0.0, 1.0), Streams(1), Model)
        ensemble = Ensemble(layout, grid, fields[1:].copy())
        began = time.process_time()
        filter_.analyse(ensemble, Window(dynamics, 0, 0, observations))
        seconds = time.process_time() - began
        return seconds, float(np.sqrt(np.mean((ensemble.states.mean(axis=0) - fields[0]) ** 2)))

    return trial


def noisy_step(steps: int = 50) -> Trial:
    model, streams, ids = Barotropic(256), Streams(0), np.arange(1)
    noise = Covariance(grid_of(model), 0.01 * model.dt, "soar", 4)
    start = model.initial(np.random.default_rng(0).normal(size=(1, 256, 256)))

    def trial() -> tuple[float, float]:
        states, began = start.copy(), time.process_time()
        for step in range(steps):
            model.step(states, step * model.dt)
            noise.add(states, Draw(streams, "noise", step, ids))
        return (time.process_time() - began) / steps, np.nan

    return trial


def first_run() -> tuple[float, float]:
    """A whole `hpcda run` on an empty cache."""
    with tempfile.TemporaryDirectory() as folder:
        words = [sys.executable, "-m", "hpcda", *FIRST_RUN, "--set", "burn_in=0", "--out", "out"]
        environment = os.environ | {"NUMBA_CACHE_DIR": folder}
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        subprocess.run(words, cwd=folder, env=environment, check=True, capture_output=True)
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, np.nan


def serve(case: str) -> None:
    """Do the case once for each line of input, with whichever `hpcda` is on the path."""
    keep_freed_memory()
    trial = first_run
    if case != "first":
        trial = noisy_step() if case == "step" else analysis(ANALYSES[case])
        trial()  # compiles and plans
    for _ in sys.stdin:
        print(json.dumps(trial()), flush=True)


def compare(case: str, checkouts: list[Path], rounds: int) -> np.ndarray:
    """Seconds and errors, `(rounds, checkouts, 2)`."""
    workers = [
        subprocess.Popen(
            [sys.executable, "-P", __file__, str(checkout), "--serve", case],
            env=os.environ | {"PYTHONPATH": str(checkout.resolve()), "OMP_NUM_THREADS": "1"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        for checkout in checkouts
    ]

    def ask(worker: Any) -> list[float]:
        print(file=worker.stdin, flush=True)
        return json.loads(worker.stdout.readline())

    results = np.array([[ask(worker) for worker in workers] for _ in range(rounds)])
    for worker in workers:
        worker.communicate()
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--rounds", type=int, default=7, help="the first run gets a third of them")
    parser.add_argument("--serve", help=argparse.SUPPRESS)
    options = parser.parse_intermixed_args()
    if options.serve:
        return serve(options.serve)
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"no case {', '.join(sorted(unknown))}: choose among {', '.join(CASES)}")
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    print("| Case | Here | There | Speed-up | Error here ÷ there |\n|---|---|---|---|---|")
    for case in options.cases or CASES:
        rounds = -(-options.rounds // 3) if case == "first" else options.rounds
        results = compare(case, [Path(__file__).parents[1], options.checkout], rounds)
        (here, there), errors = results[..., 0].min(axis=0), results[..., 1].mean(axis=0)
        scale, unit = {"step": (1e3, "ms"), "first": (1, "s")}.get(case, (1e6 / SIDE**2, "µs"))
        times = f"{scale * here:.3g} {unit} | {scale * there:.3g} {unit} | {there / here:.2f}"
        error = f"{errors[0] / errors[1]:.4f}" if case in ANALYSES else ""
        print(f"| {case} | {times} | {error} |", flush=True)


if __name__ == "__main__":
    main()
