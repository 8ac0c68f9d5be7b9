"""What `hpcda.run` returns."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from hpcda.files.results import load_results

if TYPE_CHECKING:
    import xarray


class Result:
    """The same on every rank. `summary` is the content of `summary.json`."""

    def __init__(self, summary: dict[str, Any], source: Path | Callable[[IO[bytes]], None]) -> None:
        self.summary = summary
        self._source = source

    def to_xarray(self) -> "xarray.Dataset":
        """The content of `results.nc`, loaded into memory."""
        if isinstance(self._source, Path):
            return load_results(self._source)
        buffer = io.BytesIO()
        self._source(buffer)
        return load_results(buffer)

    def __repr__(self) -> str:
        return f"Result({self.summary})"
