"""Checks an experiment before it queues, and works out which jobs it needs."""

from pathlib import Path

from hpcda.errors import InputError
from hpcda.experiment.assembly import System
from hpcda.experiment.driver import prepare, refuse_existing
from hpcda.operations.cycling import prepare_cycling
from hpcda.storage.folder import RunFolder

MOST_JOBS = 1000


def check_run(system: System, out: Path, tasks: int, replaces: bool) -> None:
    prepare(system, tasks, ranks_on_node=1)
    if not replaces:
        refuse_existing(RunFolder(out))


def chain_times(system: System, out: Path, tasks: int, until: str, per_job: int) -> list[str]:
    """The time that each job of a chain is to reach, from where the run in `out` stands."""
    schedule = prepare_cycling(system, tasks, ranks_on_node=1)[1].schedule
    done = RunFolder(out).stored_summary().get("cycling", {}).get("windows", 0)
    last = schedule.last_window(until)
    ends = range(done + per_job, last + per_job, per_job)
    if len(ends) > MOST_JOBS:
        raise InputError(
            f"{last - done:,} windows would need {len(ends):,} jobs, and the limit is "
            f"{MOST_JOBS:,}. Give each job more of them with --windows."
        )
    return [schedule.end_of(min(end, last)) for end in ends]
