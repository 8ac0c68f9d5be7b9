"""`results.nc`: netCDF-4 with CF attributes, assembled from a journal's pieces."""

import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import h5netcdf
import h5py
import numpy as np

from hpcda import __version__
from hpcda.errors import InputError
from hpcda.files.fields import FieldWriter
from hpcda.files.journal import Piece
from hpcda.files.transaction import as_recovered
from hpcda.files.variables import STATE, VARIABLES, Variable
from hpcda.files.writing import FORMAT_VERSION
from hpcda.numerics.axes import meaning_of
from hpcda.observations.records import MODEL_TIME_UNITS, Clock, Fate
from hpcda.space.state import Space
from hpcda.space.variable import Variable as StateVariable

if TYPE_CHECKING:
    import xarray

_CHUNK = 2**17  # numbers
_PACKAGES = ("numpy", "scipy", "numba", "mpi4py", "pyFFTW", "h5py", "h5netcdf")
_MODEL_TIME = {
    "standard_name": "time",
    "units": MODEL_TIME_UNITS,
    "calendar": "none",
    "comment": "The model's own time, in its own unit. The seconds and the date are nominal.",
}
_AXES = {
    "lat": {"standard_name": "latitude", "units": "degrees_north", "axis": "Y"},
    "lon": {"standard_name": "longitude", "units": "degrees_east", "axis": "X"},
    "pressure": {"standard_name": "air_pressure", "positive": "down", "axis": "Z"},
    "height": {"standard_name": "height", "positive": "up", "axis": "Z"},
    "depth": {"standard_name": "depth", "positive": "down", "axis": "Z"},
}


@dataclass(frozen=True)
class Header:
    """What a results file says besides its variables."""

    space: Space
    clock: Clock
    units: str
    members: int
    parameters: tuple[str, ...]
    experiment: Mapping[str, Any]

    def axes_of(self, variable: StateVariable) -> dict[str, int]:
        """The dimensions and sizes of the array in which a file keeps this variable."""
        fields = (
            {"field": len(self.space.names)} if self.space.rectangle and self.space.names else {}
        )
        return fields | dict(zip(variable.dims, variable.shape, strict=True))

    def name_of(self, name: str, variable: StateVariable) -> str:
        """The name of that array. A model with a `shape` has one for all its fields."""
        return name if self.space.rectangle else f"{name}_{variable.name}"


def time_value(clock: Clock, step: int) -> float:
    """The `time` coordinate: seconds since a calendar start, or else the model's time."""
    if isinstance(clock.start, datetime) and clock.seconds_per_step:
        return float(step * clock.seconds_per_step)
    return float(clock.model_time(step))


def time_attributes(header: Header) -> dict[str, str]:
    clock = header.clock
    if not (isinstance(clock.start, datetime) and clock.seconds_per_step):
        return _MODEL_TIME
    since = f"seconds since {clock.start.replace(tzinfo=None).isoformat(' ')}"
    return {"standard_name": "time", "units": since, "calendar": clock.calendar}


def write_results(
    target: Any,
    header: Header,
    lengths: Mapping[str, int],
    pieces: Iterable[Piece],
    append: bool = False,
) -> None:
    """Write to an open file. `lengths` gives those of `time` and `observation`, which can grow."""
    with h5py.File(target, "r+" if append else "w", track_order=True) as raw:
        if not append:
            with h5netcdf.File(raw, "w") as file:
                describe(file, header)
                file.dimensions["time"] = None
                time = file.create_variable("time", ["time"], float, chunks=(256,))
                time.attrs.update(long_name=VARIABLES["time"].long_name, **time_attributes(header))
        elif raw.attrs["experiment"] != json.dumps(header.experiment):
            raw.attrs.modify("experiment", json.dumps(header.experiment))
        _resize(raw, lengths)
        datasets: dict[str, h5py.Dataset] = {}

        def field(name: str, variable: StateVariable, dtype: np.dtype) -> h5py.Dataset:
            full = header.name_of(name, variable)
            if full not in datasets:
                datasets[full] = raw.get(full) or _create_field(
                    raw, header, lengths, name, variable, dtype
                )
            return datasets[full]

        fields = FieldWriter(header.space, field)
        for name, start, values, runs in pieces:
            dimensions = _variable(name).dimensions
            values = values[: max(lengths[dimensions[0]] - start[0], 0)]
            if not len(values):  # of a cycle that failed
                continue
            if STATE in dimensions:
                fields.write(name, (*start, 0)[: len(dimensions) - 1], values, runs)
                continue
            if name not in datasets:
                sizes = dict(zip(dimensions, values.shape, strict=True))
                datasets[name] = raw.get(name) or _create(
                    raw, header, lengths, name, sizes, values.dtype
                )
            spans = zip(start, values.shape, strict=False)
            datasets[name][tuple(slice(i, i + n) for i, n in spans)] = values


def resize_results(target: Any, lengths: Mapping[str, int]) -> None:
    with h5py.File(target, "r+") as raw:
        _resize(raw, lengths)


def _resize(raw: h5py.File, lengths: Mapping[str, int]) -> None:
    for name, dataset in raw.items():
        if dataset.maxshape[:1] == (None,):
            axis = name if name in lengths else _variable(name).dimensions[0]
            dataset.resize(lengths[axis], axis=0)


