"""`hpcda cycle`."""

import argparse
import sys
from contextlib import closing
from pathlib import Path

from hpcda.cli import options
from hpcda.errors import STOPPED_EARLY
from hpcda.parallel.launcher import starting_mpi
from hpcda.process import batch_command


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_experiment(parser)
    parser.add_argument("--out", metavar="DIR", type=Path, required=True, help="the run's folder")
    parser.add_argument(
        "--until",
        metavar="TIME",
        required=True,
        help="a date in UTC such as 2024-01-31T06:00, or now; a model time if start_time is one",
    )


def execute(arguments: argparse.Namespace) -> int:
    with batch_command():
        with starting_mpi():
            from hpcda.cli.progress import ProgressBar
            from hpcda.operations.cycling import cycle
            from hpcda.parallel.communicator import connect

        comm, out = connect(), arguments.out
        with closing(ProgressBar("window")) as progress:
            summary = cycle(
                arguments.experiment,
                out,
                arguments.until,
                comm,
                overrides=options.overrides(arguments),
                progress=progress,
            ).summary
        ledger, stopped = summary["cycling"], summary["status"] == "stopped"
        state = f"{out} stands at {ledger['time']}, after {ledger['windows']} windows."
        if comm.is_root and stopped:
            reason = summary["stopped_by"]
            print(f"hpcda: stopped by {reason}. {state} Run again to go on.", file=sys.stderr)
        elif comm.is_root:
            print(state)
    return STOPPED_EARLY if stopped else 0
