"""A forecast beside the observations, summed over all ranks in a way that keeps the bits."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcda.filters.core.likelihood import Gaussians, linearised
from hpcda.filters.survey import Survey
from hpcda.numerics import exact
from hpcda.observations.observations import Observations
from hpcda.parallel.communicator import Communicator
from hpcda.types import Array


@dataclass(eq=False)
class Innovations:
    """This rank's `own` observations, and all members' values there before the operator.

    `sampled` is `(m, N)`. Each observation has one owner, so a sum over ranks counts it once.
    """

    comm: Communicator
    own: Observations
    sampled: Array

    @classmethod
    def of(cls, survey: Survey) -> "Innovations":
        """Collective: those of the members that a `survey` looks at."""
        return cls(survey.comm, *survey.own())

    @cached_property
    def linear(self) -> Gaussians:
        """H(x)'s anomalies, the errors' precisions and the innovations."""
        return linearised(self.own, self.sampled)

    @cached_property
    def variances(self) -> Array:
        """p/r: the variance of each H(x) over that of its observation's error, `(m,)`."""
        anomalies = self.linear.anomalies
        return (anomalies**2).sum(axis=1) / (anomalies.shape[1] - 1) * self.linear.precisions[:, 0]

    @cached_property
    def squares(self) -> Array:
        """d²/r: each squared innovation in the same unit, `(m,)`."""
        return (self.linear.innovations**2 * self.linear.precisions)[:, 0]

    def total(self, *terms: Array) -> Array:
        """Collective: the sum of each of `terms`, `(m,)`, over all observations."""
        sums = exact.empty(len(terms))
        exact.add_columns(sums, np.column_stack(terms))
        return exact.values(self.comm.sum(sums))

    def promised_gain(self, power: float) -> float:
        """Collective: how much a `power` of the likelihood would raise `fit`, were all linear.

        Each observation is taken alone, so its innovation shrinks by 1 + `power` × p/r.
        """
        return self.total(self.squares / 2 * (1 - (1 + power * self.variances) ** -2))[0]

    def strength(self) -> float:
        """Collective: the mean p/(p + r), from 0 for weak observations to 1 for precise ones."""
        total, count = self.total(self.variances / (1 + self.variances), np.ones(len(self.own)))
        return total / max(count, 1)

    def fit(self) -> float:
        """Collective: ln p(y | the ensemble's mean)."""
        residuals = self.own.values - self.own.operator(self.sampled.mean(axis=1)[None])
        return self.total(self.own.errors.log_densities(residuals)[0])[0]
