"""What a model is: the class that users subclass."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from hpcda.errors import InputError, suggest
from hpcda.numerics.axes import goes_round, meaning_of, vertical_axis
from hpcda.numerics.grid import Grid
from hpcda.types import Array
from hpcda.units import spelled


class Model:
    """A deterministic model. Give it `dt`, `step`, and a `shape` or a `template`.

    The experiment's `[model]` table goes to the constructor. If that has a parameter `comm`, it
    gets the mpi4py communicator of the ranks that share a member. A member's step must depend on
    that member and the time alone, whatever else is in the batch.
    """

    shape: tuple[int, ...]
    dt: float
    #: In place of `shape` and the attributes that describe it, an xarray Dataset of one state.
    #: The methods then get a dict with an array `(k, *shape)` for each of its variables.
    template: Any = None
    #: The part of each state that this rank of `comm` steps: a tuple of slices of `shape`, or for a
    #: template a dict of slices or index arrays by dimension. The methods then get only that part.
    owned: Any = None
    #: Whether the spatial axes wrap round: one answer for all, or one for each. A latitude never
    #: does. If this is left alone, nor does a vertical axis or a regional longitude.
    periodic: bool | tuple[bool, ...] = True
    #: Names along the first axis of `shape`, for a state of several fields on one grid.
    fields: tuple[str, ...] = ()
    #: For each spatial axis in order, a name and its points' values, such as `lat` and `lon`.
    coordinates: Mapping[str, Array] = {}
    #: The units of any of the `coordinates`, such as `{"pressure": "Pa"}`.
    coordinate_units: Mapping[str, str] = {}
    #: The state's units. The results record them, and files in other units are converted.
    units: str = "1"
    #: The units of those `fields` that differ from `units`.
    field_units: Mapping[str, str] = {}
    #: Steps that carry `initial` states onto the attractor.
    spin_up: int = 0
    #: Constructor arguments whose attributes `step` also accepts with one value per member.
    batched_parameters: tuple[str, ...] = ()
    #: Whether `step` rightly changes nothing, as in a random walk.
    stationary: bool = False
    #: Whether the same state and time always give the same step. If not, equal bits are lost.
    repeatable: bool = True

    def step(self, states: Array, time: float) -> None:
        """Advance `states`, `(k, *shape)`, from `time` by `dt`, in place.

        A third parameter, if there is one, gets `members`, with `.ids` and `.seeds`, each `(k,)`.
        """
        raise NotImplementedError

    def initial(self, draws: Array) -> Array:
        """Turn standard normal `draws`, `(k, *shape)`, into states from which to spin up."""
        return draws

    def constrain(self, states: Array) -> None:
        """Optional: bring `states` within physical bounds, in place."""

    def adjoint(self, states: Array, cotangents: Array, time: float) -> Array:
        """Optional: Mᵀ`cotangents`, where M is the Jacobian of `step` at `states`."""
        raise NotImplementedError


def has_template(model: Model) -> bool:
    """Whether `template` describes the state. Beside a `shape`, it is the model's own business."""
    if type(model).__module__ == "hpcda.models.adapter":
        model = vars(model)["inner"]
    return model.template is not None and getattr(model, "shape", None) is None


def provides(model: Model, method: str) -> bool:
    """Whether the model has its own version of an optional method."""
    if type(model).__module__ == "hpcda.models.adapter":
        model = vars(model)["inner"]
    return getattr(type(model), method) is not getattr(Model, method)


def grid_of(model: Model) -> Grid:
    """The model's grid, with longitudes and latitudes in degrees."""
    shape = tuple(int(n) for n in model.shape[1 if model.fields else 0 :])
    coordinates = {name: np.asarray(values) for name, values in model.coordinates.items()}
    units = _stated_units(model, "coordinate_units", coordinates)
    for name, unit in units.items():
        if meaning_of(name) in ("lon", "lat") and spelled(unit) == "radians":
            coordinates[name], units[name] = np.degrees(coordinates[name]), "degrees"
    return Grid(
        shape,
        _wrapping(model, coordinates, len(shape)),
        tuple(model.fields),
        coordinates,
        units,
        str(model.units),
        _stated_units(model, "field_units", model.fields),
    )


def _stated_units(model: Model, attribute: str, names: Collection[str]) -> dict[str, str]:
    """One of the model's tables of units. A slip in a name would leave a file unconverted."""
    stated = getattr(model, attribute)
    if not isinstance(stated, Mapping):
        raise InputError(f"The model's `{attribute}` must be a dict from names to units.")
    for name in stated:
        if name not in names:
            raise InputError(f"The model's `{attribute}` names '{name}'. {suggest(name, names)}")
    return {name: str(unit) for name, unit in stated.items()}


def _wrapping(model: Model, coordinates: Mapping[str, Array], axes: int) -> tuple[bool, ...]:
    """Whether each axis wraps: as the model says, or else as its coordinate suggests."""
    wraps = [bool(answer) for answer in np.broadcast_to(model.periodic, axes)]
    owners = [model, *(kind for kind in type(model).__mro__ if kind is not Model)]
    said = any("periodic" in getattr(owner, "__dict__", ()) for owner in owners)
    for axis, (name, values) in zip(range(axes), coordinates.items(), strict=False):
        if meaning_of(name) == "lat" or (not said and name == vertical_axis(coordinates)):
            wraps[axis] = False
        elif meaning_of(name) == "lon" and not said:
            wraps[axis] = bool(goes_round(values))
    return tuple(wraps)
