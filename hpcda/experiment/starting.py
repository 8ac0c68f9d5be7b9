"""The starting distribution, from which the members and a twin run's truth are drawn."""

from contextlib import AbstractContextManager

import numpy as np

from hpcda.errors import InputError, suggest
from hpcda.experiment.assembly import System, per_variable
from hpcda.files.states import States, open_states
from hpcda.models.adapter import TRUTH
from hpcda.models.base import Model
from hpcda.numerics.random import Draw
from hpcda.numerics.regrid import regrid
from hpcda.parallel.communicator import Communicator
from hpcda.parallel.ensemble import Ensemble
from hpcda.parallel.layout import Layout
from hpcda.settings.loading import blaming
from hpcda.types import Array, IntArray

_ONE = np.zeros(1, np.int64)
_WORDS = ("truth", "climatology")


def failure_of(model: Model) -> str:
    """Why a run of the model is not finite: in its own words, if it keeps any."""
    return getattr(model, "last_failure", None) or "Is model.dt too large?"


class Start:
    """`ensemble.start` and `ensemble.std`, checked."""

    def __init__(self, system: System) -> None:
        self.system, self.shape = system, system.dynamics.grid.state_shape
        options = system.settings.ensemble
        default = "truth"
        if system.settings.observations.file and system.dynamics.space.rectangle:
            default = "climatology"
        self.start = default if options.start is None else options.start
        if isinstance(self.start, str) and self.start.lower() in _WORDS:
            self.start = self.start.lower()
        self.stored = 0  # states in the file, if there is one
        with blaming(system.experiment.name):
            if isinstance(self.start, str) and self.start not in _WORDS:
                with self._open() as states:
                    self.stored = states.count
            elif not isinstance(self.start, str):
                self._constant()
            several = self.start == "climatology" or self.stored > 1
            std = self._std(0.0 if several else 1.0)
            self._scatter = system.covariance(std**2) if std.any() else None
            if 1 < self.stored < options.size and self._scatter is None:
                raise InputError(
                    f"ensemble.size is {options.size}, but {self.start} has {self.stored} states. "
                    "Set ensemble.std to use them again with perturbations."
                )
            if self.stored > options.size:
                system.warnings.append(
                    f"{self.start} has {self.stored} states, but ensemble.size is {options.size}: "
                    f"only the first {options.size} are used."
                )

    def ensemble(self, comm: Communicator) -> Ensemble:
        layout = Layout.even(comm, self.system.settings.ensemble.size)
        with comm.together():
            states = self._draw("members", layout.ids, layout.ids)
        return Ensemble(
            layout,
            self.system.dynamics.grid,
            states.astype(self.system.settings.precision, copy=False),
        )

    def truth(self, model: Model) -> Array:
        """The first true state, `(1, *model.shape)`."""
        if self.start == "truth":
            return self.spun_up(model, "truth", _ONE)
        dynamics = self.system.dynamics
        member = dynamics.streams.generator("true member", 0).integers(2**31, size=1)
        return regrid(self._draw("truth", _ONE, member), dynamics.grid, self.system.grid_of(model))

    def spun_up(self, model: Model, purpose: str, ids: IntArray) -> Array:
        dynamics = self.system.dynamics
        draws = dynamics.streams.normal(f"spin up {purpose}", 0, ids, int(np.prod(model.shape)))
        states = draws.reshape(len(ids), *model.shape)
        if len(ids):
            states = np.array(model.initial(states), np.float64, order="C")
            for step in range(-model.spin_up, 0):
                dynamics.run(
                    model, states, step, ids if purpose == "members" else np.array([TRUTH])
                )
        if not np.isfinite(states).all():
            raise InputError(
                f"{self.system.experiment.name}: the model blew up while it was spun up. "
                f"{failure_of(model)}"
            )
        return states

    def _draw(self, purpose: str, ids: IntArray, members: IntArray) -> Array:
        model = self.system.dynamics.model
        states = np.empty((len(ids), *self.shape))
        if self.stored:
            with self._open() as stored:
                distinct, where = np.unique(members % self.stored, return_inverse=True)
                states[...] = stored.read(distinct)[where]
        elif self.start == "climatology":
            states[...] = self.spun_up(model, purpose, ids)
        elif self.start == "truth":
            model = self.system.true_model or model
            states[...] = regrid(
                self.truth(model), self.system.grid_of(model), self.system.dynamics.grid
            )
        else:
            states[...] = self._constant()
        if self._scatter:
            self._scatter.add(
                states, Draw(self.system.dynamics.streams, f"start {purpose}", 0, ids)
            )
        if self.system.dynamics.confines:
            self.system.dynamics.confine(states)
        return states

    def _std(self, usual: float) -> Array:
        """The perturbations' size: one number, or one for each variable."""
        settings, space = self.system.settings, self.system.dynamics.space
        own = {name: one.std for name, one in settings.variables.items() if one.std is not None}
        common = settings.ensemble.std
        if common is None:
            common = 0.0 if own else usual
        if not (own or space.carries):
            return np.asarray(common)
        if np.shape(common) not in ((), (len(space.variables),)):
            raise InputError(
                f"ensemble.std has {np.size(common)} values: beside [variables], give one, or one "
                f"for each of the {len(space.variables)} variables."
            )
        others = np.broadcast_to(common, len(space.variables))
        return per_variable(
            [
                own.get(one.name, other * one.analysed)
                for one, other in zip(space.variables, others.tolist(), strict=True)
            ]
        )

    def _open(self) -> AbstractContextManager[States]:
        path = self.system.experiment.folder / str(self.start)
        if not path.is_file():
            raise InputError(
                f"ensemble.start = '{self.start}': there is no file {path}. "
                f"{suggest(str(self.start), _WORDS)}"
            )
        variable, grid = self.system.settings.ensemble.variable, self.system.dynamics.grid
        return open_states(path, self.shape, variable, grid)

    def _constant(self) -> Array:
        try:
            values = np.array(self.start, float)
            return values.reshape(self.shape) if values.ndim else values
        except (ValueError, TypeError):
            raise InputError(
                f"ensemble.start must be one number, or a list of {int(np.prod(self.shape))}."
            ) from None
