"""The one order that observations are kept in, whichever files and rows they came from."""

from dataclasses import replace

import numpy as np

from hpcda.observations.records import Fate, Records
from hpcda.types import Array, IntArray


def rounded(fractional: Array) -> tuple[Array, Array]:
    """Fractional steps without the noise in their last digits, and the nearest whole ones."""
    moment = np.round(fractional, 9)
    step = np.floor(moment + 0.5)
    # A row without a time is counted as missing in the first cycle.
    step[np.isnan(step)] = step[step >= 0].min() if (step >= 0).any() else -1
    return moment, step


def ordered(rows: Records, drop_duplicates: bool) -> tuple[Records, IntArray]:
    """Rows with fractional steps, rounded and sorted by content; and where each one was.

    Of rows that repeat each other, all but the first are marked as duplicates.
    """
    moment, step = rounded(rows.step)
    identity = [step, rows.field, *rows.place.T, moment, rows.value]
    order = sort_order([*identity, rows.fate, rows.error_std, rows.truth])
    rows = replace(rows, step=step.astype(np.int64))[order]
    if drop_duplicates:
        repeats = np.flatnonzero(rows.value[1:] == rows.value[:-1]) + 1
        repeats = repeats[rows.fate[repeats] <= Fate.EVALUATED]
        for key in identity:
            repeats = repeats[key[order[repeats]] == key[order[repeats - 1]]]
        rows.fate[repeats] = Fate.DUPLICATE
    return rows, order


def sort_order(keys: list[Array]) -> IntArray:
    """What `np.lexsort(keys[::-1])` gives, several times sooner: it sorts by one key after
    another only those rows that the earlier keys leave tied."""
    count = len(keys[0])
    order = np.arange(count)
    slots = np.arange(count)  # the places in `order` whose rows are still tied
    group, groups = np.zeros(count, np.int64), 1
    for key in keys:
        values = key[order[slots]]
        if not (values != values[:1]).any():
            continue
        distinct, rank = np.unique(values, return_inverse=True)
        group, groups = group * len(distinct) + rank, groups * len(distinct)
        if groups < len(slots):  # most rows are still tied
            continue
        moved = np.argsort(group)
        order[slots], group = order[slots[moved]], group[moved]
        starts = np.append(True, group[1:] != group[:-1])
        tied = ~(starts & np.append(starts[1:], True))
        slots, group = slots[tied], np.cumsum(starts[tied]) - 1
        groups = int(group[-1]) + 1 if len(group) else 1
    rest = order[slots]
    order[slots] = rest[np.argsort(group * count + rest)]
    return order
