"""Scores over settings × seeds."""

import itertools
import logging
import math
import statistics
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from hpcda.errors import CycleError, InputError
from hpcda.experiment.assembly import assemble
from hpcda.experiment.driver import prepare, run
from hpcda.experiment.session import Progress
from hpcda.parallel.communicator import Communicator, connect
from hpcda.parallel.failure import guard
from hpcda.settings.loading import Description, load
from hpcda.settings.tables import Experiment
from hpcda.studies.tasks import spread

MOST_RUNS = 100_000
SCORES = ("rmse", "spread", "crps", "observation_rmse", "log_likelihood", "ess", "seconds")


def sweep(
    experiment: Description,
    vary: Mapping[str, Sequence[Any]],
    seeds: int | Sequence[int] = 1,
    comm: Any = None,
    overrides: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
) -> list[dict[str, Any]]:
    """Run every combination of the values in `vary`, each run on one rank.

    `seeds` is a list, or a count that starts at the experiment's seed. Each row has the varied
    keys, `runs`, `diverged`, `failed`, and each score's mean with its standard error as
    `SCORE_error`. A diverged run counts in the means; a failed one has no scores.
    """
    world = connect(comm)
    with guard(world), quiet():
        on_node = world.ranks_on_node()
        with world.together():
            count = seeds if isinstance(seeds, int) else len(seeds)
            if "seed" in vary:
                raise InputError("seed cannot be varied: give the seeds' count, and set the first.")
            if not 0 < math.prod(map(len, vary.values())) * count <= MOST_RUNS:
                raise InputError(f"a sweep needs between 1 and {MOST_RUNS:,} runs.")
            cases = [
                dict(zip(vary, values, strict=True)) for values in itertools.product(*vary.values())
            ]
            loaded = [load(experiment, {**(overrides or {}), **case}) for case in cases]
            first = loaded[0].settings.seed
            seeds = range(first, first + seeds) if isinstance(seeds, int) else seeds
        # A mistake in the last case must not wait for hours of runs.
        spread(world, lambda case, _: _check(case, on_node), loaded)
        summaries = spread(world, _summary, list(itertools.product(loaded, seeds)), progress)
    failure = next((summary for summary in summaries if isinstance(summary, str)), None)
    if failure and world.is_root:
        logging.getLogger("hpcda").warning("the first run that failed said: %s", failure)
    return [case | _row(summaries[i * count : (i + 1) * count]) for i, case in enumerate(cases)]


@contextmanager
def quiet() -> Iterator[None]:
    """Hold back the runs' warnings, which their summaries still carry."""
    log = logging.getLogger("hpcda")
    before, log.disabled = log.disabled, True
    try:
        yield
    finally:
        log.disabled = before


def _check(experiment: Experiment, ranks_on_node: int) -> None:
    prepare(assemble(experiment), 1, ranks_on_node)


def _summary(task: tuple[Experiment, int], comm: Communicator) -> dict[str, Any] | str:
    """A run's summary, or why it failed."""
    try:
        return run(task[0], comm=comm, overrides={"seed": task[1]}).summary
    except CycleError as error:
        return str(error)


def _row(summaries: list[dict[str, Any] | str]) -> dict[str, Any]:
    finished = [summary for summary in summaries if not isinstance(summary, str)]
    failed = len(summaries) - len(finished)
    row: dict[str, Any] = {
        "runs": len(summaries),
        "diverged": failed + sum(summary["diverged"] for summary in finished),
        "failed": failed,
    }
    for score in SCORES:
        values = [summary[score] for summary in finished if score in summary]
        if values:
            row[score] = statistics.fmean(values)
        if len(values) > 1:
            row[f"{score}_error"] = statistics.stdev(values) / math.sqrt(len(values))
    return row
