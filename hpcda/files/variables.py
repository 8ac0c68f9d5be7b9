"""The variables of `results.nc`. One that is not listed is a number for each time."""

from typing import NamedTuple

from hpcda.timing import PHASES

STATE = "state"  # stands for the state's axes, and for its units
#: The scores that each named variable has too, as in "rmse_temp".
BY_VARIABLE = ("rmse", "spread", "crps")


class Variable(NamedTuple):
    long_name: str
    dimensions: tuple[str, ...] = ("time",)
    units: str = "1"


def _field(long_name: str) -> Variable:
    return Variable(long_name, ("time", STATE), STATE)


def _column(long_name: str) -> Variable:
    return Variable(long_name, ("observation",))


VARIABLES = {
    "time": Variable("time of the analysis"),
    "step": Variable("model steps since the start"),
    "truth": _field("true state"),
    "forecast_mean": _field("ensemble mean before the analysis"),
    "forecast_spread": _field("ensemble standard deviation before the analysis"),
    "analysis_mean": _field("ensemble mean after the analysis"),
    "analysis_spread": _field("ensemble standard deviation after the analysis"),
    "smoothed_mean": _field("fixed-lag smoother's mean"),
    "smoothed_spread": _field("fixed-lag smoother's standard deviation"),
    "distinct_ancestors": Variable("particles of this time that the smoother still draws on"),
    "rmse": Variable("root-mean-square error of the analysis mean", units=STATE),
    "forecast_rmse": Variable("root-mean-square error of the forecast mean", units=STATE),
    "spread": Variable("root of the mean analysis variance", units=STATE),
    "crps": Variable("continuous ranked probability score of the analysis", units=STATE),
    "rank_histogram": Variable("counts of the truth's or observations' ranks", ("time", "rank")),
    "ess": Variable("effective sample size before resampling"),
    "max_weight": Variable("largest weight before resampling"),
    "log_likelihood": Variable("log density of the observations, given the earlier ones"),
    "innovation_ratio": Variable("squared innovations over their expected value"),
    "observations_used": Variable("observations assimilated"),
    "observations_evaluated": Variable("observations compared but not assimilated"),
    "observations_rejected": Variable("observations that failed quality control"),
    "particles_migrated": Variable("particles that resampling put on another rank"),
    "members_replaced": Variable("members that failed in the forecast"),
    "values_constrained": Variable("values that the model's constraint changed"),
    "resampled": Variable("1 where the filter resampled"),
    "particle_share": Variable("mean share of the likelihood that the hybrid's particles took"),
    "reruns": Variable("times that the hybrid ran the window again"),
    "forecast_cost": Variable("the hybrid's model steps over those of one forecast"),
    "radius": Variable("the hybrid's learnt radius, in grid points"),
    "radius_km": Variable("the hybrid's learnt radius", units="km"),
    "steady_inflation": Variable("the hybrid's learnt factor on the forecast's variance"),
    "biased_cells": Variable("cells in which the hybrid finds the model biased"),
    "dissipation_rate": Variable("dissipation rate of turbulent kinetic energy", units="m2 s-3"),
    "temperature_diffusion": Variable("diffusion coefficient of temperature", units="K2 s-1"),
    "nest_ess": Variable("effective sample size in the nest"),
    "parameter_mean": Variable("analysis mean of the parameters", ("time", "parameter")),
    "parameter_spread": Variable("standard deviation of the parameters", ("time", "parameter")),
    "ensemble": Variable("members before resampling", ("time", "member", STATE), STATE),
    "weights": Variable("weights before resampling", ("time", "member")),
    "ancestors": Variable("each member's parent at the time before", ("time", "member")),
    "observation_cycle": _column("index along time"),
    "observation_place": Variable("position in grid points", ("observation", "axis")),
    "observation_field": _column("index of the observed field"),
    "observation_kind": _column("the observation's kind, or 0 if it has none"),
    "observation_step": _column("the observation's own model step"),
    "observation_value": _column("observed value"),
    "observation_error_std": _column("standard deviation of the observation's error"),
    "observation_truth": _column("value without error"),
    "observation_fate": _column("what became of the observation"),
    "observation_forecast_spread": _column("standard deviation of the forecast of it"),
    "forecast_departure": _column("observation minus the forecast mean of it"),
    "analysis_departure": _column("observation minus the analysis mean of it"),
    "bytes_sent": Variable("bytes sent, mean over the ranks", units="byte"),
    "messages_sent": Variable("messages sent, mean over the ranks"),
    **{
        f"seconds_{phase}": Variable(f"time in the phase '{phase}', mean over the ranks", units="s")
        for phase in PHASES
    },
}


def is_tiled(name: str) -> bool:
    """Whether each rank gives its own tile of this variable."""
    return name in VARIABLES and VARIABLES[name].dimensions == ("time", STATE)
