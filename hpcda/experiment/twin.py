"""A twin experiment: observations drawn from a truth run of the model."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from hpcda.errors import CycleError, InputError, suggest
from hpcda.experiment.assembly import System
from hpcda.experiment.sources import Batch, Source
from hpcda.experiment.starting import Start, failure_of
from hpcda.files.readers.table import plain
from hpcda.models.adapter import TRUTH
from hpcda.numerics.random import Draw
from hpcda.numerics.regrid import refinement, regrid
from hpcda.observations import layouts
from hpcda.observations.network import Network
from hpcda.observations.observations import Observations
from hpcda.observations.records import STEP, Fate, Records
from hpcda.parallel.communicator import Communicator
from hpcda.settings.loading import blaming
from hpcda.types import Array, IntArray

_ONE, _TRUTH = np.zeros(1, np.int64), np.array([TRUTH])


class Twin(Source):
    """The truth depends on the seed, never on the filter or the ensemble's size.

    The last rank, which has the fewest particles, runs it one window ahead of the others, so
    that nobody waits for it. It may have a grid of its own: it is then observed on that grid,
    takes the noise interpolated from the ensemble's, and is scored at the ensemble's points.
    """

    def __init__(self, system: System, start: Start) -> None:
        self._system, self._start = system, start
        settings, dynamics = system.settings, system.dynamics
        options = settings.observations
        cycles = settings.cycles or options.synthetic_cycles
        with blaming(system.experiment.name):
            if cycles is None or options.error_std is None:
                key = "cycles" if cycles is None else "observations.error_std"
                raise InputError(f"{key} is missing: without observations.file, it is needed.")
            _withheld(system)
            self.most_observations = network_size(system)
        self._model = system.true_model or dynamics.model
        self._grid = system.grid_of(self._model)
        self.cycles, self.longest_window = cycles, system.rules.window or options.every
        if self.longest_window % options.every:
            raise InputError(
                f"{system.experiment.name}: filter.window is {self.longest_window} steps, and must "
                f"be a multiple of observations.every = {options.every}."
            )
        self.most_observations *= self.longest_window // options.every
        #: The truth, `(1, *shape)`, and the cycles that it has run, if that is known.
        self._truth: Array | None = None
        self._run: int | None = None
        #: H of the truth at the earlier times of the last window that it has run.
        self._passed: list[Array] = []
        self._every = options.every

    def holder(self, comm: Communicator) -> int:
        return comm.size - 1

    def batch(self, cycle: int) -> Batch:
        dynamics, step = self._system.dynamics, (cycle + 1) * self.longest_window
        if self._truth is None:
            self._truth = self._start.truth(self._model)
        if self._run != cycle + 1:
            self._advance(cycle)
        if not np.isfinite(self._truth).all():
            cause = failure_of(self._model)
            raise CycleError(f"the truth run blew up in cycle {cycle + 1}. {cause}")
        template, fates = self._observed
        steps = np.arange(step - self.longest_window, step, self._every) + self._every
        exact = np.concatenate([*self._passed, self._exact()])
        draws = [Draw(dynamics.streams, "observe", one, _ONE) for one in steps.tolist()]
        values = exact + np.concatenate([template.errors.sample(draw)[0] for draw in draws])
        scored = regrid(self._truth, self._grid, dynamics.grid)[0]
        if not self._system.rules.window:
            network, own = template.network, np.full(len(values), step)
            records = Records(
                own, values, template.errors.std, exact, network.places, network.field, fates
            )
            return Batch(step, records, replace(template, values=values), scored)
        rows, network = self._repeated
        std, details = template.errors.std[rows], {STEP: steps.repeat(len(template))}
        columns = values, std, exact, network.places, network.field, fates[rows]
        observations = self._system.observations(values, network, std, details)
        return Batch(step, Records(details[STEP], *columns), observations, scored, details=details)

    def run_ahead(self, cycle: int) -> None:
        """This changes the last batch's `truth`, of which there is only one copy."""
        if cycle + 1 < self.cycles:
            self._advance(cycle + 1)

    def fingerprint(self, cycles: int) -> str:
        return "twin"

    def save_held(self) -> dict[str, Array]:
        if self._truth is None:
            return {}
        passed = {"passed": np.array(self._passed)} if self._passed else {}
        return {"truth": self._truth, "run": np.array(self._run)} | passed

    def restore(self, saved: dict[str, Array]) -> None:
        self._truth, self._run = saved.get("truth"), int(saved["run"]) if "run" in saved else None
        self._passed = list(saved.get("passed", ()))

    @cached_property
    def _observed(self) -> tuple[Observations, Array]:
        with blaming(self._system.experiment.name):
            return observed_in(self._system)

    @cached_property
    def _on_truth(self) -> Observations:
        """The observations of one time, on the truth's own grid."""
        template, grid = self._observed[0], self._system.dynamics.grid
        network = template.network
        if self._grid is grid:
            return template
        places = network.places * refinement(grid, self._grid)
        return replace(
            template, network=Network(self._grid, places, network.field, None, network.kind)
        )

    @cached_property
    def _repeated(self) -> tuple[IntArray, Network]:
        """The network's rows once for each of a window's times, and the network that they make."""
        network = self._observed[0].network
        rows = np.tile(np.arange(len(network)), self.longest_window // self._every)
        return rows, network[rows]

    def _exact(self) -> Array:
        """H of the truth as it is now."""
        assert self._truth is not None
        return self._on_truth.predict(self._truth)[0].copy()

    def _advance(self, cycle: int) -> None:
        dynamics, truth = self._system.dynamics, self._truth
        assert truth is not None
        self._passed, end = [], (cycle + 1) * self.longest_window
        for step in range(end - self.longest_window, end):
            dynamics.run(self._model, truth, step, _TRUTH)
            if dynamics.noise:
                noise = np.zeros((1, *dynamics.grid.state_shape))
                dynamics.noise.add(noise, Draw(dynamics.streams, "true noise", step, _ONE))
                truth += regrid(noise, dynamics.grid, self._grid)
            if (step + 1) % self._every == 0:
                if dynamics.confines:
                    dynamics.confine(truth, self._model)
                if step + 1 < end:
                    self._passed.append(self._exact())
        self._run = cycle + 1


def observed_in(system: System) -> tuple[Observations, Array]:
    """The observations of each cycle, with zeros for values, and the `Fate` of each."""
    options, network, withheld = system.settings.observations, network_of(system), _withheld(system)
    fates = np.where(np.isin(network.field, withheld), Fate.EVALUATED, Fate.USED).astype(np.int8)
    std = np.full(len(network), options.error_std)
    return system.observations(np.zeros(len(network)), network, std), fates


def _withheld(system: System) -> list[int]:
    """The fields that are only evaluated."""
    withheld, observed = _fields_named(system, "evaluate_only"), _observed_fields(system)
    if unobserved := [system.dynamics.space.names[n] for n in withheld if n not in observed]:
        raise InputError(
            f"observations.evaluate_only names '{unobserved[0]}', which observations.kinds leaves "
            "out. List it there too."
        )
    return withheld


def network_size(system: System) -> int:
    """The length of `network_of(system)`, found without building it; with land, the most."""
    options, space = system.settings.observations, system.dynamics.space
    return layouts.count(space, _observed_fields(system), options.stride, options.stations)


def network_of(system: System) -> Network:
    """Each observed field, at every `stride`-th point or at `stations` between the points."""
    options, dynamics = system.settings.observations, system.dynamics
    fields = _observed_fields(system)
    if options.stations:
        generator = dynamics.streams.generator("stations", 0)
        return layouts.scattered(dynamics.space, fields, options.stations, generator)
    return layouts.strided(dynamics.space, fields, options.stride)


def _observed_fields(system: System) -> IntArray:
    analysed = [n for n, one in enumerate(system.dynamics.space.variables) if one.analysed]
    return np.array(_fields_named(system, "kinds") or analysed)


def _fields_named(system: System, key: str) -> list[int]:
    """The numbers of the fields that `observations.kinds` or `evaluate_only` names, ascending."""
    fields, found = system.dynamics.space.names, set()
    numbers = {plain(field): number for number, field in enumerate(fields)}
    for name in getattr(system.settings.observations, key):
        number = fields.index(name) if name in fields else numbers.get(plain(name))
        if number is None:
            advice = suggest(name, map(str.lower, fields)) if fields else "This model names none."
            raise InputError(
                f"observations.{key}: a twin experiment's kinds are the model's fields, and "
                f"'{name}' is not one. {advice}"
            )
        found.add(number)
    return sorted(found)
