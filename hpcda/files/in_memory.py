"""A DataFrame or a Dataset that stands where a file could."""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True, eq=False)
class InMemory:
    """A pandas DataFrame or an xarray Dataset, and what messages call it."""

    data: Any
    name: str

    def __str__(self) -> str:
        return self.name

    @property
    def path(self) -> Path:
        """The name, for what has a file's path only to put it in messages."""
        return Path(self.name)

    @property
    def is_frame(self) -> bool:
        """Whether it is a DataFrame."""
        return sort_of(self.data) == "DataFrame"


def sort_of(value: Any) -> str:
    """The word DataFrame or Dataset, or else "". It is found without importing either library."""
    for module, name in (("pandas", "DataFrame"), ("xarray", "Dataset")):
        if isinstance(value, getattr(sys.modules.get(module), name, ())):
            return name
    return ""


def held(value: Any, number: int | None = None) -> Any:
    """A DataFrame or a Dataset as an `InMemory`, named by its `number` in a list; else `value`."""
    sort = sort_of(value)
    if not sort:
        return value
    return InMemory(value, f"the {sort}" if number is None else f"{sort} {number}")
