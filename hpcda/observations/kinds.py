"""Kinds of observation that have settings of their own, in `[observations.by_kind.NAME]`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, Any

from annotated_types import Gt, Le

from hpcda.observations.errors import Law, LawName
from hpcda.space.lengths import Radius
from hpcda.types import Count, Positive


@dataclass(frozen=True, kw_only=True)
class KindOptions:
    """One kind's table. What it leaves out is as in `[observations]` and `[filter]`."""

    error_std: Positive | None = None
    errors: LawName | None = None
    degrees_of_freedom: Annotated[float, Gt(2)] | None = None
    outlier: Positive | None = None
    radius: Radius | None = None
    stride: Count | None = None
    stations: Annotated[int, Gt(0), Le(10**8)] | None = None
    observe: Any = None


@dataclass(frozen=True, eq=False)
class Kind:
    """The rules for some observations.

    An experiment's kinds are numbered: 0 is for rows that no table names, and the tables follow.
    """

    name: str
    law: Law
    #: Innovations beyond so many of their standard deviations are rejected.
    outlier: float | None = None
    radius: float | str | None = None
    #: The user's H: `observe(at, rows)` gives `(members, rows)`.
    observe: Callable[..., Any] | None = None
    #: What `observe` has asked of `at` on any rank so far, as (variable, whole column).
    asked: set[tuple[str, bool]] = field(default_factory=set)
