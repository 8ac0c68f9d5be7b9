"""`hpcda analyse` on an ensemble that is streamed: its memory, and its time beside a copy.

python benchmarks/offline.py [--rows 500] [--ranks 2] [--filter letkf] [--folder DIR]

By default there are 16 members of 20 million float32 values, and 20,000 observations. That takes
3 GB in DIR, which is removed at the end. It fails if a rank takes over 700 MB.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd

HERE = Path(__file__).parents[1]
MEMBERS, LEVELS, COLUMNS, OBSERVATIONS, LIMIT_MB = 16, 20, 1000, 20_000, 700
SETTINGS = """
[ensemble]
files = "prior/mem*.nc"
[variables]
temp = {{}}
salt = {{}}
[observations]
file = "obs.csv"
error_std = 0.5
[filter]
name = "{}"
radius = "250 km"
"""


def lay_out(folder: Path, rows: int, filter_: str) -> None:
    """Members on a grid that goes round the globe, with observations as dense at any size."""
    rng, reach = np.random.default_rng(1), 80 * rows / 500
    axes = {
        "depth": (np.linspace(5, 2000, LEVELS), "m"),
        "lat": (np.linspace(-reach, reach, rows), "degrees_north"),
        "lon": (np.arange(COLUMNS) * 360 / COLUMNS, "degrees_east"),
    }
    (folder / "prior").mkdir()
    for member in range(1, MEMBERS + 1):
        with netCDF4.Dataset(folder / "prior" / f"mem{member}.nc", "w") as file:
            for name, (values, units) in axes.items():
                file.createDimension(name, len(values))
                file.createVariable(name, "f8", (name,))[:], file[name].units = values, units
            for name, mean in (("temp", 10), ("salt", 35)):
                column = mean + rng.standard_normal((rows, COLUMNS), np.float32)
                levels = rng.standard_normal((LEVELS, 1, 1), np.float32)
                file.createVariable(name, "f4", tuple(axes))[:] = column + levels
    count = OBSERVATIONS * rows // 500
    places = {name: rng.uniform(one[0], one[-1], count) for name, (one, _) in axes.items()}
    table = pd.DataFrame(places).assign(field="temp", value=rng.normal(10, 1.5, count))
    table.to_csv(folder / "obs.csv", index=False)
    (folder / "case.toml").write_text(SETTINGS.format(filter_))
    os.sync()


def copying(folder: Path) -> tuple[float, float]:
    """The seconds that `cp -r` takes; and until its copies are on the disk, as ours are."""
    began = time.perf_counter()
    subprocess.run(["cp", "-r", "--reflink=never", "prior", "copy"], cwd=folder, check=True)
    copied = time.perf_counter()
    subprocess.run(["sync", *(folder / "copy").iterdir()], check=True)
    seconds = copied - began, time.perf_counter() - began
    shutil.rmtree(folder / "copy")
    return seconds


def analysing(folder: Path, ranks: int) -> tuple[float, dict]:
    """The seconds of the whole command, and its summary."""
    command = [sys.executable, "-m", "hpcda", "analyse", "case.toml", "--out", "out"]
    environment = os.environ | {"PYTHONPATH": str(HERE), "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"}
    began = time.perf_counter()
    subprocess.run(["mpirun", "-n", str(ranks), *command], cwd=folder, env=environment, check=True)
    return time.perf_counter() - began, json.loads((folder / "out" / "summary.json").read_text())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=500, help="latitudes, of 40,000 values each")
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--filter", default="letkf")
    parser.add_argument("--folder", type=Path)
    arguments = parser.parse_args()
    for rows in (4, arguments.rows):  # the first compiles the kernels
        with tempfile.TemporaryDirectory(dir=arguments.folder) as name:
            lay_out(Path(name), rows, arguments.filter)
            cached, synced = copying(Path(name))
            seconds, summary = analysing(Path(name), arguments.ranks)
    peaks = summary["peak_memory_mb"]
    print(f"copy      {synced:.1f} s ({cached:.1f} s before the sync)")
    print(f"analysis  {seconds:.1f} s, {seconds / synced:.1f} times the copy")
    print(f"memory    {' and '.join(f'{peak:.0f}' for peak in peaks)} MB")
    for name, cost in summary["costs"].items():
        if name.startswith("seconds_") and cost > 0.05:
            print(f"  {name.removeprefix('seconds_'):12}{cost:.1f} s")
    return int(max(peaks) >= LIMIT_MB)


if __name__ == "__main__":
    sys.exit(main())
