"""What a `[variables.NAME]` table says of a variable."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from hpcda.errors import InputError, suggest
from hpcda.types import NonNegative


@dataclass(frozen=True, kw_only=True)
class VariableOptions:
    """docs/settings.md describes each key."""

    std: NonNegative | None = None
    min: float | None = None
    max: float | None = None
    mask: str | None = None
    lon: str | None = None
    lat: str | None = None
    x: str | None = None
    y: str | None = None
    level: str | None = None
    analyse: bool = True
    #: For members' files: the array's path in them, names for its axes, and the part to take.
    name: str | None = None
    dims: tuple[str, ...] = ()
    index: dict[str, int | str] = field(default_factory=dict)

    def traits(self, name: str) -> dict[str, Any]:
        """The arguments of `Variable` that these options settle."""
        low = -math.inf if self.min is None else self.min
        high = math.inf if self.max is None else self.max
        if low > high:
            raise InputError(f"variables.{name}.min = {low:g} is above its max = {high:g}.")
        return {"low": low, "high": high, "analysed": self.analyse}


def require_known(given: Mapping[str, Any], names: Collection[str], section: str) -> None:
    """Refuse a key of the table `section` that names none of the state's variables."""
    for name in given:
        if name not in names:
            raise InputError(
                f"{section}.{name}: the state has no such variable. {suggest(name, names)}"
            )
