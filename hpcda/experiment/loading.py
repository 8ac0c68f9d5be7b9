"""From a file, a preset's name or a dict, with overrides, to checked settings."""

import dataclasses
import difflib
import os
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hpcda.errors import InputError
from hpcda.experiment.presets import PRESETS
from hpcda.experiment.settings import Experiment, Settings
from hpcda.experiment.validation import construct, respell
from hpcda.text import read_toml

Description = str | os.PathLike[str] | Mapping[str, Any] | Experiment


def parse_value(text: str) -> Any:
    """A TOML value; a bare word is a string."""
    try:
        table = tomllib.loads(f"value = {text}")
    except (ValueError, RecursionError):
        return text.strip()
    return table["value"] if len(table) == 1 else text


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    overrides = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not (equals and key.strip() and text.strip()):
            raise InputError(f"--set {assignment}: write KEY=VALUE, such as ensemble.size=48.")
        overrides[key.strip()] = parse_value(text)
    return overrides


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Put the experiment's name before any complaint about its settings."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def load(description: Description, overrides: Mapping[str, Any] | None = None) -> Experiment:
    """`overrides` maps dotted keys to values. None removes a key."""
    tables, name, folder = _read(description)
    overrides = overrides or {}
    with blaming(name):
        tables = _overridden(_plain(tables), _plain(overrides))
        settings = construct(Settings, tables, "", folder)
        # A run cut short from the command line is a trial, and is scored on what there is.
        trial = "cycles" in overrides and "burn_in" not in overrides
        if settings.cycles and settings.burn_in >= settings.cycles:
            known = isinstance(description, Experiment) and "burn_in" not in overrides
            if not (trial or known):
                raise InputError(
                    f"burn_in = {settings.burn_in} leaves none of the {settings.cycles} cycles to "
                    "score."
                )
    return Experiment(settings, tables, name, folder)


def _read(description: Description) -> tuple[Mapping[str, Any], str, Path]:
    if isinstance(description, Experiment):
        return description.tables, description.name, description.folder
    if isinstance(description, Mapping):
        return description, "experiment", Path()
    name = os.fspath(description)
    if name in PRESETS and not Path(name).is_file():
        return read_toml(PRESETS[name]), name, Path()
    if not os.path.exists(name):  # noqa: PTH110 (Path.exists raises on a name that is too long)
        nearest = difflib.get_close_matches(name.lower(), PRESETS, n=1)
        advice = (
            f"Did you mean '{nearest[0]}'?" if nearest else "`hpcda presets` lists the presets."
        )
        raise InputError(f"{name}: no such file or preset. {advice}")
    return read_toml(Path(name)), name, Path(name).parent


def _plain(value: Any) -> Any:
    """A deep copy in the types that TOML has."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _overridden(tables: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    tables = respell(tables, [field.name for field in dataclasses.fields(Settings)])
    old = tables.get("filter")
    if "filter.name" in overrides and isinstance(old, dict):
        tables["filter"] = old if old.get("name") == overrides["filter.name"] else {}
    for key, value in overrides.items():
        *path, last = key.split(".")
        table = tables
        for depth, part in enumerate(path, 1):
            table = table.setdefault(part, {})
            if not isinstance(table, dict):
                raise InputError(f"cannot set {key}: {'.'.join(path[:depth])} is not a table.")
        last = next((name for name in table if name.lower() == last), last)
        if value is None:
            table.pop(last, None)
        else:
            table[last] = value
    return tables
