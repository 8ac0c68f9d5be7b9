"""Small models with a template: an ocean with a coast, a curvilinear grid and a mesh."""

import numpy as np
import xarray as xr

import hpcda

EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}


class Relaxing(hpcda.Model):
    """Each cell relaxes towards the template, and is stirred a little. NaN stays NaN."""

    dt = 3600.0

    def step(self, states, time):
        for name, values in states.items():
            anomaly = values - self.template[name].values
            values -= 0.05 * anomaly - 0.02 * np.cos(3 * anomaly + time / self.dt)


class Ocean(Relaxing):
    """A global grid with a continent and a shelf: `temp` and `tke` in 3-D, `u` staggered, `ssh`."""

    def __init__(self, nlon: int = 12, nlat: int = 7, levels: int = 3):
        lon, lat = np.arange(nlon) * 360 / nlon, np.linspace(-75, 75, nlat)
        depth = 5.0 + 45 * np.arange(levels) ** 2
        z, y, x = np.meshgrid(depth, lat, lon, indexing="ij")
        land = (x >= 60) & (x <= 120) & (y >= -25)
        wet = ~land & ~((x > 120) & (x <= 150) & (z > 100))
        temp = 5 + 20 * np.cos(np.radians(y)) * np.exp(-z / 300) + np.sin(np.radians(x))
        u = np.where(wet & np.roll(wet, -1, axis=2), 0.3 * np.cos(np.radians(2 * y)), np.nan)
        ssh = np.where(wet, 0.5 * np.sin(np.radians(x + y)), np.nan)[0]
        cube = ("depth", "lat", "lon")
        self.template = xr.Dataset(
            {
                "temp": (cube, np.where(wet, temp, np.nan), {"units": "degC"}),
                "u": (("depth", "lat", "lon_u"), u, {"units": "m s-1"}),
                "ssh": (cube[1:], ssh, {"units": "m"}),
                "tke": (cube, np.where(wet, 0.01, np.nan), {"units": "m2 s-2"}),
            },
            {
                "lon": ("lon", lon, EAST),
                "lon_u": ("lon_u", lon + 180 / nlon, EAST),
                "lat": ("lat", lat, NORTH),
                "depth": ("depth", depth, {"units": "m", "positive": "down"}),
            },
        )


class Curvilinear(Relaxing):
    """A bent regional grid across the date line, with an island: `temp` in 3-D, and `ssh`."""

    def __init__(self, nx: int = 9, ny: int = 8):
        j, i = np.meshgrid(np.linspace(0, 1, ny), np.linspace(0, 1, nx), indexing="ij")
        lon, lat = (170 + 20 * i - 5 * j + 180) % 360 - 180, 40 + 14 * j + 4 * i**2
        sea = np.where(np.hypot(i - 0.4, j - 0.5) < 0.2, np.nan, 1.0)
        temp = sea * (15 - 8 * j + i) * np.array([1.0, 0.6])[:, None, None]
        self.template = xr.Dataset(
            {
                "temp": (("depth", "y", "x"), temp, {"units": "degC"}),
                "ssh": (("y", "x"), sea * 0.2 * (i - j), {"units": "m"}),
            },
            {
                "nav_lon": (("y", "x"), lon, EAST),
                "nav_lat": (("y", "x"), lat, NORTH),
                "depth": ("depth", [5.0, 100.0], {"units": "m", "positive": "down"}),
            },
        )


class Mesh(Relaxing):
    """Cells spread evenly over the globe, placed in radians, less a cap: `temp` and `ssh`."""

    def __init__(self, cells: int = 80):
        count = np.arange(cells)
        lon, lat = (
            count * np.pi * (3 - 5**0.5) % (2 * np.pi),
            np.arcsin((2 * count + 1) / cells - 1),
        )
        sea = np.where(lat < -1.1, np.nan, 1.0)
        temp = (sea * (5 + 20 * np.cos(lat) + np.sin(lon)))[:, None] * [1.0, 0.6]
        self.template = xr.Dataset(
            {
                "temp": (("nCells", "depth"), temp, {"units": "degC"}),
                "ssh": ("nCells", sea * 0.5 * np.sin(lon) * np.cos(lat), {"units": "m"}),
            },
            {
                "lonCell": ("nCells", lon, {"units": "radians"}),
                "latCell": ("nCells", lat, {"units": "radians"}),
                "depth": ("depth", [5.0, 100.0], {"units": "m", "positive": "down"}),
            },
        )


def _twin(model, variables, name, members, options):
    return {
        "seed": 7,
        "cycles": 2,
        "model": {"name": model},
        "variables": variables,
        "ensemble": {"size": members},
        "observations": {"every": 2, "stride": 2, "error_std": 0.1},
        "filter": {"name": name, **options},
    }


def ocean(name="none", members=5, **options):
    """A twin experiment with this filter. A radius of "3000 km" reaches a few columns."""
    variables = {
        "temp": {"std": 0.5, "min": -2},
        "u": {"std": 0.1},
        "ssh": {"std": 0.1},
        "tke": {"analyse": False},
    }
    return _twin(Ocean, variables, name, members, options)


def curvilinear(name="none", members=5, **options):
    """A radius of "300 km" reaches a few columns."""
    return _twin(Curvilinear, {"temp": {"std": 0.5}, "ssh": {"std": 0.1}}, name, members, options)


def mesh(name="none", members=5, **options):
    """A radius of "3000 km" reaches a few columns."""
    return _twin(Mesh, {"temp": {"std": 0.5}, "ssh": {"std": 0.1}}, name, members, options)
