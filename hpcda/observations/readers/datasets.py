"""netCDF and HDF5 files as named arrays, with fill values masked and packing undone."""

import math
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.errors import InputError
from hpcda.text import read_bytes
from hpcda.types import Array

_HDF5 = b"\x89HDF\r\n\x1a\n"
#: What netCDF leaves where nothing was written, if a variable names no fill value of its own.
_DEFAULT_FILL = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
#: The libraries report a damaged file with any of these.
_DAMAGE = (OSError, ValueError, KeyError, IndexError, TypeError, RuntimeError, OverflowError)
_ATTRIBUTES = [
    "units",
    "calendar",
    "standard_name",
    "_FillValue",
    "missing_value",
    "valid_min",
    "valid_max",
    "valid_range",
    "scale_factor",
    "add_offset",
    "_Unsigned",
    "bounds",
]

Key = tuple[int | slice, ...]


@dataclass(frozen=True)
class Variable:
    path: Path
    name: str
    shape: tuple[int, ...]
    #: "" for an axis that the file does not name.
    dimensions: tuple[str, ...]
    dtype: np.dtype[Any]
    attributes: Mapping[str, Any]
    fetch: Callable[[Key], Any]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def numeric(self) -> bool:
        return self.dtype.kind in "biuf"

    def text(self, attribute: str) -> str:
        return _text(self.attributes.get(attribute, ""))

    def read(self, key: Key = ()) -> Array:
        """Part of the array: float64 with NaN for what is missing, or else strings."""
        with _damage_reported(self.path):
            raw = np.array(self.fetch(key))
            if self.numeric:
                return self._unpack(raw)
            if raw.ndim and self.dtype == "S1" and len(self.shape) < len(self.dimensions):
                raw = np.ascontiguousarray(raw).view(f"S{raw.shape[-1]}")[..., 0]
            return np.array([_text(cell) for cell in raw.ravel()], object).reshape(raw.shape)

    def _unpack(self, raw: Array) -> Array:
        stored = raw.dtype.newbyteorder("=")
        unsigned = stored.kind == "i" and self.text("_Unsigned").lower() == "true"
        meant = np.dtype(f"u{stored.itemsize}") if unsigned else stored
        raw = raw.astype(stored).view(meant)

        def packed(name: str, default: Any = ()) -> Array:
            given = np.ravel(self.attributes.get(name, default))
            given = given.astype(float) if given.dtype.kind in "SUO" else given
            if stored.kind == "f" or (unsigned and given.dtype.kind == "i"):
                return given.astype(stored).view(meant)
            return given

        with np.errstate(all="ignore"):
            missing = np.isin(raw, packed("_FillValue", _DEFAULT_FILL.get(stored.str[1:], ())))
            missing |= np.isin(raw, packed("missing_value"))
            if stored == np.int64:  # xarray writes a missing time so, and names no fill value
                missing |= raw == np.iinfo(np.int64).min
            values = raw.astype(float) * self._factor("scale_factor", 1)
            values += self._factor("add_offset", 0)
            for name, end, beyond in (("valid_min", 0, np.less), ("valid_max", -1, np.greater)):
                limit = packed(name if name in self.attributes else "valid_range")
                if limit.size:
                    # A limit in floating point on packed integers is in the unpacked units.
                    unpacked = limit.dtype.kind == "f" and stored.kind != "f"
                    missing |= beyond(values if unpacked else raw, limit[end])
        return np.where(missing, np.nan, values)

    def _factor(self, name: str, default: float) -> float:
        return float(np.ravel(self.attributes.get(name, default))[0])


def is_dataset(path: Path) -> bool:
    head = read_bytes(path, 4104)
    user_blocks = (0, 512, 1024, 2048, 4096)  # MATLAB's files begin with one
    return bool(re.match(rb"CDF[\1\2\5]", head)) or any(
        head.startswith(_HDF5, offset) for offset in user_blocks
    )


@contextmanager
def open_dataset(path: Path) -> Iterator[dict[str, Variable]]:
    """The file's variables by name. Those in groups are named by their paths."""
    signature = read_bytes(path, 4)
    if signature == b"CDF\5":
        raise InputError(f"{path}: CDF-5 is not read. Convert it: nccopy -k nc4 IN OUT.")
    with ExitStack() as stack:
        with _damage_reported(path):
            lister = _classic if signature.startswith(b"CDF") else _hdf5
            variables = {variable.name: variable for variable in lister(path, stack)}
        yield variables


@contextmanager
def _damage_reported(path: Path) -> Iterator[None]:
    try:
        yield
    except (*_DAMAGE, MemoryError) as error:
        raise InputError(f"{path}: the file is damaged or cut short ({error}).") from None


def _text(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def _variable(
    path: Path, name: str, data: Any, dimensions: tuple[str, ...], attributes: Any, fetch: Any
) -> Variable:
    # netCDF stores strings as characters along one more dimension, which is not part of `shape`.
    characters = data.dtype == "S1" and len(data.shape) > 1
    shape = data.shape[:-1] if characters else data.shape
    kept = {key: attributes[key] for key in _ATTRIBUTES if key in attributes}
    return Variable(path, name, shape, dimensions, data.dtype, kept, fetch)


def _classic(path: Path, stack: ExitStack) -> Iterator[Variable]:
    from scipy.io import netcdf_file

    file = netcdf_file(stack.enter_context(path.open("rb")), mmap=True)

    def close() -> None:
        with warnings.catch_warnings():  # a traceback may still hold a view of the mapped file
            warnings.simplefilter("ignore", RuntimeWarning)
            file.close()

    stack.callback(close)
    for name, stored in file.variables.items():
        yield _variable(
            path,
            name,
            stored.data,
            stored.dimensions,
            vars(stored),
            lambda key, name=name: file.variables[name].data[key],
        )


def _hdf5(path: Path, stack: ExitStack) -> Iterator[Variable]:
    import h5py

    file = stack.enter_context(h5py.File(path, "r", locking=False))
    names: list[str] = []
    file.visit(names.append)  # follows no link out of the file
    for name in names:
        data = file[name]
        if not isinstance(data, h5py.Dataset) or data.shape is None:
            continue
        if _text(data.attrs.get("NAME", "")).startswith("This is a netCDF dimension but not"):
            continue
        scale = h5py.h5ds.is_scale(data.id)
        dimensions = tuple(
            (axis[0].name if len(axis) else name if scale and not at else "")
            for at, axis in enumerate(data.dims)
        )
        dimensions = tuple(dimension.rpartition("/")[2] for dimension in dimensions)
        name = name.replace("_nc4_non_coord_", "")
        if data.dtype.names is None:
            yield _variable(path, name, data, dimensions, data.attrs, data.__getitem__)
        for column in data.dtype.names or ():  # a compound type is a table
            if not data.dtype[column].shape:
                fetch = data.fields(column).__getitem__
                kind = data.dtype[column]
                yield Variable(path, f"{name}/{column}", data.shape, dimensions, kind, {}, fetch)
