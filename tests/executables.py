"""The compiled example of examples/executable, ready to run in a folder."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

EXAMPLE = Path(__file__).parents[1] / "examples" / "executable"
#: Overrides that make the example's experiment short.
SHORT = {"cycles": 2, "burn_in": 0, "ensemble.size": 4}


def require_compiler():
    probe = ["cc", "-E", "-include", "netcdf.h", "-x", "c", os.devnull]
    if not shutil.which("cc") or subprocess.run(probe, capture_output=True).returncode:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no C compiler with libnetcdf")


def built(folder):
    """The experiment's file, beside the program and its first restart."""
    require_compiler()
    shutil.copytree(EXAMPLE, folder, dirs_exist_ok=True)
    subprocess.run(["cc", "-O2", "-o", "rings", "rings.c", "-lnetcdf"], cwd=folder, check=True)
    subprocess.run(["./rings", "start.nc", "2000"], cwd=folder, check=True)
    return folder / "experiment.toml"
