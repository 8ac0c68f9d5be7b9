"""The observations of one time."""

from dataclasses import dataclass

from hpcda.observations.errors import Errors
from hpcda.observations.network import Network
from hpcda.observations.operators import Operator, identity
from hpcda.types import Array


@dataclass(frozen=True, eq=False)
class Observations:
    """y = `operator`(`network`(x)) + ε for m `values`."""

    values: Array
    network: Network
    errors: Errors
    operator: Operator = identity

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, chosen: Array | slice) -> "Observations":
        return Observations(
            self.values[chosen], self.network[chosen], self.errors[chosen], self.operator
        )

    @property
    def linear_gaussian(self) -> bool:
        return self.operator is identity and self.errors.law.name == "gaussian"

    def predict(self, states: Array) -> Array:
        """H(x): `(k, *shape)` -> `(k, m)`. It may be a view of `states`: do not write to it."""
        return self.operator(self.network.sample(states))

    def innovations(self, states: Array) -> Array:
        """y − H(x), `(k, m)`."""
        return self.values - self.predict(states)

    def log_likelihood(self, states: Array) -> Array:
        """ln p(y | x) with its constants, `(k,)`."""
        return self.errors.log_likelihood(self.values, self.predict(states))
