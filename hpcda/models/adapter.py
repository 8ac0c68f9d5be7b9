"""Lets a model with a template, absent cells or a `members` argument work on plain rows."""

import inspect
from typing import Any, NamedTuple

import numpy as np

from hpcda.models.base import Model, provides
from hpcda.numerics import rows
from hpcda.space.state import Space
from hpcda.types import Array, IntArray

#: The id of a twin experiment's truth.
TRUTH = -1

_OWN = ("inner", "space", "shape", "wants_members")


class Members(NamedTuple):
    """Which members a batch holds. A seed depends on the run's seed, the step and the id alone."""

    ids: IntArray
    seeds: IntArray


def takes_members(model: Model) -> bool:
    """Whether `step` has a third parameter. One with a default counts only under that name."""
    try:
        parameters = list(inspect.signature(model.step).parameters.values())[2:3]
    except (TypeError, ValueError):  # compiled code
        return False
    return any(
        one.kind in (one.POSITIONAL_ONLY, one.POSITIONAL_OR_KEYWORD)
        and (one.default is one.empty or one.name == "members")
        for one in parameters
    )


def adapted(model: Model, space: Space) -> Model:
    """A model whose methods take batches `(k, *space.state_shape)`: this one, if its own do."""
    return Adapted(model, space) if space.packed or takes_members(model) else model


class Adapted(Model):
    """Unpacks each batch for the `inner` model, and packs its answer. Attributes pass through."""

    def __init__(self, inner: Model, space: Space) -> None:
        self.inner, self.space, self.shape = inner, space, space.state_shape
        self.wants_members = takes_members(inner)

    def __getattribute__(self, name: str) -> Any:
        if name in _OWN or name in vars(Adapted) or name.startswith("__"):
            return super().__getattribute__(name)
        return getattr(self.inner, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _OWN:
            super().__setattr__(name, value)
        else:
            setattr(self.inner, name, value)

    def step(self, states: Array, time: float, members: Members | None = None) -> Any:
        if self.wants_members:
            count = np.arange(len(states))
            return self._in_place(self.inner.step, states, time, members or Members(count, count))
        return self._in_place(self.inner.step, states, time)

    def constrain(self, states: Array) -> Any:
        if provides(self.inner, "constrain"):
            return self._in_place(self.inner.constrain, states)
        return None

    def initial(self, draws: Array) -> Array:
        if self.space.rectangle or provides(self.inner, "initial"):
            return self._packed(self.inner.initial(self._unpacked(draws, 0.0)))
        template = self.inner.template
        one = {name: np.asarray(template[name]) for name in self.space.names}
        arrays = {v.name: one[v.name].reshape(1, *v.shape) for v in self.space.variables}
        return self._packed(arrays).astype(float).repeat(len(draws), axis=0)

    def adjoint(self, states: Array, cotangents: Array, time: float) -> Array:
        unpacked = self._unpacked(states), self._unpacked(cotangents, 0.0)
        return self._packed(self.inner.adjoint(*unpacked, time))

    def _in_place(self, method: Any, states: Array, *arguments: Any) -> Any:
        """Call a method that changes a batch. If it returns other states, so does this."""
        if not self.space.packed:
            return method(states, *arguments)
        arrays = self._unpacked(states)
        returned = method(arrays, *arguments)
        self._packed(arrays, states)
        return self._packed(returned) if isinstance(returned, type(arrays)) else None

    def _unpacked(self, states: Array, absent: float | None = None) -> Any:
        if not self.space.packed:
            return states
        arrays, grid = self.space.unpack(states, absent), self.space.rectangle
        if grid is None:
            return arrays
        return np.stack(list(arrays.values()), axis=1).reshape(len(states), *grid.state_shape)

    def _packed(self, arrays: Any, out: Array | None = None) -> Array:
        if not self.space.packed:
            return arrays
        if grid := self.space.rectangle:
            fields = rows.flatten(np.asarray(arrays)).reshape(len(arrays), -1, *grid.shape)
            arrays = {one.name: fields[:, n] for n, one in enumerate(self.space.variables)}
        parts = [(one.pack(np.asarray(arrays[one.name])), part) for one, part in self.space.parts()]
        if out is None:
            return np.concatenate([values for values, _ in parts], axis=1)
        # A model may have swapped two of its arrays, which are views of `out`.
        parts = [
            (values.copy() if np.may_share_memory(values, out) else values, part)
            for values, part in parts
            if values.__array_interface__ != out[:, part].__array_interface__
        ]
        for values, part in parts:
            out[:, part] = values
        return out
