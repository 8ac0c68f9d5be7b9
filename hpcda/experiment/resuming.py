"""Which settings may change when a run goes on."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hpcda.errors import InputError

# These leave finished cycles as they are. The observations are compared by their content.
_FREE = (
    "cycles",
    "checkpoint",
    "ensemble.max_failed",
    "observations.file",
    "solver.max_iterations",
    *(f"cycling.{key}" for key in ("leads", "missing", "wait", "keep")),
)


def changed(old: Any, new: Any, key: str = "") -> list[str]:
    """Each setting that differs, with both values. A key that a later release added is skipped."""
    if key in _FREE:
        return []
    if not (isinstance(old, Mapping) and isinstance(new, Mapping)):
        return [] if old == new else [f"{key} (was {_shown(old)}, now {_shown(new)})"]
    if old.get("name") != new.get("name"):
        return changed(old.get("name"), new.get("name"), f"{key}.name")
    # Tables whose keys are the user's own have no defaults, so a new key is a change.
    users = key in ("truth", "parameters") or key.startswith("observations.")
    names = {**old, **new} if users else old
    prefix = f"{key}." if key else ""
    return [found for n in names for found in changed(old.get(n), new.get(n), prefix + n)]


def refuse_changes(old: Mapping[str, Any], new: Mapping[str, Any], folder: Path) -> None:
    differences = changed(old, new)
    if differences:
        raise InputError(
            f"cannot resume {folder}: these settings would alter its finished cycles: "
            f"{', '.join(differences)}. Change them back, or use another --out."
        )


def _shown(value: Any) -> str:
    text = "unset" if value is None else repr(value)
    return text if len(text) < 60 else text[:57] + "..."
