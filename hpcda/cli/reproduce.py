"""`hpcda reproduce`."""

import argparse
import itertools
import sys
from contextlib import closing
from functools import partial
from pathlib import Path

from hpcda.cli import unused
from hpcda.errors import InputError
from hpcda.parallel.launcher import launched_rank, starting_mpi
from hpcda.studies.papers import REPRODUCTIONS, select


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "names",
        metavar="NAME",
        nargs="*",
        help="a reproduction, an author (van-leeuwen, slivinski, baehr) or all; none lists them",
    )
    add("--quick", action="store_true", help="a small version, which takes seconds")
    add("--seed", metavar="N", type=int, default=1, help="the first seed (default: 1)")
    add("--data", metavar="FILE", type=Path, help="the anemometer record for baehr-turbulence")
    add(
        "--out",
        metavar="DIR",
        type=Path,
        help="for the tables and figures (default: a new runs/reproduce)",
    )
    add("--overwrite", action="store_true", help="replace these reproductions' files in DIR")


def execute(arguments: argparse.Namespace) -> int:
    names = select(arguments.names)
    if not names:
        unused.flags(arguments, "without a NAME", "quick", "seed", "data", "out", "overwrite")
        for name, entry in REPRODUCTIONS.items() if launched_rank() == 0 else ():
            print(f"{name:<19} {entry.title}")
        return 0
    if not 0 <= arguments.seed < 2**62:
        raise InputError(f"--seed {arguments.seed}: it should be 0 or more, and below 2⁶².")
    if arguments.data and not arguments.data.is_file():
        raise InputError(f"--data {arguments.data}: no such file.")
    unused.overwrite(arguments)
    if "baehr-turbulence" not in names:
        unused.flags(arguments, "but on baehr-turbulence", "data")
    with starting_mpi():
        from hpcda.cli.progress import ProgressBar
        from hpcda.parallel.communicator import connect
        from hpcda.parallel.failure import guard
        from hpcda.studies.papers.bench import Bench
        from hpcda.studies.papers.driver import describe, reproduce, save

    comm = connect()
    out = comm.on_root(partial(_folder, arguments, names))
    for name in names:
        if comm.is_root:
            print(f"hpcda: reproducing {name}", file=sys.stderr, flush=True)
        with closing(ProgressBar("part")) as progress:
            bench = Bench(comm, arguments.quick, arguments.seed, arguments.data, progress)
            outcome = reproduce(name, bench)
        with guard(comm):
            comm.on_root(partial(save, name, outcome, bench, out))
        if comm.is_root:
            print(describe(name, outcome, bench), flush=True)
    if comm.is_root:
        print(f"The tables and figures are in {out}.")
    return 0


def _folder(arguments: argparse.Namespace, names: list[str]) -> Path:
    from hpcda.studies.tables import make_room

    new = (Path("runs") / f"reproduce{f'-{n}' if n > 1 else ''}" for n in itertools.count(1))
    out = arguments.out or next(folder for folder in new if not any(folder.glob("*")))
    taken = [path.name for name in names for path in sorted(out.glob(f"{name}[-.]*"))]
    make_room(out, taken, arguments.overwrite)
    return out
