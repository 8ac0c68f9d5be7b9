import subprocess
import sys

import cftime
import numpy as np
import pytest

import hpcda
from hpcda.errors import CycleError, InputError
from hpcda.experiment.assembly import assemble
from hpcda.experiment.sources import Files
from hpcda.settings.loading import load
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


def files_of(experiment, comm=None):
    return Files(assemble(load(experiment, None)), comm)


def test_added_noise_is_correlated_as_the_errors_are(tmp_path):
    options = {"correlation": "gaussian", "length": 3, "nugget": 0.2}
    experiment = from_file(tmp_path, range(40), add_noise=True, **options)
    source = files_of(experiment | {"filter": {"name": "sir"}})
    batches = [source.batch(cycle) for cycle in range(40)]
    noise = np.array([batch.observations.values - batch.records.truth for batch in batches])
    assumed = batches[0].observations.errors.apply(np.eye(500)[[250]])[0, 250:258]
    found = [np.mean(noise[:, : 500 - lag] * noise[:, lag:]) for lag in range(8)]
    assert assumed[1] > 0.06
    np.testing.assert_allclose(found, assumed, atol=0.005)


def test_a_batch_names_the_file_and_line_of_each_record(tmp_path):
    experiment = from_file(tmp_path, [], file=f"{tmp_path}/*.csv")
    (tmp_path / "a.csv").write_text("# a title\ntime,index,value\n2,1,5\n\n1,3,6\n-4,0,1\n")
    (tmp_path / "b.csv").write_text("time,index,value\n1,2,7\n")
    batch = files_of(experiment).batch(0)
    assert batch.records.value.tolist() == [7, 6]
    assert list(map(batch.where, (0, 1))) == [
        f"{tmp_path}/b.csv, line 2",
        f"{tmp_path}/a.csv, line 5",
    ]


def test_the_fingerprint_is_that_of_earlier_checkpoints(tmp_path):
    assert files_of(from_file(tmp_path, (3, 1))).fingerprint(2)[:16] == "85156d619d971281"


def test_a_run_tells_of_rounded_times_and_of_flags_that_reject_everything(tmp_path):
    (warning,) = files_of(from_file(tmp_path, [1.25])).warnings
    assert "rounded by up to 0.25" in warning
    experiment = from_file(tmp_path, [])
    (tmp_path / "y.csv").write_text("time,index,value,qc\n1,2,7,1\n")
    with pytest.raises(InputError, match=r"1 flagged.*good_flags"):
        files_of(experiment)


def test_results_are_dated_in_the_calendar_of_the_run(tmp_path):
    experiment = from_file(tmp_path, ["2024-02-28", "2024-03-01"], calendar="360_day")
    experiment["observations"] |= {"seconds_per_step": 86400, "start_at_first": True}
    results = hpcda.run(experiment).to_xarray()
    assert results.step.values.tolist() == [0, 3]
    assert results.time.values[-1] == cftime.Datetime360Day(2024, 3, 1)


@pytest.mark.slow
def test_a_run_without_files_imports_no_reader_and_no_template():
    program = (
        "import sys, hpcda, hpcda.cli.main\n"
        "hpcda.run('lorenz63-sir', overrides={'cycles': 1, 'burn_in': 0})\n"
        "print(*sys.modules)\n"
        "import hpcda.operations.cycling\n"
        "assert not {'pandas', 'cftime', 'xarray'} & set(sys.modules)"
    )
    ended = subprocess.run([sys.executable, "-c", program], check=True, stdout=subprocess.PIPE)
    loaded = {name.removeprefix("hpcda.") for name in ended.stdout.decode().split()}
    readers = {name for name in loaded if name.startswith("files.readers.")}
    assert readers == {"files.readers.options"}
    assert not loaded & {"files.members", "files.states", "space.template", "space.placing"}
