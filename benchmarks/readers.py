"""Processor time to read and screen observation tables: python benchmarks/readers.py [ROWS]"""

import sys
import tempfile
import time
from datetime import datetime
from pathlib import Path

import h5py
import numpy as np

from hpcda.numerics.grid import Grid
from hpcda.observations.readers import read_observations
from hpcda.observations.readers.options import FileOptions
from hpcda.observations.records import Clock

START = datetime(2024, 1, 1)


def write_tables(folder: Path, rows: int) -> dict[str, Path]:
    random = np.random.default_rng(0)
    columns = {
        "time": random.integers(0, 1000, rows) * 600,
        "x": random.uniform(0, 255, rows).round(4),
        "y": random.uniform(0, 255, rows).round(4),
        "value": random.normal(size=rows).round(6),
        "error_std": random.uniform(0.5, 1, rows).round(2),
    }
    with h5py.File(folder / "table.h5", "w") as file:
        file.update(columns)
    dates = np.datetime64(START, "s") + columns["time"]
    cells = zip(dates.astype(str), *(c.tolist() for c in list(columns.values())[1:]), strict=True)
    text = "\n".join([",".join(columns), *(",".join(map(str, row)) for row in cells)])
    (folder / "plain.csv").write_text(text)
    (folder / "excel.csv").write_text(text.replace(",", ";").replace(".", ","), encoding="utf-16")
    return {
        "CSV with dates": folder / "plain.csv",
        "the same in UTF-16 with decimal commas": folder / "excel.csv",
        "HDF5": folder / "table.h5",
    }


def main() -> None:
    rows = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000
    grid, clock = Grid((256, 256), (True, True)), Clock(START, 1.0, 600.0)
    with tempfile.TemporaryDirectory() as folder:
        for name, path in write_tables(Path(folder), rows).items():
            began = time.process_time()
            records = read_observations([path], FileOptions(), grid, clock)
            print(f"{name}: {len(records):,} rows in {time.process_time() - began:.1f} s")


if __name__ == "__main__":
    main()
