"""`hpcda analyse`."""

import argparse
import shlex
from pathlib import Path

from hpcda.cli import options
from hpcda.parallel.launcher import starting_mpi


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_experiment(parser)
    parser.add_argument(
        "--out",
        metavar="DIR",
        type=Path,
        required=True,
        help="the folder for the analysed members and the results",
    )
    options.add_time(parser)
    parser.add_argument(
        "--previous",
        metavar="DIR",
        type=Path,
        help="the last analysis's --out: carry on what its filter had learnt",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the analysis in --out")


def execute(arguments: argparse.Namespace) -> int:
    with starting_mpi():
        from hpcda.operations.offline.driver import analyse_files
        from hpcda.parallel.communicator import connect

    comm, out = connect(), arguments.out
    summary = analyse_files(
        arguments.experiment,
        out,
        comm,
        overrides=options.overrides(arguments),
        time=arguments.time,
        previous=arguments.previous,
        overwrite=arguments.overwrite,
    )
    if comm.is_root:
        print(
            f"{len(summary['members']):,} members analysed in {summary['seconds']:.1f} s: "
            f"{summary['observations_used']:,} observations used, "
            f"{summary['observations_rejected']:,} rejected."
        )
        print(
            f"The members are in {out / 'members'}. To see what changed: "
            f"hpcda report {shlex.quote(str(out))}"
        )
    return 0
