"""Members laid out as real models write them, with one observation whose answer is known."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from hpcda.errors import InputError
from hpcda.operations.offline.driver import analyse_files
from tests.offline import LETKF, laid_out, members_in

pytestmark = pytest.mark.slow

MEMBERS, LEVELS, ROWS, COLUMNS = 5, 4, 6, 7
_ROW, _COLUMN = np.mgrid[:ROWS, :COLUMNS]
LON, LAT = -70 + 0.5 * _COLUMN + 0.1 * _ROW, 30 + 0.5 * _ROW - 0.05 * _COLUMN
DEPTHS = np.array([5.0, 50, 200, 800])
WET = np.ones((LEVELS, ROWS, COLUMNS), np.int8)
WET[:, :2, :2] = WET[2:, :, :4] = 0
HERE = {"lon": LON[3, 3], "lat": LAT[3, 3]}


def field(dims, *shape, **attributes):
    """One time of a variable in every member."""
    values = np.random.default_rng(shape).normal(10, 1, (MEMBERS, 1, *shape))
    return xr.Variable(["member", *dims.split()], values, attributes)


def analysed(folder, prior, row, variables, by_kind=None, grid=None, **saving):
    rows = pd.DataFrame([row | {"value": 11.0, "error_std": 0.5}])
    settings = laid_out(folder, prior, rows, variables=variables, filter=LETKF, **saving)
    settings["observations"]["by_kind"] = by_kind or {}
    if grid is not None:
        grid.to_netcdf(folder / "grid.nc")
        settings["ensemble"]["grid"] = str(folder / "grid.nc")
    analyse_files(settings, folder / "out")
    return members_in(folder / "prior"), members_in(folder / "out" / "members")


def is_kalman(before, after, slack=1e-9):
    """Whether the members' values of what was observed have the Kalman filter's mean."""
    before, after = np.ravel(before), np.ravel(after)
    gain = before.var(ddof=1) / (before.var(ddof=1) + 0.25)
    return after.mean() == pytest.approx(before.mean() + gain * (11 - before.mean()), abs=slack)


def test_nemo_with_zeros_on_land_and_one_mask_for_levels_and_surface(tmp_path):
    prior = xr.Dataset(
        {
            "tn": field("time_counter nav_lev y x", LEVELS, ROWS, COLUMNS) * WET,
            "sshn": field("time_counter y x", ROWS, COLUMNS),
        },
        {"nav_lev": DEPTHS, "nav_lon": (("y", "x"), LON), "nav_lat": (("y", "x"), LAT)},
    )
    grid = xr.Dataset({"tmask": (("t", "z", "y", "x"), WET[None])})
    variables = {name: {"mask": "tmask"} for name in prior}
    row = HERE | {"field": "tn", "depth": 50}
    before, after = analysed(tmp_path, prior, row, variables, grid=grid)
    assert is_kalman(before.tn[:, 0, 1, 3, 3], after.tn[:, 0, 1, 3, 3])
    np.testing.assert_array_equal((after.tn != before.tn)[0, 0], WET)
    np.testing.assert_array_equal((after.sshn != before.sshn)[0, 0], WET[0])


def roms():
    prior = xr.Dataset(
        {
            "temp": field("ocean_time s_rho eta_rho xi_rho", LEVELS, ROWS, COLUMNS),
            "u": field("ocean_time s_rho eta_u xi_u", LEVELS, ROWS, COLUMNS - 1),
            "h": (("eta_rho", "xi_rho"), 20.0 * (2 + _COLUMN)),
        },
        {
            "s_rho": ("s_rho", [-0.875, -0.625, -0.375, -0.125], {"positive": "up"}),
            "lon_rho": (("eta_rho", "xi_rho"), LON),
            "lat_rho": (("eta_rho", "xi_rho"), LAT),
            "lon_u": (("eta_u", "xi_u"), LON[:, 1:] - 0.25),
            "lat_u": (("eta_u", "xi_u"), LAT[:, 1:]),
        },
    )
    return prior.assign(temp=prior.temp.where(WET[0]))


def at_depth(at, rows):
    temp = at("temp", column=True)
    depths = at("h")[..., None] * np.array([0.875, 0.625, 0.375, 0.125])
    result = np.empty(temp.shape[:2])
    for member, row in np.ndindex(result.shape):
        column = depths[member, row, ::-1], temp[member, row, ::-1]
        result[member, row] = np.interp(rows["depth"][row], *column, right=np.nan)
    return result


def test_packed_roms_takes_a_depth_through_observe(tmp_path):
    packing = {"dtype": "i2", "scale_factor": 0.001, "add_offset": 10.0, "_FillValue": -32767}
    saving = {"form": "NETCDF3_64BIT", "encoding": {"temp": packing}}
    variables = {"temp": {}, "u": {}, "h": {"analyse": False}}
    given = roms(), HERE | {"field": "temp", "depth": 25}, variables
    with pytest.raises(InputError, match="follow the terrain"):
        analysed(tmp_path / "refused", *given, **saving)
    before, after = analysed(tmp_path, *given, {"temp": {"observe": at_depth}}, **saving)
    assert is_kalman(*(one.temp[:, 0, 2:, 3, 3].values.mean(1) for one in (before, after)), 5e-4)
    assert (after.u != before.u).all() and after.h.equals(before.h)
    assert after.temp.isnull().equals(before.temp.isnull())


def test_compressed_wrf_with_staggered_winds_and_places_along_time(tmp_path):
    flat, staggered = (("Time", "south_north", last) for last in ("west_east", "west_east_stag"))
    prior = xr.Dataset(
        {
            "T": field("Time bottom_top south_north west_east", LEVELS, ROWS, COLUMNS),
            "U": field("Time bottom_top south_north west_east_stag", LEVELS, ROWS, COLUMNS + 1),
        },
        {
            "XLONG": (flat, LON[None]),
            "XLAT": (flat, LAT[None]),
            "XLONG_U": (staggered, np.c_[LON - 0.25, LON[:, -1] + 0.25][None]),
            "XLAT_U": (staggered, np.c_[LAT, LAT[:, -1]][None]),
        },
    )
    row = {"field": "U", "lon": LON[3, 3] - 0.25, "lat": LAT[3, 3], "bottom_top": 2}
    encoding = {name: {"zlib": True, "dtype": "f4"} for name in prior}
    before, after = analysed(tmp_path, prior, row, {"T": {}, "U": {}}, encoding=encoding)
    assert is_kalman(before.U[:, 0, 2, 3, 3], after.U[:, 0, 2, 3, 3], 1e-5)
    assert (after["T"] != before["T"]).any()


def test_mpas_with_radians_and_levels_last_that_count_upwards(tmp_path):
    prior = xr.Dataset(
        {
            "temperature": field("Time nCells nVertLevels", LON.size, LEVELS),
            "lonCell": ("nCells", np.radians(LON.ravel() % 360)),
            "latCell": ("nCells", np.radians(LAT.ravel())),
            "refZMid": ("nVertLevels", -DEPTHS, {"units": "m"}),
        }
    )
    variables = {"temperature": {"level": "refZMid"}}
    both = analysed(tmp_path, prior, HERE | {"depth": 50}, variables)
    assert is_kalman(*(one.temperature[:, 0, 3 * COLUMNS + 3, 1] for one in both))
