"""Processor time of `hpcda check` on a large table, above its time on one of ten rows.

python benchmarks/readers.py [--rows N] [--beside CHECKOUT]

With --beside, another checkout of hpcda is timed in turn with this one.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np

EXPERIMENT = """\
start_time = 2024-01-01T00:00:00
[model]
name = "barotropic"
size = 64
[ensemble]
size = 4
start = 0
[filter]
name = "none"
[observations]
file = "{file}"
seconds_per_step = 600
"""
CHECK = "import sys; from hpcda.cli.main import main; sys.exit(main(sys.argv[1:]))"


def write_experiments(folder: Path, rows: int) -> dict[str, Path]:
    """An experiment for each way of writing the same number of observations."""
    folder.mkdir()
    random = np.random.default_rng(0)
    seconds = random.integers(0, 1000, rows) * 600
    columns = {
        "x": random.uniform(0, 63, rows).round(4),
        "y": random.uniform(0, 63, rows).round(4),
        "value": random.normal(size=rows).round(6),
        "error_std": random.uniform(0.5, 1, rows).round(2),
    }
    rest = [",".join(map(str, row)) for row in np.transpose(list(columns.values())).tolist()]

    def table(times: np.ndarray) -> str:
        lines = map(",".join, zip(times.astype(str).tolist(), rest, strict=True))
        return "\n".join([",".join(["time", *columns]), *lines])

    start = np.datetime64("2024-01-01T00:00:00")
    dated, settings = table(start + seconds), EXPERIMENT
    first = settings.partition("\n")[2] + "start_at_first = true\n"
    cases = {
        "CSV, 1,000 ISO dates": (dated, settings),
        "CSV, all dates distinct": (table(start + np.arange(rows)), settings),
        "CSV, numbers as times": (table(seconds), settings),
        "CSV, start_at_first": (dated, first),
        "CSV, decimal commas": (dated.replace(",", ";").replace(".", ","), settings),
        "CSV, read line by line": (dated + "\n# the end", settings),
        "HDF5": (None, settings),
    }
    experiments = {}
    for number, (name, (text, toml)) in enumerate(cases.items()):
        path = folder / f"table{number}"
        if text is None:
            with h5py.File(path, "w") as file:
                file.update(columns | {"time": seconds})
        else:
            path.write_text(text)
        experiments[name] = path.with_suffix(".toml")
        experiments[name].write_text(toml.format(file=path.name))
    return experiments


def check_seconds(experiment: Path, checkout: Path) -> float:
    def used() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    before = used()
    subprocess.run(
        [sys.executable, "-c", CHECK, "check", experiment],
        cwd=experiment.parent,
        env=os.environ | {"PYTHONPATH": str(checkout.resolve())},
        capture_output=True,
        check=True,
    )
    return used() - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3, help="the least time counts")
    parser.add_argument("--beside", type=Path, metavar="CHECKOUT")
    arguments = parser.parse_args()
    checkouts = [Path(__file__).parents[1], *filter(None, [arguments.beside])]
    with tempfile.TemporaryDirectory() as folder:
        large = write_experiments(Path(folder, "large"), arguments.rows)
        small = write_experiments(Path(folder, "small"), 10)
        for name in large:
            seconds = [
                [[check_seconds(size[name], code) for code in checkouts] for size in (large, small)]
                for _ in range(arguments.repeats)
            ]
            ours, *other = np.subtract(*np.min(seconds, axis=0))
            beside = f", beside {other[0]:.2f} s: {other[0] / ours:.1f} times" if other else ""
            print(f"{name}: {ours:.2f} s{beside}", flush=True)


if __name__ == "__main__":
    main()
