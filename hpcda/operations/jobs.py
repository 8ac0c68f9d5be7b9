"""The four kinds of job, for a given experiment and as the general scripts of jobs/."""

import shlex
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from hpcda.operations.site import Site
from hpcda.operations.slurm import Job, Shell, script


def single(name: str, arguments: Sequence[str]) -> Job:
    """`arguments` are those of `hpcda run`."""
    return Job(name=name, arguments=["run", *arguments])


def long(name: str, arguments: Sequence[str]) -> Job:
    return Job(name=name, arguments=["run", "--resume", *arguments], requeue=True)


def seeds(name: str, arguments: Sequence[str], out: str, first: int, count: int) -> Job:
    """Seed s runs in `out`/seed-s. Indices start at 0, because sites cap them near 1,000."""
    seed = f"$(({first} + SLURM_ARRAY_TASK_ID))"
    folder = out if isinstance(out, Shell) else shlex.quote(out)
    own = [Shell(f'--out={folder}/seed-"{seed}"'), Shell(f'--set=seed="{seed}"')]
    return replace(long(name, [*arguments, *own]), array=f"0-{count - 1}")


def cycle(name: str, arguments: Sequence[str]) -> Job:
    """One link of a chain. The script's first argument is the time to reach."""
    return Job(name=name, arguments=["cycle", Shell('--until="$1"'), *arguments], requeue=True)


def write_examples(folder: Path, site: Site) -> None:
    """Scripts that take the experiment as an argument."""
    every, rest = [Shell('"$@"')], [Shell('"${@:2}"')]
    examples = {
        ("run", "One run.", "EXPERIMENT --out DIR"): single("hpcda", every),
        ("long", "A run that requeues itself until it is done.", "EXPERIMENT --out DIR"): long(
            "hpcda", every
        ),
        ("seeds", "One run for each seed from 1 on, in DIR/seed-S.", "DIR EXPERIMENT"): seeds(
            "hpcda", rest, Shell('"$1"'), 1, 4
        ),
        ("cycle", "Cycling up to TIME; see chain.sh.", "TIME EXPERIMENT --out DIR"): cycle(
            "hpcda", rest
        ),
    }
    for (name, purpose, usage), job in examples.items():
        comment = [
            purpose,
            f"  sbatch [SBATCH OPTIONS] jobs/{name}.sbatch {usage} [--set KEY=VALUE]...",
            "Written from jobs/site.toml by jobs/generate.py: change those, not this.",
        ]
        text = script(replace(job, folder=None, comment=comment), site)
        (folder / f"{name}.sbatch").write_text(text)