def _variable(name: str) -> Variable:
    return VARIABLES.get(name, Variable(name.replace("_", " ")))


def open_raw(path: Path) -> h5py.File:
    """Open a results file with h5py, after checking that this release can read it."""
    try:
        file = h5py.File(as_recovered(path), "r")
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

    with open_raw(source) if isinstance(source, Path) else h5py.File(source, "r") as raw:
        store = xarray.backends.H5NetCDFStore(h5netcdf.File(raw, "r", decode_vlen_strings=True))
        return xarray.load_dataset(store, engine="store", decode_timedelta=False)


@cache
def _versions() -> str:
    versions = {"hpcda": __version__}
    for name in _PACKAGES:
        for distribution in metadata.distributions(name=name):
            versions.setdefault(name, distribution.version)
    return json.dumps(versions)


def describe(file: h5netcdf.File, header: Header) -> None:
    """Write the attributes, and the axes of the state and the parameters."""
    grid = header.space.rectangle
    file.attrs.update(
        Conventions="CF-1.10",
        history=f"Written by hpcda {__version__}",
        title="hpcda results",
        format_version=FORMAT_VERSION,
        experiment=json.dumps(header.experiment),
        versions=_versions(),
    )
    for name, labels in (("field", grid.fields if grid else ()), ("parameter", header.parameters)):
        if labels:
            file.dimensions[name] = len(labels)
            names = file.create_variable(name, (name,), h5py.string_dtype())
            names[:], names.attrs["long_name"] = np.array(labels, object), f"name of the {name}"
    if grid is None:
        _describe_template(file, header.space)
        return
    for name, size in zip(grid.axes, grid.shape, strict=True):
        file.dimensions[name] = size
        axis = file.create_variable(name, (name,), data=grid.coordinates.get(name, np.arange(size)))
        axis.attrs.update(_axis_attributes(name, grid.coordinate_units.get(name)))


def _describe_template(file: h5netcdf.File, space: Space) -> None:
    for variable in space.variables:
        for dim, size in zip(variable.dims, variable.shape, strict=True):
            if dim not in file.dimensions:
                file.dimensions[dim] = size
        for name, (dims, values, attributes) in variable.coordinates.items():
            if name not in file.variables:
                file.create_variable(name, dims, data=values).attrs.update(attributes)


def _axis_attributes(name: str, units: str | None) -> dict[str, str]:
    """CF's attributes, as far as the axis's name and the model's stated units tell them."""
    known = {"units": units} if units else {}
    if (meaning := meaning_of(name)) in ("lon", "lat") or (units and meaning in _AXES):
        known |= _AXES[meaning] | ({"standard_name": name} if name == "altitude" else {})
    return {"long_name": f"position along {name}", **known}


def _create_field(
    raw: h5py.File,
    header: Header,
    lengths: Mapping[str, int],
    name: str,
    variable: StateVariable,
    dtype: np.dtype,
) -> h5py.Dataset:
    """The array for one of the state's variables, or for all the fields of a model's `shape`."""
    kind = _variable(name)
    sizes = dict.fromkeys(kind.dimensions[:-1], 0) | header.axes_of(variable)
    dataset = _create(raw, header, lengths, header.name_of(name, variable), sizes, dtype)
    dataset.attrs.update(long_name=kind.long_name, units=header.units)
    if not header.space.rectangle:
        dataset.attrs.update(long_name=f"{variable.name}: {kind.long_name}", units=variable.units)
        if auxiliary := [one for one in variable.coordinates if one not in variable.dims]:
            dataset.attrs["coordinates"] = " ".join(auxiliary)
    return dataset


def _create(
    raw: h5py.File,
    header: Header,
    lengths: Mapping[str, int],
    name: str,
    sizes: Mapping[str, int],
    dtype: np.dtype,
) -> h5py.Dataset:
    """With h5py, because h5netcdf visits every variable each time that it adds one."""
    variable, axes = _variable(name), list(sizes)
    sizes = {**sizes, "member": header.members, **lengths}
    for axis in axes:
        if axis not in raw:
            with h5netcdf.File(raw, "r+") as file:
                file.dimensions[axis] = None if axis in lengths else sizes[axis]
                if axis in lengths:
                    file.resize_dimension(axis, lengths[axis])
    shape, chunks = [sizes[axis] for axis in axes], [1] * len(axes)
    for index in reversed(range(len(axes))):
        inner = math.prod(chunks)
        size = shape[index] if index else max(shape[0], 32, 256 // inner)  # with room to grow
        chunks[index] = max(min(size, _CHUNK // inner), 1)
    fill = dtype.type(np.nan) if dtype.kind == "f" else None
    dataset = raw.create_dataset(
        name,
        shape,
        dtype,
        maxshape=(None, *shape[1:]),
        chunks=tuple(chunks),
        fillvalue=fill,
        track_order=True,
    )
    for dimension, axis in zip(dataset.dims, axes, strict=True):
        dimension.attach_scale(raw[axis])
    if fill is not None:
        dataset.attrs["_FillValue"] = np.array([fill])
    units = header.units if variable.units == STATE else variable.units
    dataset.attrs.update(long_name=variable.long_name, units=units)
    if name == "observation_fate":
        dataset.attrs["flag_values"] = np.array(list(Fate), dtype)
        dataset.attrs["flag_meanings"] = " ".join(fate.name.lower() for fate in Fate)
    return dataset
