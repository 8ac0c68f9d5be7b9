"""`hpcda check`."""

import argparse
import sys

from hpcda.cli import options
from hpcda.parallel.launcher import forgo_mpi


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_experiment(parser)
    parser.add_argument(
        "--ranks", type=options.count, default=1, metavar="N", help="estimate memory for N ranks"
    )


def execute(arguments: argparse.Namespace) -> int:
    forgo_mpi()
    from hpcda.experiment import memory
    from hpcda.experiment.assembly import assemble
    from hpcda.experiment.driver import prepare
    from hpcda.experiment.loading import load
    from hpcda.operations.cycling import is_cycling, prepare_cycling
    from hpcda.operations.planning import try_model
    from hpcda.operations.windows import Windows

    system = assemble(load(arguments.experiment, options.overrides(arguments)))
    start, source = (prepare_cycling if is_cycling(system) else prepare)(system, arguments.ranks, 1)
    for warning in (*source.warnings, *try_model(system, start)):
        print(f"hpcda: warning: {warning}", file=sys.stderr)
    need = memory.needed(system, source.most_observations, arguments.ranks)
    model, filter_ = (system.resolved[part]["name"] for part in ("model", "filter"))
    print(f"{system.experiment.name} is valid.")
    print(f"  model         {model}, {system.dynamics.grid.state_size:,} variables")
    print(f"  filter        {filter_}, {system.settings.ensemble.size:,} members")
    if isinstance(source, Windows):
        print(f"  cycling       {source.describe()}")
    else:
        print(f"  cycles        {source.cycles:,}, of up to {source.longest_window:,} steps")
    if source.most_observations:
        print(f"  observations  up to {source.most_observations:,} in a cycle")
    print(f"  memory        about {need / 1e6:,.0f} MB per rank, with --ranks {arguments.ranks}")
    return 0
