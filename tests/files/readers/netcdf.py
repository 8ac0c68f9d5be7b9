"""What the tests of netCDF files share."""

from datetime import datetime

import netCDF4
import numpy as np

from hpcda.files.readers.options import FileOptions
from hpcda.files.readers.reading import read_files
from hpcda.numerics.grid import Grid
from hpcda.observations.records import Clock

HOURS = Clock(datetime(2024, 1, 1), 1.0, 3600.0)
LAT, LON = np.array([10.0, 20, 30]), np.array([0.0, 90, 180, 270])
GLOBE = Grid((3, 4), (False, True), coordinates={"lat": LAT, "lon": LON})
SINCE = {"units": "hours since 2024-01-01"}


def write(path, form="NETCDF4", about=None, **variables):
    """Each variable is its dimensions, its stored values and its attributes."""
    with netCDF4.Dataset(path, "w", format=form) as file:
        for name, value in (about or {}).items():
            file.setncattr(name, value)
        for name, (dimensions, values, attributes) in variables.items():
            values, attributes = np.asarray(values), dict(attributes)
            for dimension, size in zip(dimensions.split(), values.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, size)
            fill = attributes.pop("_FillValue", None)
            variable = file.createVariable(name, values.dtype, dimensions.split(), fill_value=fill)
            variable.set_auto_maskandscale(False)
            variable[...] = values
            variable.setncatts(attributes)
    return path


def layered(axis, levels, unit="", fields=(), lat=LAT, **units):
    """`GLOBE` with a vertical axis."""
    coordinates = {axis: np.array(levels, float), "lat": lat, "lon": LON}
    shape, stated = (len(levels), len(lat), 4), {axis: unit} if unit else {}
    return Grid(shape, (False, False, True), fields, coordinates, stated, **units)


def warnings_of(path, grid=GLOBE, clock=HOURS, **options):
    """All that reading a file warns of, as one text."""
    return "\n".join(read_files([path], FileOptions(**options), grid, clock).warnings)
