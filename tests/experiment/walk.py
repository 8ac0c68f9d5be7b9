"""The table of keys, found in the code, with another value for each and a run that can feel it.

A new key enrols itself. If its type or default does not suggest another value, or it acts only
beside other settings, give it a line in `CHANGES`.
"""

import dataclasses
import inspect
import typing
from pathlib import Path

import numpy as np
import xarray

from hpcda.filters import FILTERS, TIED_FILTERS
from hpcda.models import MODELS
from hpcda.observations.kinds import KindOptions
from hpcda.operations.schedule import CyclingSettings
from hpcda.settings.plugins import find
from hpcda.settings.tables import ParameterSettings, Settings
from hpcda.space.options import VariableOptions

#: Keys that no single short run can show, and what tests them.
ELSEWHERE = {
    "checkpoint.peer_timeout": "on several hosts, by .ci/run",
    "filter.bias": "tests/filters/local/test_hybrid_learning.py",
    "ensemble.ranks_per_member": "tests/mpi/test_parts.py",
    "model.timeout": "tests/models/test_external.py",
    "model.retries": "tests/models/test_external.py",
    "model.scratch": "tests/models/test_external.py",
    "model.at_once": "tests/models/test_external.py",
}
#: Their other value makes a file unreadable, so the refusal names the file.
UNREADABLE = ("observations.decimal", "model.format", "model.fields")

BASE = {
    "cycles": 3,
    "model": {"name": "lorenz96", "size": 8, "dt": 0.05},
    "noise": {"variance": 0.5},
    "ensemble": {"size": 12, "start": "truth"},
    "observations": {"error_std": 0.7},
    "filter": {"name": "sir"},
}
TWIN = {"observations.every": 4}
FILE = {"observations.file": "y.csv"}

_KIND = "observations.by_kind.state"
_DATED = {"start_time": "2024-01-01T00:00:00", "observations.seconds_per_step": 3600}
_WIND = {"model": {"name": "langevin"}, "parameters": None}

#: What a filter or a model needs in order to run at all, and quickly.
HOSTS = {
    "nested": {"model": {"name": "burgers", "size": 16}, "filter.points": 21},
    "pointwise": _WIND,
    "enkf-proposal": {"ensemble.size": 40, "noise.variance": 1.0},  # or its weights collapse
    "hybrid": {"noise": None, "ensemble.start": "skewed.npy", "ensemble.size": 30},
    "barotropic": {"model.size": 8, "model.dt": 0.05},
    "burgers": {"model.size": 16},
    "channel": {"filter": {"name": "letkf"}},
    "external": {
        "model.program": "half.sh",
        "model.interpreter": ["sh"],
        "model.shape": 8,
        "model.dt": 1.0,
        "ensemble.size": 2,
        "cycles": 1,
    },
    "executable": {
        "model.program": "swap.sh",
        "model.interpreter": ["sh"],
        "model.scratch": "runs",
        "model.dt": 1.0,
        "model.writes": "next.nc",
        "variables.state": {},
        "ensemble.start": "ring.nc",
        "ensemble.size": 2,
        "cycles": 1,
    },
    "linear": {"model.size": 8, "model.matrix": 0.9},
    "lorenz96": {"model.size": 8},
}

