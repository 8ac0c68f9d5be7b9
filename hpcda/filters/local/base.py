"""What the local filters share."""

from dataclasses import dataclass
from typing import ClassVar

from hpcda.filters.base import Filter
from hpcda.filters.local.region import KEPT_PAIRS
from hpcda.types import Positive


@dataclass(kw_only=True)
class LocalFilter(Filter):
    """Analyses each place with the observations within twice `radius`; weights stay equal."""

    smallest_ensemble: ClassVar[int] = 2

    radius: Positive = 4.0

    def memory(self, size: int, local: int, variables: int, observations: int) -> int:
        neighbours = 3 * min(KEPT_PAIRS, variables * observations) // 2
        return local * (4 * variables + 5 * observations) + 3 * size * size + neighbours
