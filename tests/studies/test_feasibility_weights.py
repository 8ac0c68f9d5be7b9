import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from hpcda.studies.feasibility import weights
from hpcda.studies.feasibility.weights import WeightLaw

SPECTRA = {
    "one precise observation": np.array([600.0]),
    "three": np.array([5, 0.3, 0.01]),
    "white": np.ones(30),
    "weak": np.full(40, 0.1),
    "correlated": 3 / (1 + (0.4 * np.abs(np.arange(-20, 20))) ** 2) ** 2,
}


def simulated(values, particles, trials):
    generator = np.random.default_rng(3)
    observed = generator.normal(size=(trials, 1, len(values))) * np.sqrt(1 + values)
    members = generator.normal(size=(trials, particles, len(values))) * np.sqrt(values)
    largest = special.softmax(-np.sum((observed - members) ** 2, axis=2) / 2, axis=1).max(axis=1)
    return largest.mean(), np.mean(1 / largest) - 1


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize("particles", [3, 60])
def test_the_predicted_largest_weight_against_simulation(name, particles):
    values = SPECTRA[name]
    found = WeightLaw(values.sum(), values @ values, len(values)).largest(math.log(particles))
    weight, others = simulated(values, particles, 120_000 // particles)
    assert found.weight == pytest.approx(weight, abs=0.03)
    assert found.others == pytest.approx(others, rel=0.15, abs=0.002)


def test_uninformative_observations_leave_the_weights_equal():
    law = WeightLaw(1e-12, 1e-25, 20)
    assert law.largest(math.log(50)) == pytest.approx((1 / 50, 49), rel=1e-3)
    assert math.exp(law.log_size(0.1)) == pytest.approx(10, rel=1e-2)


def test_it_tends_to_the_asymptotic_relation_where_that_holds():
    """Gaussian log weights, a very large N, and a τ that is far larger still."""
    law, log_size = WeightLaw(1e8, 1e7, 1e9), 200.0
    asymptotic = weights.asymptotic_others(law.tau2, math.exp(log_size))
    assert law.largest(log_size).others == pytest.approx(asymptotic, rel=0.03)
    assert weights.asymptotic_log_size(law.tau2, 1 / (1 + asymptotic)) == pytest.approx(log_size)


@settings(max_examples=12)
@given(st.floats(-8, 8), st.floats(0, 5), st.floats(0, 3), st.floats(0.01, 0.95))
def test_the_size_needed_gives_the_weight_asked_for(ratio, directions, spare, weight):
    ratio, directions = 10**ratio, 10**directions
    law = WeightLaw(directions * ratio, directions * ratio**2, directions * 10**spare)
    needed = law.log_size(weight)
    assert law.largest(needed).weight == pytest.approx(weight, abs=0.01)
    assert law.largest(0.5 * needed).weight > weight > law.largest(1.5 * needed).weight


def test_measured_weights_come_from_whole_groups():
    found = weights.measure(np.log([1, 3, 2, 2, 9]) - 1e4, particles=2)
    assert found == pytest.approx(((3 / 4 + 1 / 2) / 2, (1 / 3 + 1) / 2))
