"""Numbers the names of the kinds of observation, for `observation_kind` in the results."""

import numpy as np

from hpcda.types import Array

MOST_KINDS = 1000  # a file may have a "kind" for every station


def numbered(names: Array, known: tuple[str, ...]) -> tuple[Array, tuple[str, ...]]:
    """Each row's place from 1 among the `known` names and the new ones; and all of those.

    `names` holds UTF-8 bytes. A row gets 0 if it has no name, or if there are too many.
    """
    distinct, which = np.unique(names, return_inverse=True)
    spelled = [name.decode(errors="replace") for name in distinct.tolist()]
    known = tuple(dict.fromkeys([*known, *filter(None, spelled)]))[:MOST_KINDS]
    numbers = {name: number for number, name in enumerate(known, 1)}
    return np.array([numbers.get(name, 0) for name in spelled], np.int16)[which], known
