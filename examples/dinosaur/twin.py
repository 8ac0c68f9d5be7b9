"""The twin experiment's start: members, and a truth, that share nothing but the model's climate."""

from functools import cache

import numpy as np
from glue import Atmosphere

SAMPLES = 8


@cache
def climate(days: int) -> dict[str, np.ndarray]:
    """`SAMPLES` states, five days apart, the first of which is `days` from rest."""
    model, samples = Atmosphere(), []
    state = {name: np.array([one], float) for name, one in model.template.items()}
    for wait in [days] + [5] * (SAMPLES - 1):
        for _ in range(4 * wait):
            model.step(state, 0)
        samples.append({name: one.copy() for name, one in state.items()})
    return {name: np.concatenate([one[name] for one in samples]) for name in state}


class Weather(Atmosphere):
    """The atmosphere after `days` in which its climate has formed."""

    spin_up = 8

    def __init__(self, days: int = 120) -> None:
        super().__init__()
        self.days = days

    def initial(self, draws: dict) -> dict:
        """The zonal mean, plus the samples' eddies, each turned to a random longitude.

        The climate is the same at every longitude. `spin_up` lets the sum of the eddies settle.
        """
        turns = draws["ps"][:, :, :SAMPLES].argmax(axis=1)  # (k, samples), uniform
        states = {}
        for name, samples in climate(self.days).items():
            zonal = samples.mean(axis=-2, keepdims=True)
            eddies = (samples - zonal) / np.sqrt(SAMPLES)
            sums = [sum(np.roll(*two, -2) for two in zip(eddies, by, strict=True)) for by in turns]
            states[name] = zonal.mean(axis=0) + np.array(sums)
        return states
