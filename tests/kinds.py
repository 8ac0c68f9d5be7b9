"""Small experiments with several kinds of observation, from a file and in a twin."""

import numpy as np
import pandas as pd

import hpcda
from tests.states import ocean


class Drift(hpcda.Model):
    """Linear, on a ring of 12 points. With `winds`, it has the fields u and v."""

    shape, dt = (12,), 1.0

    def __init__(self, winds: bool = False):
        if winds:
            self.shape, self.fields = (2, 12), ("u", "v")

    def step(self, states, time):
        states[:] = 0.7 * states + 0.35 * np.roll(states, 1, axis=-1)


def heat(at, rows):
    return np.nansum(at("temp", column=True), axis=2)


def flux(at, rows):
    """It is undefined for some rows, and only those in the south ask for `u`."""
    values, south = at("ssh") * at("temp"), rows["lat"].to_numpy() < -40
    if south.any():
        values[:, south] += at("u")[:, south]
    return values


def radial(at, rows):
    angle = np.radians(rows["azimuth"].to_numpy())
    return np.where(rows["radar"] == "east", 1, 2) * np.hypot(at("u"), at("v") * np.sin(angle))


def finicky(at, rows):
    """Like much of SciPy, it raises on NaN."""
    return np.asarray_chkfinite(at("state")) ** 3


def ocean_twin(name, **options):
    """Four cycles with every rule that the filter takes."""
    by_kind = {
        "ssh": {"error_std": 0.05, "stations": 9, "outlier": 1.0},
        "u": {"stride": 3, "errors": "laplace"},
        "heat": {"observe": heat, "error_std": 0.5},
        "flux": {"observe": flux, "error_std": 2, "stations": 20},
    }
    if name in ("letkf", "hybrid", "local-pf"):
        by_kind["heat"]["radius"], options["radius"] = "5000 km", "2500 km"
    observations = {"stride": 4, "error_std": 0.2, "by_kind": by_kind}
    return ocean(name, 4, **options) | {"cycles": 2, "observations": observations}


def radar_rows(times=range(9), seed=0):
    """Winds and radar reports, in other places at each time."""
    rng, count = np.random.default_rng(seed), 6 * len(times)
    return pd.DataFrame(
        {
            "time": np.repeat(times, 6),
            "kind": np.resize(["buoy", "ship", "radial"], count),
            "field": np.resize(["u", "v", ""], count),
            "x": rng.uniform(0, 12, count).round(3),
            "value": rng.normal(1, 1, count).round(3),
            "azimuth": rng.integers(360, size=count),
            "radar": rng.choice(["east", "west"], count),
        }
    )


def radar(file, name, **options):
    """An experiment for a file of `radar_rows`."""
    by_kind = {
        "radial": {"observe": radial, "error_std": 1.5, "errors": "student-t"},
        "ship": {"outlier": 1.0},
    }
    if name in ("letkf", "hybrid", "local-pf"):
        by_kind["radial"]["radius"], options["radius"] = 3, 1.5
    return {
        "model": {"name": Drift, "winds": True},
        "ensemble": {"size": 7, "start": 0.5, "std": 1},
        "observations": {"file": str(file), "error_std": 0.7, "by_kind": by_kind},
        "filter": {"name": name, **options},
    }
