"""ANUGA as a model of hpcda's. The state holds the depth, whose bound is one number: zero."""

from typing import Any

import xarray
from bay import WAVE, send_waves, still_water

import hpcda

UNITS = {"depth": "m", "xmomentum": "m2 s-1", "ymomentum": "m2 s-1"}


class Bay(hpcda.Model):
    dt, spin_up = WAVE, 10

    def __init__(self) -> None:
        self.domain = still_water()  # it serves every member in turn
        self.cells = {name: one.centroid_values for name, one in self.domain.quantities.items()}
        x, y = self.domain.get_centroid_coordinates(absolute=True).T
        places = {"x": ("triangle", x, {"units": "m"}), "y": ("triangle", y, {"units": "m"})}
        state = {name: ("triangle", v, {"units": UNITS[name]}) for name, v in self.read().items()}
        self.template = xarray.Dataset(state, places).copy(deep=True)

    def read(self) -> dict:
        depth = self.cells["stage"] - self.cells["elevation"]
        return {name: depth if name == "depth" else self.cells[name] for name in UNITS}

    def step(self, states: dict, time: float, members: Any) -> None:
        for k, seed in enumerate(members.seeds):
            self.cells["stage"][:] = self.cells["elevation"] + states["depth"][k]
            for name in ("xmomentum", "ymomentum"):
                self.cells[name][:] = states[name][k]
            send_waves(self.domain, seed)
            self.domain.set_evolve_starttime(0)  # ANUGA's rounding depends on its clock
            list(self.domain.evolve(yieldstep=WAVE, finaltime=WAVE))
            for name, values in self.read().items():
                states[name][k] = values
