"""What Veros needs beside `hpcda analyse`: a grid file before it, and a balanced flow after it."""

import numpy as np
import xarray
from channel import Channel
from veros.core import external, momentum, utilities


def grid_of(ocean: Channel) -> xarray.Dataset:
    """Veros's own coordinates and masks, without the ghost cells, for `ensemble.grid`."""
    own, meta = ocean.state.variables, ocean.state.var_meta
    names = ("xt", "xu", "yt", "yu", "zt", "maskT", "maskU", "maskV", "maskZ")
    arrays = {n: (meta[n].dims, getattr(own, n) * 1.0, {"units": meta[n].units}) for n in names}
    return xarray.Dataset(arrays).isel(dict.fromkeys(names[:4], slice(2, -2)))


def rebalance(ocean: Channel) -> None:
    """Have Veros find the psi and w that go with the analysed u and v, as it does at its start."""
    state, own = ocean.state, ocean.state.variables
    cleared = ("du", "dv", "du_mix", "dv_mix", "dpsi", "dpsin", "rho", "u", "v", "psi", "w")
    kept = {name: np.array(getattr(own, name)) for name in cleared}
    now = np.eye(3)[own.tau] / (state.settings.dt_mom * (1.5 + state.settings.AB_eps))
    with own.unlock():  # from rest, one step with this acceleration gives the flow
        own.update({name: np.zeros_like(values) for name, values in kept.items()})
        own.update(du=kept["u"] * now, dv=kept["v"] * now)
        external.solve_streamfunction(state)
        own.update({name: utilities.enforce_boundaries(getattr(own, name), True) for name in "uv"})
        momentum.vertical_velocity(state)
        for name in ("u", "v", "w", "psi"):
            kept[name][..., own.tau] = getattr(own, name)[..., own.taup1]
        own.update(kept)
