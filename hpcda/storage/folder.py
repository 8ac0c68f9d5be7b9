"""A run's folder, and what lives where in it."""

import itertools
import json
import shutil
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from hpcda.errors import InputError
from hpcda.storage.files import replacing, write_atomically, writing
from hpcda.storage.journal import Parts, Piece
from hpcda.storage.results import Header, open_raw, stored_pieces, write_results


class RunFolder:
    """For one rank to use at a time."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.results = path / "results.nc"
        self.summary = path / "summary.json"
        self.checkpoints = path / "checkpoints"
        self.parts = Parts(path / "parts")

    def create(self) -> None:
        """Make sure now, and not after hours of work, that the folder can be written."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.path).close()
        except OSError as error:
            cause = "it is a file" if self.path.is_file() else error.strerror
            raise InputError(
                f"cannot write in {self.path}: {cause}. Choose another --out."
            ) from None

    def holds_run(self) -> bool:
        return (
            self.results.exists() or self.summary.exists() or any(self.checkpoints.glob("cycle-*"))
        )

    def clear(self) -> None:
        """Remove a run's own files, and nothing else."""
        with writing(self.path):
            for checkpoint in sorted(self.checkpoints.glob("cycle-*")):
                shutil.rmtree(checkpoint)
            for file in (self.results, self.summary, self.path / "report.html"):
                file.unlink(missing_ok=True)
            self.parts.drop_after(0)

    def stored_experiment(self) -> dict[str, Any]:
        with open_raw(self.results) as file:
            return json.loads(file.attrs["experiment"])

    def rewind(self, cycles: int) -> None:
        """Make ready to go on from a checkpoint taken after `cycles`."""
        stored = 0
        if self.results.exists():
            with open_raw(self.results) as file:
                stored = len(file["time"])
        if self.parts.reach(stored) < cycles:
            raise InputError(
                f"{self.path} has a checkpoint after {cycles} cycles, but results for only "
                f"{self.parts.reach(stored)}. Put results.nc back, or start again with --overwrite."
            )
        with writing(self.path):
            self.parts.drop_after(cycles)

    def publish(self, header: Header, lengths: Mapping[str, int], last: Iterable[Piece]) -> None:
        """Fold the parts, and then the `last` pieces, into `results.nc`."""
        earlier = stored_pieces(self.results) if self.results.exists() else ()
        with replacing(self.results) as aside:
            write_results(
                aside, header, lengths, itertools.chain(earlier, self.parts.pieces(), last)
            )
        self.parts.remove()

    def write_summary(self, summary: Mapping[str, Any]) -> None:
        write_atomically(self.summary, (json.dumps(summary, indent=2) + "\n").encode())
