"""Members' files and settings for `hpcda analyse`, made from a Dataset with members."""

import h5py
import numpy as np
import pandas as pd
import xarray as xr

from hpcda.operations.offline.driver import analyse_files
from tests.filters.local.test_real_grids import Report, at_cells, scattered
from tests.states import Ocean

LETKF = {"name": "letkf", "radius": "1300 km", "inflation": 1.0}


def small_ocean(members=6):
    """A prior with land, a staggered variable and a surface; and some reports of it."""
    prior = scattered(Ocean(24, 13).template, members)
    reports = at_cells(prior, "temp", range(0, 936, 101)) + at_cells(prior, "u", [23, 500])
    return prior, reports + at_cells(prior, "ssh", [143, 300])


def frame(reports):
    table = pd.DataFrame([report[:-1] for report in reports], columns=Report._fields[:-1])
    return table.dropna(axis=1, how="all")


def laid_out(folder, prior, reports, form="NETCDF4", encoding=None, **tables):
    """Write prior/mem1/restart.nc and so on, and obs.csv. Returns the settings."""
    for number in range(prior.sizes["member"]):
        path = folder / "prior" / f"mem{number + 1}" / "restart.nc"
        path.parent.mkdir(parents=True)
        member = prior.isel(member=number, drop=True).assign(steps=np.int32(number))
        if form == "HDF5":
            with h5py.File(path, "w") as file:
                file.update({name: array.values for name, array in member.variables.items()})
        else:
            member.to_netcdf(path, format=form, engine="netcdf4", encoding=encoding)
    table = reports if isinstance(reports, pd.DataFrame) else frame(reports)
    table.to_csv(folder / "obs.csv", index=False, float_format="%.17g")
    return {
        "ensemble": {"files": str(folder / "prior" / "mem*" / "restart.nc")},
        "variables": {name: {} for name in prior},
        "observations": {"file": str(folder / "obs.csv")},
        "filter": LETKF,
        **tables,
    }


def members_in(folder, **options):
    """The files below a folder as one Dataset, in the order of their numbers."""
    paths = sorted(folder.glob("mem*/restart.nc"), key=lambda path: int(path.parent.name[3:]))
    members = [xr.load_dataset(path, engine="netcdf4", **options) for path in paths]
    return xr.concat(members, "member", data_vars="all", coords="minimal", compat="override")


def analysed(settings, out, comm=None, **options):
    """The members, the summary and the results of an analysis."""
    summary = analyse_files(settings, out, comm, **options)
    return members_in(out / "members"), summary, xr.load_dataset(out / "results.nc")


def contents(folder):
    """The bytes of every file below a folder."""
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def untimed(results):
    """Results without what depends on the machine and the ranks."""
    costs = [name for name in results if name.startswith(("seconds_", "bytes_", "messages_"))]
    return results.drop_vars(costs).drop_attrs(deep=False)
