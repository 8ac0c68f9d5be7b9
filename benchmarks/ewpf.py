"""The EWPF's two roots, and the readings of van Leeuwen's (2017) barotropic case, as Markdown.

python benchmarks/ewpf.py roots | readings
"""

import logging
import sys
from typing import Any

import numpy as np
from filters import row

import hpcda

ROOTS = ("lower", "upper")
WHOLE = {"all": slice(None)}
HALVES = {"observed": slice(0, None, 2), "unobserved": slice(1, None, 2)}
SMALL = {"model.size": 128, "cycles": 6, "burn_in": 2}
#: Row -> a preset, what changes in it, the number of seeds, and the points to score.
PROBLEMS: dict[str, tuple[str, dict[str, Any], int, dict[str, slice]]] = {
    "`lorenz96-ewpf`": ("lorenz96-ewpf", {}, 5, HALVES),
    "… with `relaxation = 0.5`": ("lorenz96-ewpf", {"filter.relaxation": 0.5}, 5, HALVES),
    "… with `stride = 1`": ("lorenz96-ewpf", {"observations.stride": 1}, 5, WHOLE),
    "`barotropic-ewpf` at 128²": ("barotropic-ewpf", SMALL, 3, WHOLE),
    "… with `stride = 4`": ("barotropic-ewpf", SMALL | {"observations.stride": 4}, 3, WHOLE),
    "`barotropic-paper` at 128²": ("barotropic-paper", SMALL, 3, WHOLE),
}
#: Row -> what changes in `barotropic-paper`, and the number of seeds.
READINGS: dict[str, tuple[dict[str, Any], int]] = {
    "Variance per step, K as a rate": ({}, 12),
    "Variance per step, K per step": ({"filter.relaxation": 0.1}, 2),
    "Variance per step, no pull": ({"filter.relaxation": 0}, 2),
    "Variance per unit time, K per step": ({"noise.variance": 0.01, "filter.relaxation": 0.1}, 2),
}


def scores(preset: str, changes: dict[str, Any], parts: dict[str, slice]) -> list[list[float]]:
    """For each part of the state, the time means of its RMSE and its spread."""
    result = hpcda.run(preset, overrides=changes)
    results = result.to_xarray().isel(time=slice(-result.summary["scored_cycles"], None))
    fields = (results.analysis_mean - results.truth, results.analysis_spread)
    squares = [field.values.reshape(len(field), -1) ** 2 for field in fields]
    return [
        [np.sqrt(one[:, part].mean(axis=1)).mean() for one in squares] for part in parts.values()
    ]


def roots() -> None:
    """RMSE (spread) under each root, as means over the seeds."""
    row("Case", "Points", *ROOTS, "Seeds in which upper wins")
    for label, (preset, changes, seeds, parts) in PROBLEMS.items():
        found = np.array(
            [
                [scores(preset, changes | {"seed": s + 1, "filter.root": r}, parts) for r in ROOTS]
                for s in range(seeds)
            ]
        )
        for part, runs in zip(parts, np.moveaxis(found, 2, 0), strict=True):
            cells = (f"{rmse:#.3g} ({spread:#.2g})" for rmse, spread in runs.mean(axis=0))
            row(label, part, *cells, f"{np.sum(runs[:, 1, 0] < runs[:, 0, 0])} of {seeds}")


def readings() -> None:
    """Figure 5.4's two numbers under each reading, and how fast the truth decorrelates."""
    row("Reading", "Seeds", "Mean absolute error", "Mean spread")
    for label, (changes, seeds) in READINGS.items():
        found = []
        for seed in range(1, seeds + 1):
            overrides = changes | {"seed": seed, "cycles": 1}
            results = hpcda.run("barotropic-paper", overrides=overrides).to_xarray()
            error = abs(results.analysis_mean - results.truth)
            found.append((error.mean().item(), results.analysis_spread.mean().item()))
        row(label, str(seeds), *(f"{min(one):.4f}–{max(one):.4f}" for one in np.transpose(found)))
    free = {"filter": {"name": "none"}, "ensemble.size": 1, "observations.every": 25, "cycles": 24}
    for variance in (0.25, 0.01):
        run = hpcda.run("barotropic-paper", overrides=free | {"noise.variance": variance})
        correlations = np.corrcoef(run.to_xarray().truth.values.reshape(24, -1)).diagonal(1)
        print(f"variance {variance}: correlation over 25 steps {correlations.mean():.2f}")


if __name__ == "__main__":
    cases = {case.__name__: case for case in (roots, readings)}
    if len(sys.argv) != 2 or sys.argv[1] not in cases:
        sys.exit(__doc__)
    logging.disable(logging.WARNING)  # too little spread is one of the results
    cases[sys.argv[1]]()
