"""Scores of every filter on the same data, and the equal-weight filters' bias, as Markdown.

python benchmarks/filters.py [--seeds N] [FILTER ...]
"""

import argparse
import logging
import math
import statistics
from typing import Any

import hpcda
from hpcda.errors import CycleError
from hpcda.filters import FILTERS

#: Column -> a preset, and what changes in it.
PROBLEMS: dict[str, tuple[str, dict[str, Any]]] = {
    "Lorenz-63": (
        "lorenz63-sir",
        {"noise.variance": 0.5, "ensemble.size": 100, "cycles": 120, "burn_in": 20},
    ),
    "Lorenz-96, noisy": ("lorenz96-ewpf", {"cycles": 100}),
    "Lorenz-96, seldom": ("lorenz96-hard", {"ensemble.size": 40, "cycles": 150, "burn_in": 30}),
    "Lorenz-96, log": ("lorenz96-log", {"cycles": 300, "burn_in": 100}),
    "Barotropic 64²": ("barotropic-ewpf", {"model.size": 64, "cycles": 3, "burn_in": 1}),
}
NOISE, ERROR = 0.04, 0.12  # variances of the random walk
WALKS = [(1, 2500), (10, 25), (10, 2500), (1000, 25)]  # variables and particles
BIASED: dict[str, dict[str, Any]] = {
    "`optimal`": {"name": "optimal"},
    "`ewpf`": {"name": "ewpf"},
    "`ewpf`, upper root": {"name": "ewpf", "root": "upper"},
    "`iewpf`": {"name": "iewpf"},
    "`iewpf`, `beta = 0.25`": {"name": "iewpf", "beta": 0.25},
    "`iewpf`, one stage": {"name": "iewpf", "stages": 1},
    "`iewpf`, one stage, lower root": {"name": "iewpf", "stages": 1, "root": "lower"},
}


def score(name: str, preset: str, changes: dict[str, Any], seeds: int) -> str:
    """RMSE (spread), averaged over the seeds."""
    changes = changes | {"filter": {"name": name}}
    try:
        runs = [
            hpcda.run(preset, overrides=changes | {"seed": s + 1}).summary for s in range(seeds)
        ]
    except hpcda.InputError:
        return "refuses"
    except CycleError:
        return "fails"
    rmse, spread = (statistics.mean(run[key] for run in runs) for key in ("rmse", "spread"))
    return f"{rmse:#.3g} ({round(spread, 4):#.2g})"


def bias(options: dict[str, Any], variables: int, particles: int) -> str:
    """The ensemble's variance / its mean square error, each over the Kalman filter's."""
    exact = (math.sqrt(NOISE**2 + 4 * NOISE * ERROR) - NOISE) / 2
    experiment = {
        "cycles": 20 + max(1000 // variables, 30),
        "model": {"name": "linear", "size": variables},
        "noise": {"variance": NOISE},
        "ensemble": {"size": particles, "start": 0, "std": math.sqrt(exact)},
        "observations": {"error_std": math.sqrt(ERROR)},
        "filter": options,
    }
    try:
        results = hpcda.run(experiment).to_xarray().isel(time=slice(20, None))
    except hpcda.InputError:
        return "refuses"
    variance, error = (float((results[key] ** 2).mean()) / exact for key in ("spread", "rmse"))
    return f"{variance:.2f} / {error:.2f}"


def row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("filters", nargs="*", default=list(FILTERS))
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)  # many of these runs diverge, which the table shows

    row("Filter", *PROBLEMS)
    row(*["---"] * (len(PROBLEMS) + 1))
    for name in arguments.filters:
        row(f"`{name}`", *(score(name, *problem, arguments.seeds) for problem in PROBLEMS.values()))
    print()
    row("Filter", *(f"n {variables}, N {particles}" for variables, particles in WALKS))
    row(*["---"] * (len(WALKS) + 1))
    for label, options in BIASED.items():
        if options["name"] in arguments.filters:
            row(label, *(bias(options, *walk) for walk in WALKS))


if __name__ == "__main__":
    main()
