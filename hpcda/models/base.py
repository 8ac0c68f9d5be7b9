"""What a model is: the class that users subclass."""

from collections.abc import Mapping

import numpy as np

from hpcda.numerics.grid import Grid
from hpcda.types import Array


class Model:
    """A deterministic model. Give it `shape`, `dt` and `step`; the rest is optional.

    The experiment's `[model]` table goes to the constructor. A member's step must depend on
    that member's present state and the time alone, whatever else is in the batch.
    """

    shape: tuple[int, ...]
    dt: float
    #: Whether the spatial axes wrap round: one answer for all, or one for each.
    periodic: bool | tuple[bool, ...] = True
    #: Names along the first axis of `shape`, for a state of several fields on one grid.
    fields: tuple[str, ...] = ()
    #: For each spatial axis in order, a name and its points' values, such as `lat` and `lon`.
    coordinates: Mapping[str, Array] = {}
    #: The state's units, recorded in the results.
    units: str = "1"
    #: Steps that carry `initial` states onto the attractor.
    spin_up: int = 0
    #: Constructor arguments whose attributes `step` also accepts with one value per member.
    batched_parameters: tuple[str, ...] = ()
    #: Whether `step` rightly changes nothing, as in a random walk. Only `check_model` asks.
    stationary: bool = False

    def step(self, states: Array, time: float) -> None:
        """Advance `states`, `(k, *shape)`, from `time` by `dt`, in place."""
        raise NotImplementedError

    def initial(self, draws: Array) -> Array:
        """Turn standard normal `draws`, `(k, *shape)`, into states from which to spin up."""
        return draws

    def constrain(self, states: Array) -> None:
        """Optional: bring analysed `states` back within physical bounds, in place."""

    def adjoint(self, states: Array, cotangents: Array, time: float) -> Array:
        """Optional: Mᵀ`cotangents`, where M is the Jacobian of `step` at `states`."""
        raise NotImplementedError


def provides(model: Model, method: str) -> bool:
    """Whether the model has its own version of an optional method."""
    return getattr(type(model), method) is not getattr(Model, method)


def grid_of(model: Model) -> Grid:
    shape = tuple(int(n) for n in model.shape[1 if model.fields else 0 :])
    periodic = tuple(bool(wraps) for wraps in np.broadcast_to(model.periodic, len(shape)))
    coordinates = {name: np.asarray(values) for name, values in model.coordinates.items()}
    return Grid(shape, periodic, tuple(model.fields), coordinates)
