"""Arguments that several commands share."""

import argparse
import itertools
from pathlib import Path
from typing import Any


def add_experiment(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("experiment", metavar="EXPERIMENT", help="a TOML file or a preset's name")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change a setting, such as ensemble.size=48 or filter.name=letkf",
    )


def add_time(parser: argparse.ArgumentParser) -> None:
    """For an analysis with no model."""
    parser.add_argument(
        "--time",
        metavar="T",
        help="analyse only the observations of this time, such as 2024-01-31T06:00 (default: all)",
    )


def overrides(arguments: argparse.Namespace) -> dict[str, Any]:
    from hpcda.settings.loading import parse_overrides

    return parse_overrides(arguments.set)


def count(text: str) -> int:
    """An argument's type: a whole number above zero."""
    if not (text.strip().isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"'{text}' is not a whole number above 0")
    return int(text)


def fresh_folder(arguments: argparse.Namespace, job: str) -> Path:
    """runs/NAME-JOB, or the first of runs/NAME-JOB-2, -3, ... that holds nothing."""
    stem = f"{Path(arguments.experiment).stem}-{job}"
    folders = (Path("runs") / (f"{stem}-{n}" if n > 1 else stem) for n in itertools.count(1))
    return next(folder for folder in folders if not any(folder.glob("*")))
