"""A twin experiment with Veros: run every member, observe a truth, analyse, and repeat.

python twin.py --out ocean --set filter.name=letkf
"""

import argparse
import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import xarray
from channel import INSIDE, Channel, pattern
from glue import grid_of, rebalance

from hpcda.cli.main import main as hpcda

SIZE, SPIN_UP, CYCLES, BURN_IN = 12, 30, 20, 12
#: The model's variables, with their masks.
SCORED = {"temp": "maskT", "rho": "maskT", "u": "maskU", "v": "maskV", "psi": "maskZ"}
SCORED |= {"w": "maskT", "tke": "maskT", "eke": "maskT", "salt": "maskT"}
#: For each observed variable, the profiles in a cycle and their error, in K or m/s.
OBSERVED = {"temp": (40, 0.1), "u": (20, 0.005), "v": (20, 0.005)}


def start(ocean: Channel, paths: list[Path], seed: int) -> None:
    """Spin the ocean up, and write it to each path with its own error of 0.5 K."""
    for spell in range(SPIN_UP):
        ocean.advance(np.random.default_rng(spell))
    vs = ocean.state.variables
    temp, depth = vs.temp, np.linspace(0, np.pi / 2, len(vs.zt))
    for number, path in enumerate(paths):
        rng = np.random.default_rng([seed, number])
        error = pattern(rng)[..., None] * np.cos(depth) + pattern(rng)[..., None] * np.sin(depth)
        with vs.unlock():
            vs.temp = temp + 0.5 * (error * vs.maskT)[..., None]
        ocean.save(path)


def present(path: Path, name: str) -> np.ndarray:
    """A variable of a restart at its present time level, without the ghost cells."""
    with h5py.File(path) as file:
        return file["core"][name][()][INSIDE][..., file["core/tau"][()]]


def observe(truth: Path, grid: xarray.Dataset, rng: np.random.Generator) -> pd.DataFrame:
    """Noisy profiles at new random places. A fifth of them lie in cells beside a coast."""
    tables = []
    for name, (count, error) in OBSERVED.items():
        mask = grid[SCORED[name]]
        wet = mask.values[..., -1] > 0
        around = np.pad(wet, [(0, 0), (1, 1)])  # walls close the north and the south
        open_sea = wet & around[:, 2:] & around[:, :-2] & np.roll(wet, 1, 0) & np.roll(wet, -1, 0)
        coast = rng.choice(np.argwhere(wet & ~open_sea), count // 5, replace=False)
        others = rng.choice(np.argwhere(open_sea), count - len(coast), replace=False)
        values = present(truth, name) + rng.normal(0, error, mask.shape)
        lon, lat = (mask[axis].values for axis in mask.dims[:2])
        for i, j in [*coast, *others]:
            place = {"lon": lon[i], "lat": lat[j], "zt": grid.zt.values, "field": name}
            tables.append(pd.DataFrame(place | {"value": values[i, j], "error_std": error}))
    return pd.concat(tables)


def score(members: list[Path], truth: Path, grid: xarray.Dataset) -> dict:
    """Each variable's RMSE and spread, over the cells that exist."""
    scores = {}
    for name, mask in SCORED.items():
        wet = grid[mask].values > 0
        wet = wet[..., -1] if name == "psi" else wet
        values = np.array([present(path, name)[wet] for path in members])
        error = values.mean(axis=0) - present(truth, name)[wet]
        spread = np.sqrt(values.var(axis=0, ddof=1).mean())
        scores[name] = {"rmse": np.sqrt(np.mean(error**2)), "spread": spread}
    return scores


def analyse(folder: Path, cycle: int, settings: list[str]) -> list[Path]:
    """Run `hpcda analyse`, here without starting Python anew, and return the analysed restarts."""
    out = folder / f"cycle{cycle}"
    command = ["analyse", str(folder / "analysis.toml"), "--out", str(out)]
    if cycle:
        command += ["--previous", str(folder / f"cycle{cycle - 1}")]
    if status := hpcda(command + [f"--set={one}" for one in settings]):
        raise SystemExit(status)
    return sorted((out / "members").iterdir())


def run(folder: Path, seed: int, cycles: int, settings: list[str]) -> list[dict]:
    """The `score` of each forecast. `settings` are KEY=VALUE, as `--set` takes them."""
    (folder / "prior").mkdir(parents=True)
    shutil.copy(Path(__file__).with_name("analysis.toml"), folder)
    ocean = Channel()
    ocean.setup()
    grid = grid_of(ocean)
    grid.to_netcdf(folder / "grid.nc")
    truth = folder / "truth.h5"
    members = prior = [folder / "prior" / f"member{number:02}.h5" for number in range(SIZE)]
    start(ocean, [truth, *prior], seed)
    history = []
    for cycle in range(cycles):
        streams = np.random.default_rng([seed, cycle]).spawn(SIZE + 2)
        for old, new in zip([truth, *members], [truth, *prior], strict=True):
            ocean.load(old)
            if old != new:  # it has been analysed
                rebalance(ocean)
            ocean.advance(streams.pop())
            ocean.save(new)
        history.append(score(prior, truth, grid))
        observe(truth, grid, streams.pop()).to_csv(folder / "observations.csv", index=False)
        if "filter.name=none" not in settings:
            members = analyse(folder, cycle, settings)
    return history


def averaged(history: list[dict]) -> dict:
    """The mean of each score over the cycles."""
    return (sum(map(pd.DataFrame, history)) / len(history)).to_dict()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, required=True, help="a new folder")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--cycles", type=int, default=CYCLES)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    options = parser.parse_args()
    if options.out.exists():
        parser.error(f"{options.out} exists: choose another --out.")
    history = run(options.out, options.seed, options.cycles, options.set)
    (options.out / "scores.json").write_text(json.dumps(history, indent=1))
    print(pd.DataFrame(averaged(history[BURN_IN:] or history)).T)


if __name__ == "__main__":
    main()
