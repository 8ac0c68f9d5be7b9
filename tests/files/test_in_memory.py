"""DataFrames and Datasets give the bits of the files that they could be saved to."""

import json
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hpcda
from hpcda.errors import InputError
from hpcda.operations.offline.inputs import members_of
from hpcda.settings.loading import load

RANDOM = np.random.default_rng(3)
TABLE = pd.DataFrame({"time": [1, 1, 2, 3], "x": [0, 2.5, 1, 3], "value": [0.5, -1, np.nan, 2]})
MEMBERS = xr.Dataset({"state": (("member", "x"), RANDOM.standard_normal((6, 4)))})


class Ring(hpcda.Model):
    def __init__(self):
        self.shape, self.dt = (4,), 1.0

    def step(self, states, time):
        states[:] = 0.9 * np.roll(states, 1, axis=1)


class Still(hpcda.Model):
    def __init__(self, template):
        self.template, self.dt = template, 1.0

    def step(self, states, time):
        pass


def experiment(file=TABLE, **ensemble):
    return {
        "model": {"name": Ring},
        "ensemble": {"size": 6, **(ensemble or {"start": MEMBERS})},
        "observations": {"file": file, "error_std": 0.5},
        "filter": {"name": "etkf"},
    }


def means(result):
    return result.to_xarray().analysis_mean.values


@pytest.fixture(scope="module")
def from_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    TABLE.to_csv(folder / "obs.csv", index=False)
    MEMBERS.to_netcdf(folder / "start.nc")
    return means(hpcda.run(experiment(folder / "obs.csv", start=folder / "start.nc")))


@pytest.mark.parametrize(
    "given",
    [
        {"file": [TABLE[:1], TABLE[1:].to_xarray().rename(index="row")]},
        {"start": MEMBERS.state.to_pandas()},
        {"files": [MEMBERS.isel(member=n) for n in range(6)]},
    ],
)
def test_data_in_memory_gives_what_its_files_do(from_files, given):
    before = TABLE.copy(), MEMBERS.copy(deep=True)
    np.testing.assert_array_equal(means(hpcda.run(experiment(**given))), from_files)
    assert TABLE.equals(before[0]) and MEMBERS.identical(before[1])


def test_a_run_records_what_it_was_given_and_resumes(from_files, tmp_path):
    hpcda.run(experiment(TABLE[:3]), tmp_path)
    with pytest.raises(InputError, match="observations"):
        hpcda.run(experiment(TABLE.assign(value=1.0)), tmp_path, resume=True)
    result = hpcda.run(experiment(), tmp_path, resume=True)
    np.testing.assert_array_equal(means(result), from_files)
    recorded = json.loads(result.to_xarray().attrs["experiment"])
    assert recorded["observations"]["file"] == "<DataFrame of 4 rows: time, x, value>"
    assert recorded["ensemble"]["start"] == "<Dataset of member 6, x 4: state>"


@pytest.mark.slow
def test_cycling_takes_a_frame_that_grows(from_files, tmp_path):
    hpcda.cycle(experiment(TABLE[:2]), tmp_path, until=1)
    np.testing.assert_array_equal(means(hpcda.cycle(experiment(), tmp_path, until=3)), from_files)


@pytest.mark.slow
def test_a_sweep_may_vary_the_frame():
    frames = [TABLE, TABLE[:2]]
    rows = hpcda.sweep(experiment(), {"observations.file": frames})
    alone = [hpcda.run(experiment(frame)).summary["spread"] for frame in frames]
    assert [row["spread"] for row in rows] == alone


@pytest.mark.slow
def test_feasibility_takes_a_dataset(tmp_path):
    members = xr.Dataset({"state": (("member", "x"), RANDOM.standard_normal((30, 4)))})
    members.to_netcdf(path := tmp_path / "a.nc")
    ours, theirs = (hpcda.feasibility(experiment(), ensemble=one) for one in (members, path))
    assert json.dumps(ours).replace("the Dataset", "a.nc") == json.dumps(theirs).replace(
        f"{tmp_path}/", ""
    )


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"file": [TABLE, TABLE.assign(x="far")]}, "DataFrame 2 in observations.file, row 0"),
        ({"start": MEMBERS.isel(x=slice(3))}, "the Dataset in ensemble.start, variable 'state'"),
        ({"start": TABLE.assign(site="a")}, "ensemble.start must hold numbers alone"),
        ({"std": TABLE}, "ensemble.std = '<DataFrame of 4 rows"),
    ],
)
def test_messages_say_which_one_is_wrong(given, words):
    with pytest.raises(InputError, match=words):
        hpcda.run(experiment(**given))


def test_members_that_are_copied_must_be_files():
    with pytest.raises(InputError, match=r"Dataset 1 in ensemble\.files must be a file here"):
        members_of(load(experiment(files=[MEMBERS])))


@pytest.mark.slow
def test_the_real_argo_file_goes_into_an_ocean_with_an_error_for_each_variable(data):
    depth = np.array([25.0, 100, 300, 700, 1200, 2000])
    places = {"depth": ("depth", depth, {"units": "m"}), "lat": [22.0, 24, 26], "lon": [126.0, 129]}
    column = np.ones((6, 3, 2))
    ocean = xr.Dataset(
        {
            "temp": (list(places), 12 * column, {"units": "degC"}),
            "salt": (list(places), 35 * column, {"units": "psu"}),
        },
        places,
    )
    results = hpcda.run(
        {
            "start_time": datetime(2003, 8, 13),
            "model": {"name": Still, "template": ocean},
            "variables": {"temp": {"std": 8}, "salt": {"std": 1}},
            "ensemble": {"size": 80},
            "observations": {
                "file": data / "more/argo_2900313_prof.nc",
                "seconds_per_step": 86400,
                "by_kind": {"temp": {"error_std": 1}, "salt": {"error_std": 0.1}},
            },
            "filter": {"name": "letkf", "radius": "500 km"},
        }
    ).to_xarray()
    used = results.observation_fate.values == 0
    assert used.sum() > 1000 and set(results.observation_error_std.values[used]) == {1, 0.1}
    with xr.open_dataset(data / "more/argo_2900313_prof.nc") as floats:
        pressure = floats.PRES_ADJUSTED.mean("N_PROF")
        for name, own, slack in (("temp", "TEMP", 1.5), ("salt", "PSAL", 0.15)):
            seen = np.interp(depth[:-1], pressure, floats[f"{own}_ADJUSTED"].mean("N_PROF"))
            found = results[f"analysis_mean_{name}"][-1, :-1].interp(lat=24, lon=127.5)
            np.testing.assert_allclose(found, seen, atol=slack)
