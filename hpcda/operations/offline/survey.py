"""A filter's look at the whole of a stored ensemble, before the bands are analysed."""

from collections.abc import Sequence

import numpy as np

from hpcda.filters.survey import Survey
from hpcda.observations.observations import Observations
from hpcda.operations.offline.bands import Member
from hpcda.parallel.layout import Layout
from hpcda.parallel.transpose import fetch_columns
from hpcda.types import Array, IntArray


class StoredSurvey(Survey):
    """Of this rank's `members`, whose z is `sampled`, `(k, m)`. Ranks share the work in turn."""

    def __init__(
        self, layout: Layout, members: Sequence[Member], observations: Observations, sampled: Array
    ) -> None:
        self.comm, self.size, self.observations = layout.comm, layout.size, observations
        self._layout, self._members, self._sampled = layout, members, sampled
        self._mine = slice(self.comm.rank, None, self.comm.size)

    def own(self) -> tuple[Observations, Array]:
        return self.sample(np.arange(len(self.observations))[self._mine])

    def sample(self, rows: IntArray) -> tuple[Observations, Array]:
        values = fetch_columns(self._layout, self._sampled, rows)
        return self.observations[rows], np.array(values.T, float, order="C")

    def read(self, cells: IntArray) -> tuple[IntArray, Array]:
        values = np.empty((len(self._members), len(cells)))
        with self.comm.together():
            for member, row in zip(self._members, values, strict=True):
                row[:] = member.read(cells)
        every = self._layout.collect(values)
        return cells[self._mine], np.array(every.T[self._mine], order="C")
