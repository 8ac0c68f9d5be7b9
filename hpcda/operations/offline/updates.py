"""The two ways in which a filter meets stored members: a tile at a time, or all at once."""

import zlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcda.errors import InputError
from hpcda.experiment.assembly import System
from hpcda.filters.window import Window
from hpcda.numerics.weights import Weights
from hpcda.observations.observations import Observations
from hpcda.operations.offline.bands import Band, Member
from hpcda.operations.offline.learnt import Learnt
from hpcda.operations.offline.predictions import knowing
from hpcda.operations.offline.survey import StoredSurvey
from hpcda.parallel.ensemble import Ensemble
from hpcda.parallel.layout import Layout
from hpcda.parallel.tile import Tile, tiling_for
from hpcda.parallel.transpose import fetch_columns
from hpcda.types import Array, IntArray


class Update:
    """Changes nothing, as when no observation is left to use. Every method is collective."""

    def __init__(self, system: System, used: Observations, layout: Layout, learnt: Learnt) -> None:
        self.system, self.used, self.layout, self.learnt = system, used, layout, learnt
        #: Before any resampling.
        self.weights, self.log_likelihood = Weights.uniform(layout.size), 0.0
        # Random numbers are keyed on the step. With no model to count steps, the observed values
        # stand in, so that successive analyses do not draw the same numbers.
        self._step = zlib.crc32(used.values.tobytes()) >> 2

    def apply(self, band: Band, tile: Tile) -> None:
        """Turn the forecast on a band's tile into the analysis, in place."""
        self.learnt.keep_tile(band.tiling, self.learnt.of_tile(band.tiling))

    def notes(self) -> dict[str, float]:
        """The filter's `window.notes`, once every band is done."""
        return {}

    def window(self, observations: Observations, tile_memory: dict[str, Array]) -> Window:
        """A window of no steps, with its own copy of what the filter remembers."""
        memory = {name: held.copy() for name, held in self.learnt.memory.items()}
        window = Window(self.system.dynamics, self._step, self._step, observations, memory)
        window.tile_memory = tile_memory
        return window


class Streamed(Update):
    """For a filter that works `on_tiles`. H(x) is known, so each rank analyses its tile alone."""

    def __init__(
        self,
        system: System,
        used: Observations,
        layout: Layout,
        learnt: Learnt,
        members: Sequence[Member],
        sampled: Array,
    ) -> None:
        """`sampled`, `(k, m)`, is what `used.sample` gives for this rank's `members`."""
        super().__init__(system, used, layout, learnt)
        self._sampled, whole = sampled, self.window(used, {})
        with layout.comm.timer("analysis"):
            survey = StoredSurvey(layout, members, used, sampled)
            self._reach, learnt.memory = system.filter.take_survey(survey, whole), whole.memory
        self._positions = used.network.positions(self._reach.metric)
        self._alone = Layout.even(layout.comm.alone(), layout.size)
        self._notes: list[tuple[int, dict[str, float]]] = []
        self._memory: dict[str, Array] = {}

    def apply(self, band: Band, tile: Tile) -> None:
        comm = self.layout.comm
        piece = replace(tile, comm=self._alone.comm, tiling=band.tiling.only(comm.rank))
        with comm.timer("analysis"):
            sites = piece.sites(self._reach.metric)
            rows = sites.near(self._positions, self._reach.margin)
        near = knowing(self.used[rows], fetch_columns(self.layout, self._sampled, rows))
        window = self.window(near, self.learnt.of_tile(band.tiling))
        window.surveyed = True
        with comm.timer("waiting"), comm.together(), comm.timer("analysis"):
            if len(sites):
                ensemble = Ensemble(self._alone, tile.space, piece.values)
                with ensemble.tiled(piece):
                    self.system.filter.analyse(ensemble, window)
                self._notes.append((len(sites), window.notes))
                self._memory = window.memory
        self.learnt.keep_tile(band.tiling, window.tile_memory)

    def notes(self) -> dict[str, float]:
        """Means over the sites. Single precision hides the order in which the tiles are added."""
        comm = self.layout.comm
        self.learnt.memory = next(filter(None, comm.gather(self._memory)), {})
        pieces = [piece for held in comm.gather(self._notes) for piece in held]
        sites, names = [count for count, _ in pieces], pieces[0][1]
        means = {n: np.average([notes.get(n, 0) for _, notes in pieces], 0, sites) for n in names}
        return {name: float(np.float32(mean)) for name, mean in means.items()}


class Held(Update):
    """For any other filter. It gets whole members, as in a run, so they must fit in memory."""

    def analyse(self, members: Sequence[Member], dtype: np.dtype) -> None:
        """Read this rank's members, and analyse them."""
        system, layout, comm = self.system, self.layout, self.layout.comm
        space, filter_ = system.dynamics.space, system.filter
        states = np.empty((len(members), space.state_size), dtype)
        with comm.together(), comm.timer("io"):
            for member, row in zip(members, states, strict=True):
                row[:] = member.read(slice(0, space.state_size))
        ensemble, tiling = Ensemble(layout, space, states), tiling_for(space, comm)
        window = self.window(self.used.with_predictor(ids=layout.ids), self.learnt.of_tile(tiling))
        with comm.timer("analysis"):
            filter_.analyse(ensemble, window)
            self.weights, self.log_likelihood = ensemble.weights, ensemble.log_likelihood
            filter_.resample(ensemble, window)
        if np.ptp(ensemble.weights.values):
            raise InputError(
                f"filter '{system.resolved['filter']['name']}' left unequal weights, which members "
                "cannot hold. Its `resample` must make them equal."
            )
        self.learnt.memory, self._notes = window.memory, window.notes
        self.learnt.keep_tile(tiling, window.tile_memory)
        self._ensemble = ensemble

    def apply(self, band: Band, tile: Tile) -> None:
        ensemble = self._ensemble
        rows = np.hstack([ensemble.states[:, boxed.cells] for boxed, _ in band.parts])
        values = band.to_tile(ensemble.layout, rows).values
        order = slice(None) if ensemble.ancestors is None else heirs(ensemble.ancestors)
        for variable, part in tile.space.parts(tile.offsets):
            if variable.analysed:
                tile.values[:, part] = values[order, part]

    def notes(self) -> dict[str, float]:
        return self._notes


def heirs(ancestors: IntArray) -> IntArray:
    """Which resampled particle each member becomes: its own first copy, if it has any."""
    survivors, firsts = np.unique(ancestors, return_index=True)
    every, order = np.arange(len(ancestors)), np.empty(len(ancestors), np.int64)
    order[survivors] = firsts
    order[np.setdiff1d(every, survivors)] = np.setdiff1d(every, firsts)
    return order