#: Key -> its other value, and then the settings beside which it is tried.
CHANGES = {
    "start_time": (-0.05, {}),
    "burn_in": (1, {}),
    "truth": ({"forcing": 9}, {}),
    "noise.correlation": ("soar", {"noise.length": 2}),
    "noise.length": (2, {}),
    "ensemble.start": ("climatology", {}),
    "ensemble.std": (2, {}),
    "ensemble.variable": ("z", {}),
    "ensemble.files": ("member*.npy", {"ensemble.start": None}),
    "variables.state.min": (3, {}),
    "variables.state.max": (3, {}),
    "variables.state.mask": (
        "wet",
        {"model": {"name": "linear", "size": 8}, "parameters": None, "ensemble.start": "coast.nc"}
        | {"ensemble.variable": "state"},
    ),
    **{f"variables.state.{key}": ("xt", {}) for key in ("lon", "lat", "x", "y", "level")},
    "ensemble.grid": ("ring.nc", {}),
    "variables.state.name": ("z", {}),
    "variables.state.dims": (["x"], {}),
    "variables.state.index": ({"x": "1:"}, {}),
    "ensemble.max_failed": (0, {"ensemble.start": "one_wild.npy"}),
    "observations.file": ("other.csv", {}),
    "observations.operator": ("abs", {}),
    "observations.correlation": ("soar", {"observations.length": 2}),
    "observations.length": (3, {"observations.correlation": "soar", "observations.length": 1}),
    "observations.outlier": (0.5, {}),
    "observations.ready_made": (True, {"observations.file": "hx.csv"}),
    f"{_KIND}.error_std": (0.3, {}),
    f"{_KIND}.errors": ("laplace", {}),
    f"{_KIND}.degrees_of_freedom": (9, {f"{_KIND}.errors": "student-t"}),
    f"{_KIND}.outlier": (0.5, {}),
    f"{_KIND}.radius": (1, {"filter": {"name": "letkf"}, "smoother": None}),
    f"{_KIND}.stride": (2, {}),
    f"{_KIND}.stations": (3, {}),
    f"{_KIND}.observe": (lambda at, rows: at("state") ** 2, {}),
    "observations.seconds_per_step": (7200, _DATED | {"observations.file": "dated.csv"}),
    "observations.columns": ({"value": "spare"}, {}),
    "observations.variable": ("spare", {}),
    "observations.select": ({"kind": "buoy"}, {}),
    "observations.decimal": (",", {}),
    "observations.date_format": (
        "%Y-%d-%m %H:%M",
        _DATED | {"observations.file": "dated.csv", "observations.seconds_per_step": 864000},
    ),
    "observations.time_units": ("minutes", _DATED | {"observations.file": "hours.csv"}),
    "observations.time_zone": ("-12:00", _DATED | {"observations.file": "dated.csv"}),
    "observations.calendar": ("360_day", _DATED | {"observations.file": "dated.csv"}),
    "observations.missing_values": ([1.5], {}),
    "observations.max_flag": (1, {}),
    "observations.good_flags": ([1], {}),
    "observations.kinds": (["buoy"], {}),
    "observations.evaluate_only": (["buoy"], {}),
    "observations.fields": ({"buoy": "Uy"}, _WIND | {"observations.fields": {"buoy": "Ux"}}),
    "observations.units": ({"value": "km"}, {"model": {"name": "channel"}, "parameters": None}),
    "parameters.forcing.bounds": ([7.9, 8.1], {}),
    "solver.route": ("scipy", {}),
    "solver.petsc_options": ("-ksp_type minres", {}),
    "checkpoint.every": (1, {}),
    "checkpoint.seconds": (1e-9, {"checkpoint.every": 1}),
    "checkpoint.keep": (3, {"checkpoint.every": 1}),
    "checkpoint.budget": (1e-3, {}),
    "cycling.window": ("8 steps", {}),
    "cycling.leads": (["8 steps"], {}),
    "filter.resample_below": (0, {"filter.resample_below": 1}),
    "filter.resample_above": (0.05, {"filter.resample_below": 0}),
    "filter.resampler": ("metropolis", {"filter.resample_below": 1}),
    "filter.first_stage": ({"dt": 0.1}, {}),
    "filter.iterations": (1, {"noise.variance": 50}),
    "filter.pull": ("direct", {"filter.pull": "gain"}),
    "filter.root": ("upper", {}),
    "filter.keep": (0.5, {}),
    "filter.mixture_share": (0.9, {}),
    "filter.least_ess": (2, {}),
    "filter.reruns": (0, {}),
    "filter.lag": (2, {}),
    "filter.feedback": (0.5, {}),
    "filter.averaging": (0.1, {}),
    "model.size": (10, {}),
    "model.mean": ([1, 1, 1, 1], {}),
    "model.file": ("heights.nc", {}),
    "model.variable": ("gh", {}),
    "model.index": ([1], {}),
    "model.south": (30, {}),
    "model.north": (60, {}),
    "model.program": ("third.sh", {}),
    "model.arguments": (["--shift"], {}),
    "model.interpreter": (["env", "SHIFT=1", "sh"], {}),
    "model.launcher": (["env", "SHIFT=1"], {}),
    "model.reads": ("other.nc", {}),
    "model.writes": ("other.nc", {}),
    "model.inputs": ("inputs", {}),
    "model.periodic": (False, {"filter": {"name": "letkf"}}),
    "model.fields": (["u", "v"], {"model.shape": [2, 8]}),
}


def keys_of_tables():
    """(key, its annotation, its default) for all tables but [model] and [filter]."""
    nested = {"parameters": ("parameters.forcing", ParameterSettings)}
    nested["variables"] = ("variables.state", VariableOptions)
    nested["cycling"] = ("cycling", CyclingSettings)
    for name, hint, default in _arguments(Settings):
        kinds = [k for k in (hint, *typing.get_args(hint)) if dataclasses.is_dataclass(k)]
        if name in nested or kinds:
            section, kind = nested.get(name) or (name, kinds[0])
            for entry in _arguments(kind, f"{section}."):
                by_kind = entry[0] == "observations.by_kind"
                yield from _arguments(KindOptions, f"{_KIND}.") if by_kind else [entry]
        elif name not in ("model", "filter"):
            yield name, hint, default


