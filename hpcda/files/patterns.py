"""The files that a setting names, by their names or by patterns such as mem*/restart.nc."""

import glob
import os
import re
from pathlib import Path

from hpcda.errors import InputError


def member_paths(patterns: str | list[str], folder: Path) -> list[Path]:
    """The files of `ensemble.files`. Those that one pattern matches are in natural order."""
    paths: dict[Path, Path] = {}
    for pattern in map(os.path.expanduser, [patterns] if isinstance(patterns, str) else patterns):
        names = [pattern]  # a name that exists is taken as it stands, though it may hold a [
        if not os.path.isfile(folder / pattern):  # noqa: PTH113 (Path.is_file raises on long names)
            names = glob.glob(pattern, root_dir=folder, recursive=True)  # noqa: PTH207
        found = [folder / name for name in sorted(names, key=natural) if (folder / name).is_file()]
        if not found:
            raise InputError(f"ensemble.files: no file matches {folder / pattern}.")
        for path in found:
            if path.absolute() in paths:
                raise InputError(f"ensemble.files names {path} twice.")
            paths[path.absolute()] = path
    if not paths:
        raise InputError("ensemble.files is an empty list.")
    return list(paths.values())


def natural(name: str) -> tuple[list[str | int], str]:
    """Sorts mem2 before mem10."""
    parts = re.split(r"([0-9]+)", name)
    return [int(part) if odd % 2 else part for odd, part in enumerate(parts)], name
