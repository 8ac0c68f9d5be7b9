import numpy as np
import pytest

import hpcda
from hpcda.errors import CycleError, InputError
from tests.cases import ring, science


class Ramp(hpcda.Model):
    """A still field on a walled square, which linear interpolation gives exactly."""

    dt, periodic = 1.0, False

    def __init__(self, size: int = 5, slope: float = 1.0):
        self.shape, self.slope = (size, 2 * size), slope

    def initial(self, draws):
        y, x = np.meshgrid(*(np.linspace(0, 1, n) for n in self.shape), indexing="ij")
        return 0 * draws + self.slope * (y + 3 * x)

    def step(self, states, time):
        pass


@pytest.mark.parametrize("start", ["truth", "climatology"])
def test_a_truth_on_another_grid_is_observed_and_scored_at_the_same_places(start):
    experiment = {
        "cycles": 1,
        "model": {"name": Ramp},
        "ensemble": {"size": 2, "start": start},
        "observations": {"stations": 9, "error_std": 1},
        "filter": {"name": "none"},
        "output": {"observations": True},
    }
    same, finer = (hpcda.run(experiment | {"truth": {"size": n}}).to_xarray() for n in (5, 12))
    assert np.allclose(finer.truth, same.truth) and same.truth.max() == 4
    assert np.allclose(finer.observation_value, same.observation_value)


def test_the_truth_must_keep_the_time_step():
    with pytest.raises(InputError, match=r"\[truth\] may not change"):
        hpcda.run(ring() | {"truth": {"dt": 0.01}})


def from_file(folder, times, **options):
    rows = [f"{time},{index},{index / 10}" for time in times for index in range(500)]
    (folder / "y.csv").write_text("\n".join(["time,index,value", *rows]))
    return {
        "model": {"name": "linear", "size": 500},
        "ensemble": {"size": 2, "start": 0},
        "observations": {"file": folder / "y.csv", "error_std": 0.3, **options},
        "filter": {"name": "none"},
    }


def test_added_noise_has_the_stated_size_and_survives_a_restart(tmp_path):
    experiment = from_file(tmp_path, range(4), add_noise=True)
    whole = science(hpcda.run(experiment))
    assert np.array_equal(whole.observation_truth, whole.observation_place[:, 0] / 10)
    noise = (whole.observation_value - whole.observation_truth).values.reshape(4, 500)
    assert np.allclose(np.cov(noise), 0.09 * np.eye(4), atol=0.02)
    hpcda.run(experiment, tmp_path / "run", overrides={"cycles": 2})
    assert science(hpcda.run(experiment, tmp_path / "run", resume=True)).identical(whole)


def test_a_run_can_start_at_the_first_observation(tmp_path):
    experiment = from_file(tmp_path, (1875, 1871), start_at_first=True)
    results = hpcda.run(experiment).to_xarray()
    assert results.time.values.tolist() == [1871, 1875] and results.step.values.tolist() == [0, 4]
    with pytest.raises(InputError, match="not both"):
        hpcda.run(experiment | {"start_time": 1800})


@pytest.mark.parametrize(("spin_up", "error"), [(1, InputError), (0, CycleError)])
def test_a_failed_truth_run_gives_the_models_own_reason(spin_up, error):
    class Broken(Ramp):
        last_failure = "the solver ran out of disk"

        def step(self, states, time):
            states[...] = np.nan

    Broken.spin_up = spin_up
    with pytest.raises(error, match=r"blew up.*out of disk"):
        hpcda.run(ring() | {"model": {"name": Broken}})
