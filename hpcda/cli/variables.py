"""What `hpcda check` tells of a state's variables."""

import math
from collections.abc import Iterator

import numpy as np

from hpcda.space.state import Space
from hpcda.space.variable import Variable


def describe_variables(space: Space) -> list[str]:
    """A line for each variable."""
    width = max(len(one.name) for one in space.variables)
    return [f"    {one.name:{width}}  {'; '.join(_facts(one))}" for one in space.variables]


def _facts(variable: Variable) -> Iterator[str]:
    sizes = (f"{dim} {size}" for dim, size in zip(variable.dims, variable.shape, strict=True))
    whole = math.prod(variable.shape)
    cells = f"{variable.size:,}" + f" of {whole:,}" * (variable.size < whole)
    yield f"({', '.join(sizes)}), {cells} cells"
    surface, vertical = variable.surface, variable.vertical
    if surface.east is not None and surface.north is not None:
        east, north = ("lon", "lat") if surface.sphere else ("x", "y")
        placing = [n for n, one in variable.coordinates.items() if {*one.dims} <= {*surface.dims}]
        yield (
            f"{east} {_span(surface.east)}{', wrapping' * any(surface.periodic)}, "
            f"{north} {_span(surface.north)}" + f", from {' and '.join(placing)}" * bool(placing)
        )
    if vertical:
        yield f"{vertical.name} {_span(vertical.values)} {vertical.units}".strip()
    for word, bound in (("min", variable.low), ("max", variable.high)):
        if math.isfinite(bound):
            yield f"{word} {bound:g}"
    if not variable.analysed:
        yield "carried"


def _span(values: np.ndarray) -> str:
    return f"{np.nanmin(values):.5g} to {np.nanmax(values):.5g}"
