"""`hpcda report`."""

import argparse
from pathlib import Path

from hpcda.parallel.launcher import launched_rank


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folders", nargs="+", metavar="DIR", type=Path, help="a run's folder")
    parser.add_argument(
        "--out", metavar="FILE", type=Path, help="the page (default: report.html in the first DIR)"
    )


def execute(arguments: argparse.Namespace) -> int:
    if launched_rank() == 0:  # under a launcher, the other ranks would write the same file
        from hpcda.report import write_report

        print(write_report(arguments.folders, arguments.out))
    return 0
