"""`results.nc`: netCDF-4 with CF attributes, assembled from a journal's pieces."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from importlib import metadata
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import h5netcdf
import h5py
import numpy as np

from hpcda import __version__
from hpcda.errors import InputError
from hpcda.numerics.grid import Grid
from hpcda.observations.records import Clock, Fate
from hpcda.storage.files import FORMAT_VERSION
from hpcda.storage.journal import Piece
from hpcda.storage.variables import STATE, VARIABLES, Variable

if TYPE_CHECKING:
    import xarray

_CHUNK = 2**17  # numbers
_PACKAGES = ("numpy", "scipy", "numba", "mpi4py", "pyFFTW", "h5py", "h5netcdf")
_COORDINATES = {
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
}


@dataclass(frozen=True)
class Header:
    """What a results file says besides its variables."""

    grid: Grid
    clock: Clock
    units: str
    members: int
    parameters: tuple[str, ...]
    experiment: Mapping[str, Any]

    @property
    def state_axes(self) -> tuple[str, ...]:
        return ("field", *self.grid.axes) if self.grid.fields else self.grid.axes


def time_value(clock: Clock, step: int) -> float:
    """The `time` coordinate: seconds since a calendar start, or else the model's time."""
    if isinstance(clock.start, datetime) and clock.seconds_per_step:
        return float(step * clock.seconds_per_step)
    return float(clock.model_time(step))


def write_results(
    target: Path | IO[bytes], header: Header, lengths: Mapping[str, int], pieces: Iterable[Piece]
) -> None:
    """Write a new file. `lengths` gives those of `time` and `observation`, which can grow."""
    with (
        h5py.File(target, "w", track_order=True, **_unlocked(target)) as raw,
        h5netcdf.File(raw, "w") as file,
    ):
        _describe(file, header)
        for name, length in lengths.items():
            if length or name == "time":
                file.dimensions[name] = None
                file.resize_dimension(name, length)
        for name, start, values in pieces:
            if name not in file.variables:
                _create(file, header, name, values)
            dataset = raw[name]
            values = values[: max(len(dataset) - start[0], 0)]
            dataset[tuple(slice(i, i + n) for i, n in zip(start, values.shape, strict=False))] = (
                values
            )


def stored_pieces(path: Path) -> Iterator[Piece]:
    """All that a results file holds by time or by observation, a chunk at a time."""
    with open_raw(path) as file:
        for name, dataset in file.items():
            if dataset.maxshape[:1] == (None,) and dataset.size and name != "observation":
                for chunk in dataset.iter_chunks():
                    yield Piece(name, tuple(axis.start for axis in chunk), dataset[chunk])


def open_raw(path: Path) -> h5py.File:
    """Open a results file with h5py, after checking that this release can read it."""
    try:
        file = h5py.File(path, "r", locking=False)
    except OSError as error:
        cause = "there is no such file" if not path.exists() else f"it is damaged ({error})"
        raise InputError(f"cannot read {path}: {cause}.") from None
    version = file.attrs.get("format_version")
    if version is None or version > FORMAT_VERSION:
        file.close()
        cause = "was not written by hpcda" if version is None else "needs a newer hpcda"
        raise InputError(f"{path} {cause}.")
    return file


def load_results(source: Path | IO[bytes]) -> "xarray.Dataset":
    import xarray

    with h5py.File(source, "r", **_unlocked(source)) as raw:
        store = xarray.backends.H5NetCDFStore(h5netcdf.File(raw, "r", decode_vlen_strings=True))
        return xarray.load_dataset(store, engine="store", decode_timedelta=False)


def _unlocked(target: Path | IO[bytes]) -> dict[str, bool]:
    return {"locking": False} if isinstance(target, Path) else {}  # locks fail on NFS and Lustre


def _describe(file: h5netcdf.File, header: Header) -> None:
    grid = header.grid
    versions = {"hpcda": __version__}
    for name in _PACKAGES:
        for distribution in metadata.distributions(name=name):
            versions.setdefault(name, distribution.version)
    file.attrs.update(
        Conventions="CF-1.8",
        title="hpcda results",
        format_version=FORMAT_VERSION,
        experiment=json.dumps(header.experiment),
        versions=json.dumps(versions),
    )
    for name, labels in (("field", grid.fields), ("parameter", header.parameters)):
        if labels:
            file.dimensions[name] = len(labels)
            file.create_variable(name, (name,), h5py.string_dtype())[:] = np.array(labels, object)
    for name, size in zip(grid.axes, grid.shape, strict=True):
        file.dimensions[name] = size
        axis = file.create_variable(name, (name,), data=grid.coordinates.get(name, np.arange(size)))
        axis.attrs.update(_COORDINATES.get(name, {"long_name": f"position along {name}"}))


def _create(file: h5netcdf.File, header: Header, name: str, values: np.ndarray) -> None:
    variable = VARIABLES.get(name, Variable(name.replace("_", " ")))
    axes = [
        a for axis in variable.dimensions for a in (header.state_axes if axis == STATE else [axis])
    ]
    for axis, size in zip(axes, values.shape, strict=True):
        if axis not in file.dimensions:
            file.dimensions[axis] = header.members if axis == "member" else size
    chunks: list[int] = []
    for axis in reversed(axes):
        size = file.dimensions[axis].size
        size = max(size, 32) if axis == axes[0] else size
        chunks.insert(0, max(min(size, _CHUNK // math.prod(chunks)), 1))
    fill = np.nan if values.dtype.kind == "f" and name != "time" else None
    created = file.create_variable(name, axes, values.dtype, fillvalue=fill, chunks=tuple(chunks))
    units = header.units if variable.units == STATE else variable.units
    created.attrs.update(long_name=variable.long_name, units=units)
    start = header.clock.start
    if name == "time" and isinstance(start, datetime) and header.clock.seconds_per_step:
        since = f"seconds since {start.replace(tzinfo=None).isoformat(' ')}"
        created.attrs.update(standard_name="time", units=since, calendar="proleptic_gregorian")
    if name == "observation_fate":
        created.attrs["flag_values"] = np.array(list(Fate), values.dtype)
        created.attrs["flag_meanings"] = " ".join(fate.name.lower() for fate in Fate)
