"""Finds the state in the members' files, and writes the `[variables]` tables."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hpcda.errors import InputError
from hpcda.files.readers.datasets import Dataset, open_dataset
from hpcda.files.restarts import FileSpace, open_member, space_of_files
from hpcda.files.restarts.coding import Coding
from hpcda.files.restarts.description import open_restart
from hpcda.operations.drafting.arrays import differing, fields_in, is_real
from hpcda.operations.drafting.draft import Draft, listed
from hpcda.operations.drafting.layout import Layout, Layouts
from hpcda.operations.drafting.sampling import MOST_MEMBERS, Sample, sample
from hpcda.space.facts import facts_of

_MOST_CHECKED = 10**8  # values, over all members
_NEAR = 4  # spreads: so far an analysis may well move a member


@dataclass
class State:
    """The variables to analyse, and the arrays that are left as they are."""

    layouts: list[Layout] = field(default_factory=list)
    samples: list[Sample] = field(default_factory=list)
    space: FileSpace | None = None
    #: The names of arrays that are alike in the members, and why each of the others is left out.
    alike: list[str] = field(default_factory=list)
    refused: dict[str, str] = field(default_factory=dict)


def find_state(members: Sequence[Path], grid: Path | None, on_sphere: bool) -> State:
    """The state is every array of real numbers that has places and differs between members."""
    state = State()
    with ExitStack() as stack:
        first = open_restart(members[0], [], stack)
        lacking = _lacking(members)
        places = open_restart(grid, [], stack) if grid else Dataset({}, {})
        layouts = Layouts(first, places, (members[0], grid), on_sphere)
        fields = [array for array in fields_in(first) if array.name not in lacking]
        state.refused = {name: f"{path} does not have it." for name, path in lacking.items()}
        varying = differing(fields, members[1:4])
        if not (varying or lacking):
            raise InputError(
                f"no field differs between {members[0]} and {members[1]}. An analysis needs "
                "members that differ."
            )
        for array in fields:
            if array.name not in varying:
                state.alike.append(array.name)
            elif not is_real(array):
                state.refused[array.name] = "it differs between members, but holds whole numbers."
            else:
                try:
                    state.layouts.append(layouts.of(array))
                except InputError as error:
                    state.refused[array.name] = str(error).removeprefix(f"{members[0]}: ")
        if state.layouts:
            _read(state, members, grid)
            if sum(map(layouts.choose_mask, state.layouts, state.samples)):
                _read(state, members, grid)
    if state.space:
        _check(state.space, members)
    return state


def write_variables(draft: Draft, state: State, members: Sequence[Path]) -> None:
    """A table for each variable, and a word on each array that is left out."""
    draft.paragraph(
        "Each variable below is analysed, whether it is observed or not. Delete a table to leave "
        "its variable as it is."
    )
    limits = _limits(state, members)
    for layout, taken in zip(state.layouts, state.samples, strict=True):
        draft.table("variables", layout.name)
        unit = f" {taken.variable.units}" * (taken.variable.units != "1")
        values = f"values {taken.values.min():.4g} to {taken.values.max():.4g}{unit}"
        facts = [*facts_of(taken.variable), f"{values}, spread {taken.spread:.2g}"]
        draft.found(layout.name, "; ".join(facts))
        for key, value in layout.keys.items():
            if key in layout.doubts:
                draft.doubt(key, layout.doubts[key])
            draft.set(key, value)
        _doubt_land(draft, layout, taken)
        _write_bounds(draft, taken, limits[layout.name])
    for name, reason in state.refused.items():
        draft.table("variables", name, live=False)
        draft.doubt("", f"left out: {reason}")
    if state.alike:
        draft.paragraph("")
        draft.found("left as is", f"alike in the members: {listed(state.alike, 12)}")


def _lacking(members: Sequence[Path]) -> dict[str, Path]:
    """The fields that only some members have, each with a member that has not."""
    fields = {}
    for path in members:
        with ExitStack() as stack:
            fields[path] = {array.name for array in fields_in(open_restart(path, [], stack))}
    every = sorted(set().union(*fields.values()))
    return {name: path for path in reversed(members) for name in every if name not in fields[path]}


def _read(state: State, members: Sequence[Path], grid: Path | None) -> None:
    options = {layout.name: layout.options for layout in state.layouts}
    state.space = space_of_files(members[0], options, grid)
    state.samples = sample(state.space, members)


def _check(space: FileSpace, members: Sequence[Path]) -> None:
    """Every member's shapes; and as many members' coordinates and land as is quick."""
    for number, path in enumerate(members):
        with open_member(path, space) as member:
            if number and (number == 1 or number * space.state_size < _MOST_CHECKED):
                member.check()


def _doubt_land(draft: Draft, layout: Layout, taken: Sample) -> None:
    """Land that holds a plain number looks like sea in which the members agree."""
    constant = taken.values[0, taken.spreads == 0]
    if "mask" in layout.keys or not constant.size:
        return
    values, counts = np.unique(constant, return_counts=True)
    if (share := counts.max() / len(taken.elements)) > 0.01:
        draft.doubt(
            "mask",
            f"{share:.0%} of the cells hold {values[counts.argmax()]:g} in every member. If they "
            "are land, name an array that is zero there, or observations by the coast will be "
            "compared with that number.",
        )
        draft.set("mask", "...", live=False)


def _limits(state: State, members: Sequence[Path]) -> dict[str, set[tuple[float, float]]]:
    """For each variable, the ranges of values that the sampled members' files can hold."""
    limits = {layout.name: set[tuple[float, float]]() for layout in state.layouts}
    for path in members[:MOST_MEMBERS]:
        with open_dataset(path) as dataset:
            for layout in state.layouts:
                limits[layout.name].add(Coding(dataset[layout.array.name]).limits())
    return limits


def _write_bounds(draft: Draft, taken: Sample, limits: set[tuple[float, float]]) -> None:
    """Bounds that the files' packing needs, and a suggestion for what is never negative."""
    reach = _NEAR * taken.spreads
    lowest, highest = (taken.values - reach).min(), (taken.values + reach).max()
    low, high = max(low for low, _ in limits), min(high for _, high in limits)
    for key, bound, near in (("min", low, lowest < low), ("max", high, highest > high)):
        if near:
            whose = "the files'" if len(limits) == 1 else "every file's"
            draft.doubt(key, f"the analysis could pass what {whose} packing or valid range holds.")
            draft.set(key, bound)
    if lowest >= low and taken.values.min() >= 0 and (taken.values.mean(axis=0) < reach).any():
        draft.doubt("min", "it is never negative, and an analysis could make it so.")
        draft.set("min", 0, live=False)
