"""Covariances of model noise and of starting perturbations, on any space."""

from hpcda.numerics.correlation import Correlation
from hpcda.numerics.covariance import Covariance
from hpcda.space.state import Space
from hpcda.types import Array


def covariance_on(
    space: Space, variance: Array, correlation: Correlation = "none", length: float | str = 0.0
) -> Covariance:
    """`variance` is one number, or one for each variable. `length` is a setting's value."""
    return Covariance(space, variance, correlation, float(length))
