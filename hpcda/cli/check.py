"""`hpcda check`."""

import argparse
import sys

from hpcda.cli import options


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_experiment(parser)
    parser.add_argument(
        "--ranks", type=options.count, default=1, metavar="N", help="estimate memory for N ranks"
    )


def execute(arguments: argparse.Namespace) -> int:
    from hpcda.experiment import memory
    from hpcda.experiment.assembly import assemble
    from hpcda.experiment.driver import prepare
    from hpcda.experiment.loading import load

    system = assemble(load(arguments.experiment, options.overrides(arguments)))
    _, source = prepare(system, arguments.ranks, ranks_on_node=1)
    for warning in source.warnings:
        print(f"hpcda: warning: {warning}", file=sys.stderr)
    need = memory.needed(system, source.most_observations, arguments.ranks)
    model, filter_ = (system.resolved[part]["name"] for part in ("model", "filter"))
    print(f"{system.experiment.name} is valid.")
    print(f"  model         {model}, {system.dynamics.grid.state_size:,} variables")
    print(f"  filter        {filter_}, {system.settings.ensemble.size:,} members")
    print(f"  cycles        {source.cycles:,}, of up to {source.longest_window:,} steps")
    print(f"  observations  up to {source.most_observations:,} in a cycle")
    print(f"  memory        about {need / 1e6:,.0f} MB per rank, with --ranks {arguments.ranks}")
    return 0
