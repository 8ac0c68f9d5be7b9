"""The tables of an experiment file. docs/settings.md describes each key."""

from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, Literal

from annotated_types import Ge, Gt, Le, Lt

from hpcda.errors import InputError
from hpcda.files.in_memory import InMemory
from hpcda.files.patterns import Named
from hpcda.files.readers.options import FileOptions
from hpcda.numerics.correlation import Correlation
from hpcda.numerics.solvers import Solver
from hpcda.observations.errors import LawName
from hpcda.space.lengths import Radius, length_of
from hpcda.space.options import VariableOptions
from hpcda.types import Count, Fraction, NonNegative, Positive, Whole

LONGEST_WINDOW = 10**7  # model steps


def _check_length(section: str, correlation: str, length: float | str | None) -> None:
    if correlation != "none" and length is None:
        raise InputError(f"{section}.length is missing: a '{correlation}' correlation needs one.")
    if length is not None:
        length_of(length, f"{section}.length")


@dataclass(frozen=True, kw_only=True)
class NoiseSettings:
    variance: NonNegative | list[NonNegative] | dict[str, NonNegative]
    correlation: Correlation = "none"
    length: Radius | None = None

    def __post_init__(self) -> None:
        _check_length("noise", self.correlation, self.length)


@dataclass(frozen=True, kw_only=True)
class EnsembleSettings:
    size: Annotated[int, Ge(1), Lt(2**62)] = 20
    start: float | list[Any] | str | InMemory | None = None
    std: NonNegative | list[NonNegative] | None = None
    variable: str | None = None
    files: Named | None = None
    grid: str | None = None
    max_failed: Fraction = 0.25
    ranks_per_member: Count = 1

    def __post_init__(self) -> None:
        if self.files is not None and self.start is not None:
            raise InputError("give ensemble.start or ensemble.files, not both.")


@dataclass(frozen=True, kw_only=True)
class ObservationSettings(FileOptions):
    every: Annotated[int, Ge(1), Le(LONGEST_WINDOW)] = 1
    stride: Count = 1
    stations: Annotated[int, Ge(1), Le(10**8)] | None = None
    file: Named | None = None
    seconds_per_step: Positive | None = None
    operator: Any = "identity"
    errors: LawName = "gaussian"
    degrees_of_freedom: Annotated[float, Gt(2)] = 4.0
    outlier: Positive | None = None
    correlation: Correlation = "none"
    length: Radius | None = None
    nugget: Annotated[float, Ge(1e-6), Lt(1)] = 0.1
    add_noise: bool = False
    start_at_first: bool = False
    synthetic_cycles: Count | None = None

    def __post_init__(self) -> None:
        _check_length("observations", self.correlation, self.length)
        if self.correlation != "none" and self.errors != "gaussian":
            raise InputError("observations.correlation needs observations.errors = 'gaussian'.")


@dataclass(frozen=True, kw_only=True)
class ParameterSettings:
    start: float | None = None
    std: Positive
    drift: NonNegative = 0.0
    min_std: NonNegative = 0.0
    bounds: tuple[float, float] | None = None


@dataclass(frozen=True, kw_only=True)
class SmootherSettings:
    lag: Annotated[int, Ge(1), Le(10**4)]


@dataclass(frozen=True, kw_only=True)
class CheckpointSettings:
    every: Count | None = None
    seconds: Positive = 60.0
    keep: Annotated[int, Ge(2)] = 2
    budget: Positive | None = None
    peer_timeout: Positive = 240.0


@dataclass(frozen=True, kw_only=True)
class OutputSettings:
    ensemble: bool = False
    observations: bool | None = None


@dataclass(frozen=True, kw_only=True)
class Settings:
    seed: Annotated[int, Ge(0), Lt(2**63)] = 1
    cycles: Count | None = None
    burn_in: Whole = 0
    start_time: float | datetime = 0.0
    precision: Literal["float64", "float32"] = "float64"
    model: dict[str, Any] = field(default_factory=dict)
    truth: dict[str, Any] = field(default_factory=dict)
    variables: dict[str, VariableOptions] = field(default_factory=dict)
    noise: NoiseSettings | None = None
    ensemble: EnsembleSettings = EnsembleSettings()
    observations: ObservationSettings
    filter: dict[str, Any]
    parameters: dict[str, ParameterSettings] = field(default_factory=dict)
    smoother: SmootherSettings | None = None
    solver: Solver = field(default_factory=Solver)
    checkpoint: CheckpointSettings = CheckpointSettings()
    output: OutputSettings = OutputSettings()
    cycling: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Experiment:
    """Settings, the tables behind them, a `name` for messages, and where paths start."""

    settings: Settings
    tables: dict[str, Any]
    name: str
    folder: Path
