"""What differs from one cluster to the next: the one file of site settings."""

import logging
import os
import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

from hpcda.errors import InputError
from hpcda.settings.durations import seconds_in
from hpcda.types import Count, Whole

_log = logging.getLogger("hpcda")


class Usual(str):
    """A default that nobody asked for, which SLURM's own variables may therefore override."""


_AN_HOUR = Usual("1:00:00")


@dataclass(frozen=True, kw_only=True)
class Site:
    """docs/slurm.md describes each key."""

    account: str | int | None = None
    partition: str | None = None
    time: Count | str = _AN_HOUR
    tasks: Count = 2
    nodes: Count | None = None
    options: tuple[str, ...] = ()
    modules: tuple[str, ...] = ()
    setup: tuple[str, ...] = ()
    python: str | None = None
    launcher: Literal["srun", "mpirun"] = "srun"
    mpi: str | None = None
    launcher_options: tuple[str, ...] = ()
    warning: Count = 120
    requeues: Whole = 100

    def __post_init__(self) -> None:
        if not self.seconds:
            raise InputError(f'time = {self.time!r}: write a limit like "2:00:00" or "90min".')
        for option in self.options:
            if not re.fullmatch(r"--[a-z][a-z-]*(=.*)?", option):
                raise InputError(f'options: write {option!r} like "--qos=long" or "--exclusive".')
        for word in (self.account, self.partition, *self.options):
            if not str(word).isprintable():
                raise InputError(f"{word!r} cannot stand on one #SBATCH line.")

    @property
    def seconds(self) -> int:
        """The time limit, from one of SLURM's forms or a length like "2h"; 0 if it is neither."""
        found = re.fullmatch(r"(?:(\d{1,4})-)?(\d{1,7}(?::\d\d?){0,2})", str(self.time).strip())
        if not found:
            return round(seconds_in(str(self.time)) or 0)
        parts = [int(part) for part in found[2].split(":")]
        units = (3600, 60, 1) if found[1] or len(parts) == 3 else (60, 1)
        return 86400 * int(found[1] or 0) + sum(map(int.__mul__, parts, units))


def load_site(path: Path | None = None, overrides: Mapping[str, Any] | None = None) -> Site:
    """From `path`, $HPCDA_SITE, ./site.toml or ~/.config/hpcda/site.toml: the first there is."""
    from hpcda.settings.loading import blaming
    from hpcda.settings.validation import construct, respell
    from hpcda.text import read_toml

    usual = map(os.path.expanduser, ("site.toml", "~/.config/hpcda/site.toml"))
    found = path or os.environ.get("HPCDA_SITE") or next(filter(os.path.isfile, usual), None)
    table = read_toml(found) if found else {}
    with blaming(str(found or "site settings")):
        given = {key: value for key, value in (overrides or {}).items() if value is not None}
        table = respell(table, {*given, "launcher"})
        site = construct(Site, table | given, "", Path())
    if site.launcher_options and str(table.get("launcher", site.launcher)).lower() != site.launcher:
        _log.warning(f"{found}: launcher_options are for {table['launcher']}, and are left out.")
        site = replace(site, launcher_options=())
    if site.mpi and site.launcher != "srun":
        _log.warning(f"{found}: mpi is for srun, and has no effect under {site.launcher}.")
    overruled = {f"--{key}" for key in given}
    kept = tuple(option for option in site.options if option.partition("=")[0] not in overruled)
    return replace(site, options=kept)


def own_mpirun() -> str | None:
    """The `mpirun` that was installed beside this Python, as PyPI's MPICH is."""
    beside = Path(sys.executable).with_name("mpirun")
    return str(beside) if beside.is_file() else None
