"""A run's folder, and what lives where in it."""

import itertools
import json
import shutil
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from hpcda.errors import InputError
from hpcda.storage.claim import Claim
from hpcda.storage.files import output_folder, replacing, write_atomically, writing
from hpcda.storage.journal import Parts, Piece
from hpcda.storage.results import Header, open_raw, resize_results, write_results
from hpcda.storage.transaction import Overlay, amending, creating, log_of, recover


class RunFolder:
    """For one rank to use at a time. Only a job that has taken the `claim` may write."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.results = path / "results.nc"
        self.summary = path / "summary.json"
        self.checkpoints = path / "checkpoints"
        self.parts = Parts(path / "parts")
        self.claim = Claim(path)

    def take(self) -> None:
        """Claim the folder. This shows now, and not after hours of work, that it can be written."""
        with output_folder(self.path):
            self.claim.take()
        recover(self.results)

    def holds_run(self) -> bool:
        return (
            self.results.exists() or self.summary.exists() or any(self.checkpoints.glob("cycle-*"))
        )

    def clear(self) -> None:
        """Remove a run's own files, and nothing else."""
        with writing(self.path):
            for file in (self.summary, self.path / "report.html"):
                file.unlink(missing_ok=True)
            if self.checkpoints.exists():  # all at once, so that a kill leaves no half of one
                doomed = self.checkpoints / ".partial"
                for checkpoint in sorted(self.checkpoints.glob("cycle-*")):
                    shutil.rmtree(doomed, ignore_errors=True)
                    checkpoint.rename(doomed)
                shutil.rmtree(doomed, ignore_errors=True)
            for file in (self.results, log_of(self.results)):
                file.unlink(missing_ok=True)
            self.parts.drop_after(0)

    def stored_experiment(self) -> dict[str, Any]:
        with open_raw(self.results) as file:
            return json.loads(file.attrs["experiment"])

    def stored_summary(self) -> dict[str, Any]:
        """Empty if there is none that can be read."""
        try:
            summary = json.loads(self.summary.read_bytes())
        except (OSError, ValueError):
            return {}
        return summary if isinstance(summary, dict) else {}

    def stored_cycles(self) -> int:
        if not self.results.exists():
            return 0
        with open_raw(self.results) as file:
            return len(file["time"])

    def rewind(self, lengths: Mapping[str, int]) -> None:
        """Drop whatever is newer than the checkpoint at which the results had these `lengths`."""
        cycles, stored = lengths["time"], self.stored_cycles()
        if self.parts.reach(stored) < cycles:
            raise InputError(
                f"{self.path} has a checkpoint after {cycles} cycles, but results for only "
                f"{self.parts.reach(stored)}. Put results.nc back, or use another --out."
            )
        with writing(self.path):
            self.parts.drop_after(cycles)
            if stored > cycles:
                self.summary.unlink(missing_ok=True)
                with amending(self.results) as stream:
                    resize_results(stream, lengths)

    def publish(self, header: Header, lengths: Mapping[str, int], last: Iterable[Piece]) -> None:
        """Add the parts, and then the `last` pieces, to `results.nc`."""
        self.claim.confirm()
        pieces = itertools.chain(self.parts.pieces(), last)
        if self.results.exists():
            with amending(self.results) as stream:
                write_results(stream, header, lengths, _until_failure(pieces, stream), append=True)
        else:
            with replacing(self.results) as aside, creating(aside) as stream:
                write_results(stream, header, lengths, _until_failure(pieces, stream))
        with writing(self.path):
            self.parts.remove()

    def write_summary(self, summary: Mapping[str, Any]) -> None:
        write_atomically(self.summary, (json.dumps(summary, indent=2) + "\n").encode())


def _until_failure(pieces: Iterable[Piece], stream: Overlay) -> Iterator[Piece]:
    for piece in pieces:
        stream.check()
        yield piece
