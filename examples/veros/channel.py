"""Veros's own set-up, which knows nothing of hpcda: its `acc` ocean, at 4° and on 5 levels."""

import os
from pathlib import Path

os.environ.setdefault("VEROS_LOGLEVEL", "error")
os.environ.setdefault("VEROS_HDF5_GZIP_COMPRESSION", "0")  # it takes longer than the steps

import numpy as np
from scipy.ndimage import gaussian_filter
from veros import restart, veros_routine
from veros.setups.acc import ACCSetup
from veros.state import VerosState

#: The grid without the two ghost cells at each edge.
INSIDE = np.s_[2:-2, 2:-2]
#: The steps, of a day each, for which the weather stays the same.
SPELL = 2
HEAT_CAPACITY = 4.1e6  # J/m³/K


def pattern(rng: np.random.Generator) -> np.ndarray:
    """A random field with a variance of 1 and features of about 20°, `(x, y)` with ghost cells."""
    field = gaussian_filter(rng.normal(size=(15, 50)), 2.5, mode="wrap")
    return np.pad(field / field.std(), [(2, 2), (0, 0)], "wrap")[:, :25]


class Channel(ACCSetup):
    """A basin with a coast, north of a channel that joins its own two ends."""

    heating: np.ndarray | float = 0.0

    @veros_routine
    def set_parameter(self, state: VerosState) -> None:
        ACCSetup.__dict__["set_parameter"].function(self, state)
        settings = state.settings
        settings.nx, settings.ny, settings.nz = 15, 21, 5
        settings.A_h *= 2**3
        settings.dt_tracer *= 2

    @veros_routine
    def set_grid(self, state: VerosState) -> None:
        vs = state.variables
        vs.dxt, vs.dyt = np.full_like(vs.dxt, 4.0), np.full_like(vs.dyt, 4.0)
        vs.dzt = np.array([640.0, 560.0, 400.0, 280.0, 200.0])

    @veros_routine
    def set_forcing(self, state: VerosState) -> None:
        ACCSetup.__dict__["set_forcing"].function(self, state)
        state.variables.forc_temp_surface = (
            state.variables.forc_temp_surface + self.heating / HEAT_CAPACITY
        )

    @veros_routine
    def set_diagnostics(self, state: VerosState) -> None:
        state.diagnostics.clear()

    def advance(self, rng: np.random.Generator) -> None:
        """Take `SPELL` steps, under a random departure from the usual wind and heating."""
        vs = self.state.variables
        usual = vs.surface_taux
        with vs.unlock():
            vs.surface_taux = usual + 0.05 * pattern(rng) * vs.maskU[..., -1]  # N/m²
        self.heating = 100 * pattern(rng) * vs.maskT[..., -1]  # W/m²
        for _ in range(SPELL):
            self.step(self.state)
        with vs.unlock():
            vs.surface_taux = usual

    def load(self, path: Path) -> None:
        """Read a restart file."""
        with self.state.settings.unlock():
            self.state.settings.restart_input_filename = str(path)
        restart.read_restart(self.state)

    def save(self, path: Path) -> None:
        """Write a restart file."""
        with self.state.settings.unlock():
            self.state.settings.restart_output_filename = str(path)
        restart.write_restart(self.state, force=True)