def keys_of(section, name):
    """As `keys_of_tables`, for the constructor of one filter or model."""
    known = MODELS if section == "model" else FILTERS | TIED_FILTERS
    keys = _arguments(find(name, known, section, Path()), f"{section}.")
    return [entry for entry in keys if entry[0] != "model.comm"]  # hpcda supplies that


def _arguments(kind, prefix=""):
    hints = typing.get_type_hints(kind if dataclasses.is_dataclass(kind) else kind.__init__)
    for name, parameter in inspect.signature(kind).parameters.items():
        default = None if parameter.default is parameter.empty else parameter.default
        if name == "rotate" and default is None:  # which is on, for a plain grid
            default = True
        yield prefix + name, hints[name], default


def another(hint, value):
    """A value of this type that differs from `value`."""
    options = (hint, *typing.get_args(hint))
    if typing.get_origin(hint) is typing.Literal:
        return next(choice for choice in typing.get_args(hint) if choice != value)
    if bool in options:
        return not value
    if float in options:
        return 0.6 * value if value else 0.3
    if int in options:
        return (value or 1) + 1
    raise LookupError("give this key another value in CHANGES")


def write_inputs(folder):
    """The files that the runs above name."""
    rng = np.random.default_rng(0)
    np.save(folder / "one_wild.npy", rng.normal(size=(12, 8)) * np.r_[1e30, np.ones(11)][:, None])
    np.save(folder / "skewed.npy", rng.exponential(size=(30, 8)) ** 2)
    for member, state in enumerate(np.random.default_rng(1).normal(size=(12, 8))):
        np.save(folder / f"member{member}.npy", state)
    coast = {"state": ("x", np.ones(8)), "wet": ("x", np.arange(8) < 6)}
    xarray.Dataset(coast).to_netcdf(folder / "coast.nc")
    hx = ",".join(f"hx_{member}" for member in range(1, 13)), ",".join(map(str, range(12)))
    rows = "".join(f"{time},0,1.5,{hx[1]}\n" for time in (0.2, 0.4, 0.6))
    (folder / "hx.csv").write_text(f"time,x,value,{hx[0]}\n{rows}")
    for name, first in (("ring", 0.0), ("shifted", 1.0)):
        ring = xarray.Dataset({"state": ("x", first + np.arange(8))}, {"x": np.arange(8.0)})
        ring.to_netcdf(folder / f"{name}.nc", format="NETCDF3_CLASSIC")
    (folder / "swap.sh").write_text(
        '[ "$1" = --shift ] || [ -e shift ] || [ -e other.nc ] && SHIFT=1\n'
        '[ "$SHIFT" ] && cp ../../shifted.nc next.nc || cp restart.nc next.nc\n'
    )
    (folder / "inputs").mkdir()
    (folder / "inputs" / "shift").touch()
    for name, factor in (("half", 0.5), ("third", 0.3)):
        (folder / f"{name}.sh").write_text(
            '[ "$1" = --shift ] || [ -e shift ] && SHIFT=1\n'
            f'awk -v s="$SHIFT" -v dt="$4" \'{{print {factor} * dt * $1 + s}}\' '
            "state.in > state.out\n"
        )
    lat, lon = np.arange(21.0, 76, 6), np.arange(0.0, 360, 20)
    heights = 5500 + 20 * rng.normal(size=(len(lat), len(lon)))
    field = (("lat", "lon"), heights, {"units": "m"})
    xarray.Dataset({"z": field}, {"lat": lat, "lon": lon}).to_netcdf(folder / "heights.nc")


def write_observations(folder, grid, dt):
    """Three times on this grid, with two kinds, a flag, a duplicate and a spare column."""
    axes = [axis for axis, size in zip(grid.axes, grid.shape, strict=True) if size > 1]
    rows = []
    for time in (1, 2, 3):
        for point, kind, flag in ((0, "buoy", 0), (0, "buoy", 0), (1, "ship", 0), (2, "ship", 1)):
            middle = {a: (n // 2 + point) % n for a, n in zip(grid.axes, grid.shape, strict=True)}
            place = [
                grid.coordinates[a][middle[a]] if grid.coordinates else middle[a] for a in axes
            ]
            rows.append((time, [*place, 1.5 + point, 2.5, kind, flag]))
    names = [*axes, "value", "spare", "kind", "flag"]
    if grid.fields:
        rows = [(time, row) for time, row in rows if row[-2] == "buoy"]
    for name, label, first in (
        ("y", lambda time: 4 * time * dt, "time"),
        ("other", lambda time: 8 * time * dt, "time"),
        ("hours", lambda time: 120 * time, "time (hours)"),
        ("dated", lambda time: f"2024-{time:02}-{3 * time:02} 00:00", "time"),
    ):
        lines = [[first, *names], *([label(time), *row] for time, row in rows)]
        (folder / f"{name}.csv").write_text("".join(",".join(map(str, x)) + "\n" for x in lines))
