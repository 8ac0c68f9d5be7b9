"""`hpcda run`."""

import argparse
import shlex
import sys
from contextlib import closing
from pathlib import Path

from hpcda.cli import options
from hpcda.errors import STOPPED_EARLY
from hpcda.parallel.launcher import starting_mpi
from hpcda.process import batch_command

_SCORES = ("rmse", "spread", "observation_rmse", "log_likelihood")


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_experiment(parser)
    parser.add_argument(
        "--out", metavar="DIR", type=Path, help="the run's folder (default: runs/NAME)"
    )
    existing = parser.add_mutually_exclusive_group()
    existing.add_argument(
        "--resume",
        action="store_true",
        help="go on from the last checkpoint, or start if there is none",
    )
    existing.add_argument("--overwrite", action="store_true", help="replace the run in DIR")


def folder_of(arguments: argparse.Namespace) -> Path:
    return arguments.out or Path("runs") / Path(arguments.experiment).stem


def execute(arguments: argparse.Namespace) -> int:
    out = folder_of(arguments)
    with batch_command():  # at once: a scheduler's warning may come during the imports
        with starting_mpi():
            from hpcda.cli.progress import ProgressBar
            from hpcda.experiment.driver import run
            from hpcda.parallel.communicator import connect

        comm = connect()
        with closing(ProgressBar()) as progress:
            summary = run(
                arguments.experiment,
                out,
                comm,
                overrides=options.overrides(arguments),
                resume=arguments.resume,
                overwrite=arguments.overwrite,
                progress=progress,
            ).summary
        stopped = summary["status"] == "stopped"
        if comm.is_root and stopped:
            print(
                f"hpcda: stopped by {summary['stopped_by']} after {summary['cycles']} cycles, "
                f"with a checkpoint in {out}. Run again with --resume.",
                file=sys.stderr,
            )
        elif comm.is_root:
            scores = [
                f"{name} {summary[name]:.{7 if 'log' in name else 4}g}"
                for name in _SCORES
                if name in summary
            ]
            print(f"{summary['cycles']} cycles in {summary['seconds']:.1f} s: {', '.join(scores)}")
            print(f"Results are in {out}. To see them: hpcda report {shlex.quote(str(out))}")
    return STOPPED_EARLY if stopped else 0
