"""The Argo floats' profile files, put into CF's terms (Argo user's manual, format 3.1)."""

import numpy as np

from hpcda.files.readers.datasets import Dataset, Key, Variable
from hpcda.files.readers.flags import OCEAN_SCALE
from hpcda.files.readers.layouts import Layout
from hpcda.types import Array

_PROFILES = ("N_PROF", "N_LEVELS")
#: Argo advises against data that has had no quality control, so 0 is not among these.
_SCALE = {name: text.partition(" ")[2] for name, text in OCEAN_SCALE.items()}


def argo_layout(variables: Dataset) -> Layout | None:
    """Each parameter as its data mode says, with its flags and errors; None for any other file."""
    needed = ("JULD", "LATITUDE", "LONGITUDE", "PRES")
    if not all(name in variables for name in needed) or variables["PRES"].dimensions != _PROFILES:
        return None
    noted = Dataset(variables, variables.attributes)
    for name, variable in variables.items():
        if name.endswith("_QC") and not name.startswith("PROFILE_"):
            noted[name] = variable.noting(**_SCALE)
    parameters = [
        name
        for name, variable in variables.items()
        if variable.numeric and variable.dimensions == _PROFILES
        if not name.endswith(("_QC", "_ADJUSTED", "_ERROR", "_dPRES"))
    ]
    for name in parameters:
        adjusted = _is_adjusted(name, variables)
        for raw, best in ((name, f"{name}_ADJUSTED"), (f"{name}_QC", f"{name}_ADJUSTED_QC")):
            if raw in noted and best in noted:
                noted[raw] = _either(noted[raw], noted[best], adjusted)
        links = f"{name}_QC PRES_QC"
        if error := noted.get(f"{name}_ADJUSTED_ERROR"):
            noted[error.name] = _either(None, error, adjusted).noting(
                standard_name="standard_error"
            )
            links += f" {error.name}"
        noted[name] = noted[name].noting(ancillary_variables=links)
        if f"{name}_ADJUSTED" in noted:  # for those who ask for it by name
            links = links.replace(f"{name}_QC", f"{name}_ADJUSTED_QC", 1)
            noted[f"{name}_ADJUSTED"] = noted[f"{name}_ADJUSTED"].noting(ancillary_variables=links)
    for name, flag in (("JULD", "JULD_QC"), ("LATITUDE", "POSITION_QC")):
        noted[name] = noted[name].noting(ancillary_variables=flag)
    noted["DEPTH"] = _depth(noted["PRES"], noted["LATITUDE"])
    quantities = {name: name for name in parameters if name != "PRES"}
    return Layout(
        "Argo", noted, quantities, {"time": "JULD", "lon": "LONGITUDE", "lat": "LATITUDE"}
    )


def _is_adjusted(parameter: str, variables: Dataset) -> Array:
    """For each profile, whether the parameter's mode is A (adjusted) or D (delayed)."""
    if "PARAMETER_DATA_MODE" in variables and "STATION_PARAMETERS" in variables:
        modes, names = (variables[n].read() for n in ("PARAMETER_DATA_MODE", "STATION_PARAMETERS"))
        if modes.shape == names.shape:
            return (np.isin(modes, ("A", "D")) & (names == parameter)).any(axis=1)
    if "DATA_MODE" in variables and variables["DATA_MODE"].axes == _PROFILES[:1]:
        return np.isin(variables["DATA_MODE"].read(), ("A", "D"))
    return np.zeros(variables["PRES"].shape[0], bool)


def _either(raw: Variable | None, best: Variable, adjusted: Array) -> Variable:
    """`best` in the profiles that are `adjusted`, and `raw` (or no value) in the others."""

    def fetch(key: Key) -> Array:
        chosen = np.broadcast_to(adjusted[:, None], best.shape)[key]
        return np.where(chosen, best.read(key), raw.read(key) if raw else np.nan)

    return (raw or best).computed(fetch)


def _depth(pressure: Variable, latitude: Variable) -> Variable:
    """Metres from decibars in a standard ocean (Saunders 1981, J. Phys. Oceanogr. 11, 573)."""

    def fetch(key: Key) -> Array:
        lat = np.broadcast_to(latitude.read()[:, None], pressure.shape)[key]
        dbar = pressure.read(key)
        return (1 - 5.92e-3 - 5.25e-3 * np.sin(np.radians(lat)) ** 2) * dbar - 2.21e-6 * dbar**2

    attributes = {"units": "m", "standard_name": "depth"}
    return pressure.computed(fetch, name="DEPTH", attributes=attributes)
