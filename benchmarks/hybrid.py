"""Compare the hybrid filter with a tuned LETKF of the same size, on seeds that tuned neither.

    python benchmarks/hybrid.py --tune      # sweep the LETKF, and use the best that it finds
    python benchmarks/hybrid.py hard log    # some cases, with the LETKF settings recorded here

Under mpirun the runs are spread over the ranks. The exit status is 1 if a target is missed.
"""

import argparse
import sys
from dataclasses import dataclass, field
from typing import Any

from hpcda.parallel.communicator import connect
from hpcda.studies.sweep import sweep
from hpcda.studies.tables import as_text, with_error

TUNING_SEEDS = (101, 102)
FINAL_SEEDS = (1, 2, 3, 4, 5)
KEYS = ("filter.radius", "filter.inflation", "filter.rotate")


@dataclass
class Case:
    preset: str
    target: float  # the hybrid's RMSE over the LETKF's
    radius: float  # the hybrid's only setting
    grid: tuple[list[Any], ...]  # the LETKF's values of KEYS to try
    tuned: tuple[Any, ...]  # the best of them
    settings: dict[str, Any] = field(default_factory=dict)
    large: bool = False


BOTH = [False, True]
CASES = {
    "hard": Case("lorenz96-hard", 0.82, 12, ([5, 7.3, 11], [1.02, 1.05], BOTH), (7.3, 1.02, True)),
    "log": Case(
        "lorenz96-log", 0.95, 12, ([7, 11, 16], [1.015, 1.03, 1.05], BOTH), (11, 1.03, False)
    ),
    "easy": Case(
        "lorenz96-letkf",
        1.05,
        15,
        ([11, 15, 22], [1.01, 1.02], BOTH),
        (22, 1.01, False),
        {"ensemble.size": 20, "ensemble.std": 1},
    ),
    "dense": Case(
        "barotropic-letkf",
        1.05,
        3,
        ([2, 3, 4], [1.0, 1.05, 1.1], BOTH),
        (3, 1.1, True),
        large=True,
    ),
    "sparse": Case(
        "barotropic-letkf",
        1.05,
        6,
        ([4.5, 6, 7.5], [1.05, 1.15], BOTH),
        (7.5, 1.15, False),
        {"observations.stride": 4},
        large=True,
    ),
}


def scores(case: Case, name: str, vary: dict[str, list[Any]], seeds: tuple[int, ...]) -> list[dict]:
    # The preset's own filter options must not reach either filter.
    plain = {"filter.name": name, "filter.inflation": None, "filter.rotate": None}
    return sweep(case.preset, vary, seeds, overrides=case.settings | plain)


def tune(case: Case) -> tuple[Any, ...]:
    seeds = TUNING_SEEDS[: 1 if case.large else None]
    rows = scores(case, "letkf", dict(zip(KEYS, case.grid, strict=True)), seeds)
    rows.sort(key=lambda row: (row["failed"], row.get("rmse")))
    show([{key: row[key] for key in KEYS} | cells(row) for row in rows])
    return tuple(rows[0][key] for key in KEYS)


def cells(row: dict) -> dict[str, Any]:
    if "rmse" not in row:
        return {"diverged": row["diverged"]}
    return {
        "rmse": with_error(row["rmse"], row.get("rmse_error")),
        "spread/rmse": f"{row['spread'] / row['rmse']:.2f}",
        "diverged": row["diverged"],
        "seconds": f"{row['seconds']:.1f}",
    }


def show(rows: list[dict]) -> None:
    if connect().is_root:
        print(as_text(rows), end="\n\n", flush=True)


def compare(name: str, case: Case, tuned: tuple[Any, ...]) -> bool:
    seeds = FINAL_SEEDS[: 2 if case.large else None]
    (letkf,) = scores(case, "letkf", {k: [v] for k, v in zip(KEYS, tuned, strict=True)}, seeds)
    (hybrid,) = scores(case, "hybrid", {"filter.radius": [case.radius]}, seeds)
    ratio = hybrid["rmse"] / letkf["rmse"]
    calibrated = 0.8 <= hybrid["spread"] / hybrid["rmse"] <= 1.25
    met = ratio <= case.target and calibrated and not hybrid["diverged"]
    verdict = f"{ratio:.3f} (at most {case.target}): {'met' if met else 'MISSED'}"
    show(
        [
            {"case": name, "filter": f"letkf {tuned}", **cells(letkf)},
            {"case": name, "filter": f"hybrid ({case.radius})", **cells(hybrid), "ratio": verdict},
        ]
    )
    return met


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}")
    parser.add_argument("--tune", action="store_true", help="sweep the LETKF's settings first")
    arguments = parser.parse_args()
    if not set(arguments.cases) <= set(CASES):
        parser.error(f"the cases are {', '.join(CASES)}")
    met = [
        compare(name, CASES[name], tune(CASES[name]) if arguments.tune else CASES[name].tuned)
        for name in arguments.cases or CASES
    ]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
