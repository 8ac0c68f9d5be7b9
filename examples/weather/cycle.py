"""Assimilate stations sampled from ERA5's 500 hPa height, score the analyses and draw the maps.

python cycle.py era5_z500_members.nc --out weather
"""

import argparse
import json
from pathlib import Path

import numpy as np
import xarray
from matplotlib.figure import Figure

import hpcda
from hpcda.models.heights import read_heights

HOURS = (12, 24, 36)
ERROR_STD = 10.0  # metres
FILTERS = {"free run": "none", "LETKF": "letkf", "hybrid": "hybrid"}


def later_fields(file: Path) -> xarray.DataArray:
    """ERA5's first member in the model's channel, at 0 h and at `HOURS`."""
    fields = [read_heights(file, "z", (n,), 21, 75) for n in range(1 + len(HOURS))]
    axes = {"hour": [0, *HOURS], "lat": fields[0].lat, "lon": fields[0].lon}
    return xarray.DataArray([field.values for field in fields], axes)


def observe(era5: xarray.DataArray, count: int, seed: int, table: Path) -> xarray.DataArray:
    """Write noisy reports from `count` random grid points, and return where those are."""
    rng, shape = np.random.default_rng(seed), era5.shape[1:]
    rows, columns = np.unravel_index(rng.choice(np.prod(shape), count, replace=False), shape)
    lines = ["time,lon,lat,value,error_std"]
    for hour in HOURS:
        values = era5.sel(hour=hour).values[rows, columns] + rng.normal(0, ERROR_STD, count)
        for lon, lat, value in zip(
            era5.lon.values[columns], era5.lat.values[rows], values, strict=True
        ):
            lines.append(f"{3600 * hour},{lon},{lat},{value:.1f},{ERROR_STD}")
    table.write_text("\n".join(lines) + "\n")
    observed = xarray.zeros_like(era5.isel(hour=0, drop=True), bool)
    observed.values[rows, columns] = True
    return observed


def analyse(file: Path, table: Path, name: str, members: int, seed: int) -> np.ndarray:
    """The ensemble mean at `HOURS`, after that hour's analysis."""
    experiment = {
        "seed": seed,
        "model": {"name": "channel", "file": str(file)},
        # The model's error, about 35 m in 12 hours, as m² a second.
        "noise": {"variance": 0.03, "correlation": "soar", "length": 2},
        "ensemble": {"size": members, "start": "truth", "std": 5},
        "observations": {"file": str(table)},
        "filter": {"name": name} | ({} if name == "none" else {"radius": 4}),
    }
    return hpcda.run(experiment).to_xarray().analysis_mean.values


def score(error: xarray.DataArray, observed: xarray.DataArray) -> list[float]:
    """RMS error by hour over the unobserved points of 30–69°N, weighted by area."""
    weights = np.cos(np.radians(error.lat)) * (error.lat >= 30) * (error.lat <= 69) * ~observed
    return np.sqrt((error**2).weighted(weights).mean(["lat", "lon"])).values.tolist()


def draw(
    estimates: dict[str, xarray.DataArray], era5: xarray.DataArray, observed: xarray.DataArray
) -> Figure:
    """Polar maps at the last hour: each estimate's height as lines, and its error in colour."""
    figure = Figure(figsize=(9, 8.6), layout="constrained")
    axes = figure.subplots(2, 2, subplot_kw={"projection": "polar"})
    angle, radius = np.radians(np.append(era5.lon, era5.lon[0] + 360)), 90 - era5.lat.values

    def closed(field: xarray.DataArray) -> np.ndarray:
        return np.pad(field.sel(hour=HOURS[-1]), ((0, 0), (0, 1)), "wrap")

    for axis, (name, estimate) in zip(axes.flat, estimates.items(), strict=True):
        error, steps = estimate - era5, [-200, -100, -50, -20, 20, 50, 100, 200]
        colours = ["#053061", "#2166ac", "#67a9cf", "#d1e5f0", "w"]
        colours += ["#fddbc7", "#ef8a62", "#b2182b", "#67001f"]
        shading = axis.contourf(angle, radius, closed(error), steps, colors=colours, extend="both")
        levels = np.arange(4800, 6001, 120)
        axis.contour(angle, radius, closed(estimate), levels, colors="0.25", linewidths=0.5)
        if name in ("LETKF", "hybrid"):
            rows, columns = np.nonzero(observed.values)
            axis.plot(angle[columns], radius[rows], "k.", markersize=2)
        axis.set_title(f"{name}: {score(error, observed)[-1]:.0f} m")
        axis.set_theta_zero_location("S")
        axis.set_thetagrids([0, 90, 270], ["0°", "90°E", "90°W"], fontsize=8)
        axis.set_rgrids([30, 60], ["60°N", "30°N"], angle=180, fontsize=8)
        axis.set_ylim(0, radius.max())
        axis.grid(alpha=0.4)
    figure.colorbar(shading, ax=axes, shrink=0.5, label="height − ERA5 (m)")
    figure.suptitle(
        f"500 hPa height after {HOURS[-1]} h (lines every 120 m), its error (colour) and the "
        "stations (dots).\nThe numbers are RMS errors at the unobserved points."
    )
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("era5", type=Path, help="z(time, member, lat, lon), 12 hours apart")
    parser.add_argument("--out", type=Path, default=Path("weather"))
    parser.add_argument("--stations", type=int, default=300)
    parser.add_argument("--members", type=int, default=40)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    try:
        era5 = later_fields(options.era5)
        if not 0 < options.stations < era5[0].size or options.seed < 0:
            parser.error(f"--stations must be from 1 to {era5[0].size - 1}, and --seed 0 or more")
        options.out.mkdir(parents=True, exist_ok=True)
        table = options.out / "stations.csv"
        observed = observe(era5, options.stations, options.seed, table)
        later = era5.isel(hour=slice(1, None))
        estimates = {"persistence": xarray.zeros_like(later) + era5.values[0]}
        for label, name in FILTERS.items():
            means = analyse(options.era5, table, name, options.members, options.seed)
            estimates[label] = later.copy(data=means)
    except hpcda.InputError as error:
        parser.error(str(error))

    scores = {name: score(field - era5, observed) for name, field in estimates.items()}
    (options.out / "scores.json").write_text(json.dumps(scores, indent=2) + "\n")
    draw(estimates, era5, observed).savefig(options.out / "maps.png", dpi=90)
    print(f"{'RMS error, m':14}" + "".join(f"{hour:6} h" for hour in HOURS))
    for name, errors in scores.items():
        print(f"{name:14}" + "".join(f"{error:8.1f}" for error in errors))
    print(f"The maps are in {options.out / 'maps.png'}")


if __name__ == "__main__":
    main()
