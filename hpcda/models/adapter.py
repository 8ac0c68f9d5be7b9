"""Lets a model with a template, absent cells or a `members` argument work on plain rows."""

import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hpcda.models.base import Model, provides
from hpcda.numerics import rows
from hpcda.space.filed import FileSpace
from hpcda.space.part import Part
from hpcda.space.state import Space
from hpcda.space.variable import Variable
from hpcda.types import Array, IntArray

#: The id of a twin experiment's truth.
TRUTH = -1

_OWN = ("inner", "space", "shape", "wants_members", "_forms", "_unpacks", "_part")


class Members(NamedTuple):
    """Which members a batch holds. A seed depends on the run's seed, the step and the id alone."""

    ids: IntArray
    seeds: IntArray


class _Form(NamedTuple):
    """How a template shows a variable: with its time of length one, and its own order of axes."""

    shape: tuple[int, ...]
    #: The variable's axes in the template's order, after the one that counts members.
    order: tuple[int, ...]
    sizes: tuple[int, ...]
    #: The axes of a batch along which the model has its indices in an order of its own.
    shuffles: tuple[tuple[int, IntArray], ...]

    @classmethod
    def of(cls, array: Any, variable: Variable, orders: Mapping[str, IntArray]) -> "_Form":
        axes = [variable.dims.index(dim) for dim in array.dims if dim in variable.dims]
        sizes = tuple(variable.shape[axis] for axis in axes)
        shuffles = tuple((n + 1, orders[d]) for n, d in enumerate(variable.dims) if d in orders)
        return cls(array.shape, (0, *(axis + 1 for axis in axes)), sizes, shuffles)

    def shown(self, batch: Array) -> Array:
        for axis, order in self.shuffles:
            batch = batch.take(order, axis)
        batch = batch.transpose(self.order)
        if list(self.order) != sorted(self.order):
            batch = np.ascontiguousarray(batch)
        return batch.reshape(len(batch), *self.shape)

    def held(self, name: str, arrays: Any) -> Array:
        """The inverse of `shown`, for what a model has left under this name."""
        batch = np.asarray(arrays[name])
        if batch.shape[1:] != self.shape:
            raise ValueError(f"'{name}' has the shape {batch.shape}, not (k, *{self.shape})")
        batch = batch.reshape(len(batch), *self.sizes).transpose(np.argsort(self.order))
        for axis, order in self.shuffles:
            batch = batch.take(np.argsort(order), axis)
        return batch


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

    def __init__(self, inner: Model, space: Space, part: Part | None = None) -> None:
        """If the model steps only a `part`, the `space` is that part's."""
        self._part = part
        self.inner, self.space, self.shape = inner, space, space.state_shape
        self.wants_members = takes_members(inner)
        # A model that keeps its state in restart files takes the rows as they are.
        self._unpacks = space.packed and not isinstance(space, FileSpace)
        variables = space.variables if self._unpacks and not space.rectangle else ()
        template, orders = self._template() if variables else {}, part.orders if part else {}
        self._forms = {one.name: _Form.of(template[one.name], one, orders) for one in variables}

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
            return self.packed(self.inner.initial(self._unpacked(draws, 0.0)))
        return self.example(len(draws))

    def example(self, count: int) -> Array:
        """The template as so many members, `(count, cells)`."""
        from hpcda.space.template import values_of

        states = np.empty((count, *self.shape))
        for one, part in self.space.parts():
            states[:, part] = one.pack(values_of(self._template(), one)[None])
        return states

    def adjoint(self, states: Array, cotangents: Array, time: float) -> Array:
        unpacked = self._unpacked(states), self._unpacked(cotangents, 0.0)
        return self.packed(self.inner.adjoint(*unpacked, time))

    def _template(self) -> Any:
        template = self.inner.template
        return template.isel(self._part.sides) if self._part else template

    def _in_place(self, method: Any, states: Array, *arguments: Any) -> Any:
        """Call a method that changes a batch. If it returns other states, so does this."""
        if not self._unpacks:
            return method(states, *arguments)
        arrays = self._unpacked(states)
        returned = method(arrays, *arguments)
        self.packed(arrays, states)
        return self.packed(returned) if isinstance(returned, type(arrays)) else None

    def _unpacked(self, states: Array, absent: float | None = None) -> Any:
        if not self._unpacks:
            return states
        arrays, grid = self.space.unpack(states, absent), self.space.rectangle
        if grid is None:
            return {v.name: self._forms[v.name].shown(arrays[v.name]) for v in self.space.variables}
        return np.stack(list(arrays.values()), axis=1).reshape(len(states), *grid.state_shape)

    def packed(self, arrays: Any, out: Array | None = None) -> Array:
        """A batch as the inner model has it -> `(k, *space.state_shape)`."""
        if not self._unpacks:
            return arrays
        if grid := self.space.rectangle:
            fields = rows.flatten(np.asarray(arrays)).reshape(len(arrays), -1, *grid.shape)
            arrays = {one.name: fields[:, n] for n, one in enumerate(self.space.variables)}
        else:
            arrays = {name: form.held(name, arrays) for name, form in self._forms.items()}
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
