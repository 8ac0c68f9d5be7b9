"""Small experiments that several test files share."""

import numpy as np

import hpcda
from hpcda.timing import PHASES

#: The only results that may depend on the number of ranks.
PLACEMENT = ["particles_migrated", "bytes_sent", "messages_sent", *(f"seconds_{p}" for p in PHASES)]


def ring(name="sir", members=7, **options):
    return {
        "seed": 5,
        "cycles": 3,
        "model": {"name": "lorenz96", "size": 13, "dt": 0.02},
        "noise": {"variance": 0.3},
        "ensemble": {"size": members, "std": 0.5},
        "observations": {"every": 3, "stride": 2, "error_std": 0.7},
        "filter": {"name": name, **options},
    }


def vortices(name="sir", members=4, **options):
    return {
        "seed": 6,
        "cycles": 2,
        "model": {"name": "barotropic", "size": 16},
        "noise": {"variance": 0.05, "correlation": "soar", "length": 1.5},
        "ensemble": {"size": members, "std": 0.1},
        "observations": {"every": 1 if name == "implicit" else 3, "stride": 2, "error_std": 0.2},
        "filter": {"name": name, **options},
    }


def science(result):
    """A result's variables, without those that describe the machine."""
    return result.to_xarray().drop_vars(PLACEMENT).drop_attrs()


class Diverging(hpcda.Model):
    """A member beyond `limit` raises, when those before it have been stepped, or turns to NaN."""

    shape, dt, batched_parameters = (4,), 1.0, ("rate",)

    def __init__(self, raises: bool = True, limit: float = 50.0, rate: float = 0.9):
        self.raises, self.limit, self.rate = raises, limit, rate

    def step(self, states, time):
        for state, rate in zip(states, np.broadcast_to(self.rate, len(states)), strict=True):
            if np.abs(state).max() <= self.limit:
                state *= rate
            elif self.raises:
                raise RuntimeError("solution diverged")
            else:
                state[:] = np.nan

    def adjoint(self, states, cotangents, time):
        return self.rate * cotangents


def diverging(folder, name, raises, far=99.0):
    """An experiment with that model, in which member 5 of 8 starts `far` away."""
    start = np.random.default_rng(3).standard_normal((8, 4))
    start[5] = far
    np.save(folder / "start.npy", start)
    rows = "".join(f"{time},{index},0.5\n" for time in (3, 6) for index in range(4))
    (folder / "obs.csv").write_text("time,index,value\n" + rows)
    return {
        "model": {"name": Diverging, "raises": raises},
        "noise": {"variance": 0.1},
        "ensemble": {"size": 8, "start": str(folder / "start.npy")},
        "observations": {"file": str(folder / "obs.csv"), "error_std": 0.5},
        "filter": {"name": name},
    }
