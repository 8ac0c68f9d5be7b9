"""Failures that have a message for the user, and the exit status of each."""

import difflib
import sys
import traceback
from collections.abc import Iterable
from pathlib import Path

STOPPED_EARLY = 75


class HpcdaError(Exception):
    """A failure whose message says all that the user needs: shown without a traceback."""

    status = 1


class InputError(HpcdaError, ValueError):
    """Bad input. The message names the file and the key or row."""

    status = 2


class RunError(HpcdaError, RuntimeError):
    """A run that cannot go on, although its input was valid."""


class CycleError(RunError):
    """A cycle's failure that every rank meets at the same point, so that they can still save."""


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or lists them all."""
    known = sorted(known)
    spellings = {one.lower(): one for one in known}
    nearest = difflib.get_close_matches(name.lower(), spellings, n=1)
    if nearest:
        return f"Did you mean '{spellings[nearest[0]]}'?"
    return f"Choose from: {', '.join(known)}." if known else "None is accepted here."


def describe(error: BaseException) -> str:
    """The message of a foreseen failure, or the traceback of any other."""
    if isinstance(error, HpcdaError):
        return str(error)
    if isinstance(error, MemoryError):
        return f"out of memory ({error}). Use more nodes or fewer particles: see `hpcda check`."
    return f"{type(error).__name__}: {error}\n{''.join(traceback.format_exception(error))}".rstrip()


def locate(error: Exception) -> str:
    """An exception from a user's code, on one line, with the innermost place that is theirs."""
    ours = (str(Path(__file__).parent), sys.prefix, sys.base_prefix, "<")
    frames = [
        f for f in traceback.extract_tb(error.__traceback__) if not f.filename.startswith(ours)
    ]
    where = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{where}"
