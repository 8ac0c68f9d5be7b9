"""`observations.by_kind`, `observe` and ready-made H(x), against plain NumPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hpcda
from hpcda.cli.main import main
from hpcda.experiment import kind_names, memory
from hpcda.experiment.assembly import assemble
from hpcda.filters import FILTERS
from hpcda.observations.records import Fate
from hpcda.settings.loading import load
from tests import kinds
from tests.cases import Diverging, ring
from tests.filters.local import test_real_grids as plain
from tests.filters.local.scenes import dense_etkf
from tests.states import Ocean, ocean

LETKF = {"name": "letkf", "inflation": 1.0}


class Ring:
    """A prior on a ring, and two kinds of report at time 0, so that the model takes no step."""

    def __init__(self, folder, winds):
        rng, self.names = np.random.default_rng(1), ("u", "v") if winds else ("state",)
        self.prior = 2 + rng.normal(size=(6, len(self.names), 12))
        np.save(folder / "prior.npy", self.prior if winds else self.prior[:, 0])
        self.settings = {
            "model": {"name": kinds.Drift, "winds": winds},
            "ensemble": {"size": 6, "start": str(folder / "prior.npy")},
        }
        self.rows = pd.DataFrame({"kind": ["buoy", "ship"] * 4, "x": np.arange(8) * 1.25 + 0.5})
        if winds:
            self.rows["field"] = "u"
        self.radii, self.widths = (1.5, 3), (1.5, 3)
        self.first, self.last = (
            np.array([np.interp(self.rows.x, range(12), one[field]) for one in self.prior])
            for field in (0, -1)
        )

    def operator(self, at, rows):
        return rows["gain"].to_numpy() * at(self.names[0]) ** 2 + at(self.names[-1])

    def members(self, results):
        return results.ensemble.values[0].reshape(6, -1)

    def letkf(self, predicted, values, std, radius):
        apart = np.abs((np.arange(12)[:, None] - self.rows.x.to_numpy() + 6) % 12 - 6)
        points = [
            dense_etkf(self.prior[:, :, i], predicted, values, plain.taper(d / radius) / std**2)
            for i, d in enumerate(apart)
        ]
        return np.stack(points, axis=2).reshape(6, -1)


class Sea:
    """The same for a template, with reports of `ssh`, and an operator that reads columns."""

    names = ("temp", "u", "ssh")

    def __init__(self, folder):
        self.prior = prior = plain.scattered(Ocean().template)
        prior.to_netcdf(folder / "prior.nc", engine="h5netcdf")
        self.settings = {
            "model": {"name": Ocean},
            "ensemble": {"size": 6, "start": str(folder / "prior.nc")},
        }
        lon, lat = [0, 30, 90, 150, 180, 240, 300, 330], [0, 25, -50, 50, 75, -75, 0, -25]
        self.rows = pd.DataFrame({"kind": ["buoy", "ship"] * 4, "lon": lon, "lat": lat})
        self.rows["field"] = "ssh"
        self.radii, self.widths = ("1500 km", "3000 km"), (1500, 3000)
        there = prior.sel(lon=self.rows.lon.to_xarray(), lat=self.rows.lat.to_xarray())
        self.first, self.last = there.ssh.values, there.temp.sum("depth").values

    def operator(self, at, rows):
        return rows["gain"].to_numpy() * at("ssh") ** 2 + kinds.heat(at, rows)

    def members(self, results):
        return np.hstack([plain.flat(results[f"ensemble_{name}"][0]) for name in self.names])

    def letkf(self, predicted, values, std, radius):
        columns = self.rows.lon, self.rows.lat, np.full(8, np.nan), values, std, predicted.T
        reports = [plain.Report("", *row) for row in zip(*columns, strict=True)]
        return np.hstack([plain.plain_letkf(self.prior[n], reports, radius)[0] for n in self.names])


@pytest.fixture(
    params=[*(pytest.param(one, marks=pytest.mark.slow) for one in ("shape", "fields")), "template"]
)
def scene(request, tmp_path):
    scene = (
        Sea(tmp_path) if request.param == "template" else Ring(tmp_path, request.param != "shape")
    )
    scene.ship = (scene.rows.kind == "ship").to_numpy()

    def run(filter_, by_kind, options=None, **columns):
        scene.rows.assign(time=0, **columns).to_csv(tmp_path / "y.csv", index=False)
        table = {"file": tmp_path / "y.csv", "error_std": 0.8, "by_kind": by_kind} | (options or {})
        tables = {"observations": table, "filter": filter_, "output": {"ensemble": True}}
        return hpcda.run(scene.settings | tables).to_xarray()

    scene.run = run
    return scene


def test_a_kinds_error_radius_and_outlier_test(scene):
    values = scene.first.mean(axis=0) + np.array([9, 9, 1, -1, 0.5, 0.3, -1, 1])
    ship = {"error_std": 0.4, "radius": scene.radii[1], "outlier": 4}
    results = scene.run(LETKF | {"radius": scene.radii[0]}, {"ship": ship}, value=values)
    std = np.where(scene.ship, 0.4, 0.8)
    std[1] = np.inf  # the ship is rejected, and the buoy beside it is not
    expected = scene.letkf(scene.first, values, std, np.take(scene.widths, scene.ship))
    np.testing.assert_allclose(scene.members(results), expected, atol=1e-10)
    assert results.observation_kind.flag_meanings == "buoy ship"
    assert results.observation_kind[results.observation_fate == Fate.OUTLIER].values.tolist() == [2]


def test_a_kinds_law(scene):
    values = scene.first.mean(axis=0) + np.linspace(-2, 2, 8)
    ship = {"errors": "student-t", "degrees_of_freedom": 3, "error_std": 0.5}
    results = scene.run(
        {"name": "sis"}, {"ship": ship, "buoy": {"errors": "laplace"}}, value=values
    )
    laws = stats.t(3, 0, 0.5 / 3**0.5), stats.laplace(0, 0.8 / 2**0.5)
    weights = np.where(scene.ship, *(law.pdf(values - scene.first) for law in laws)).prod(axis=1)
    np.testing.assert_allclose(results.weights[0], weights / weights.sum(), rtol=1e-9)


def test_observe_and_hx_columns_both_give_the_plain_letkf(scene):
    gain = np.linspace(0.5, 2, 8)
    predicted = np.where(scene.ship, gain * scene.first**2 + scene.last, scene.first)
    values, filter_ = predicted[0] + 0.3, LETKF | {"radius": scene.radii[1]}
    expected = scene.letkf(predicted, values, np.full(8, 0.8), scene.widths[1])
    observed = scene.run(filter_, {"ship": {"observe": scene.operator}}, value=values, gain=gain)
    hx = {f"hx_{i}": np.where(scene.ship, row, np.nan) for i, row in enumerate(predicted, 1)}
    ready = scene.run(filter_, {}, {"ready_made": True}, value=values, **hx)
    for results in (observed, ready):
        np.testing.assert_allclose(scene.members(results), expected, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("scene", ["fields"], indirect=True)
@pytest.mark.parametrize("name", ["hybrid", "etkf", "enkf", "rhf", "local-pf", "sir"])
def test_observe_and_hx_columns_agree_under_a_filters_defaults(scene, name):
    """The values are far out, so that any adaptive inflation acts."""
    predicted = scene.first**2 + scene.last
    values, hx = predicted[0] + 20, {f"hx_{i}": row for i, row in enumerate(predicted, 1)}
    observed = scene.run({"name": name}, {"u": {"observe": scene.operator}}, value=values, gain=1)
    ready = scene.run({"name": name}, {}, {"ready_made": True}, value=values, **hx)
    np.testing.assert_allclose(observed.analysis_mean, ready.analysis_mean, atol=1e-6)
    assert np.abs(ready.analysis_mean - ready.forecast_mean).max() > 0.5


WINDS = ring("letkf") | {"model": {"name": kinds.Drift, "winds": True}}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("experiment", "radius"),
    [(WINDS, 1), (ocean("letkf", radius="3000 km"), "1000 km")],
    ids=["fields", "template"],
)
def test_each_key_changes_a_twin(experiment, radius):
    """test_every_setting.py does the same for a model with only a `shape`."""
    changes = [{}, {"error_std": 0.3}, {"errors": "student-t"}, {"outlier": 0.5}, {"stride": 3}]
    changes += [{"errors": "student-t", "degrees_of_freedom": 9}, {"radius": radius}]
    changes += [{"stations": 5}, {"observe": lambda at, rows: at("u") ** 2}]
    runs = [hpcda.run(experiment, overrides={"observations.by_kind.u": one}) for one in changes]
    assert len({run.summary["ensemble_digest"] for run in runs}) == len(changes)


def test_a_number_that_no_law_uses_changes_no_bit():
    idle = {"observations.by_kind.state.degrees_of_freedom": 9}
    runs = [hpcda.run(ring("sir"), overrides=one).summary for one in ({}, idle)]
    assert runs[0]["ensemble_digest"] == runs[1]["ensemble_digest"]


FEATURES = {
    "observe": {"observations.by_kind.state.observe": lambda at, rows: at("state")},
    "radius": {"observations.by_kind.state.radius": 4.0},
    "errors": {"observations.by_kind.state.errors": "laplace"},
    "window": {"filter.window": "3 steps"},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FILTERS)
def test_a_filter_takes_a_rule_or_refuses_it_by_name(name):
    """But for the other law, each rule here says what the plain settings say."""
    radius = {"radius": 4.0} if name == "hybrid" else {}  # it would learn its own
    experiment = load(ring(name, members=12, **radius), {"cycles": 2})
    expected = hpcda.run(experiment).summary["rmse"]
    for key, rule in FEATURES.items():
        try:
            found = hpcda.run(experiment, overrides=rule).summary["rmse"]
        except hpcda.InputError as error:
            assert f"filter '{name}'" in str(error) and key in str(error)
        else:
            felt = key == "errors" and name != "none"
            assert np.isfinite(found) and (found != pytest.approx(expected, rel=1e-6)) == felt


def test_rows_has_every_column_of_the_file(tmp_path):
    seen = []

    def keep(at, rows):
        seen.append(rows)
        return at("state")

    (tmp_path / "y.csv").write_text(
        "time,kind,x,value,Beam angle,site,channel\n"
        "2024-01-01 01:00,beam,7,2.5,0.25,Tromsø,4\n2024-01-01 01:00,buoy,3,1,,,\n"
    )
    options = {"file": tmp_path / "y.csv", "seconds_per_step": 3600, "error_std": 1}
    options["by_kind"] = {"beam": {"observe": keep}}
    hpcda.run(ring() | {"start_time": "2024-01-01", "cycles": 1, "observations": options})
    expected = {"time": pd.Timestamp("2024-01-01 01:00"), "kind": "beam", "x": 7, "value": 2.5}
    expected |= {"Beam angle": 0.25, "site": "Tromsø", "channel": 4}
    assert seen and all(rows.to_dict("records") == [expected] for rows in seen)


def test_a_row_without_a_finite_prediction_is_left_out_and_named(tmp_path):
    (tmp_path / "y.csv").write_text("time,kind,x,value,floor\n0.1,a,1,2,-99\n0.1,a,5,2,88\n")
    options = {"file": tmp_path / "y.csv", "error_std": 1}
    options["by_kind"] = {
        "a": {"observe": lambda at, rows: (at("state") - rows.floor.values) ** 0.5}
    }
    experiment = ring("etkf") | {"cycles": 1, "observations": options}
    both = hpcda.run(experiment)
    assert both.to_xarray().observation_fate.values.tolist() == [Fate.USED, Fate.UNDEFINED]
    (warning,) = both.summary["warnings"]
    assert "y.csv, line 3: observations.by_kind.a.observe is not finite" in warning
    alone = hpcda.run(experiment, overrides={"observations.select": {"floor": -99}})
    assert alone.summary["ensemble_digest"] == both.summary["ensemble_digest"]


def test_a_twin_says_when_its_truth_has_no_prediction():
    never = {"observations.by_kind.state.observe": lambda at, rows: at("state") * np.nan}
    (warning,) = hpcda.run(ring("etkf"), overrides=never).summary["warnings"]
    assert "observation 1 of step 3: observations.by_kind.state.observe is not finite" in warning


def test_a_name_that_matches_nothing_is_reported(tmp_path):
    kinds.radar_rows(times=[1]).to_csv(tmp_path / "y.csv", index=False)
    experiment = kinds.radar(tmp_path / "y.csv", "etkf")
    with pytest.raises(hpcda.InputError, match=r"named 'bouy'\. Did you mean 'buoy'"):
        hpcda.run(experiment, overrides={"observations.by_kind.bouy.outlier": 3})
    result = hpcda.run(experiment, overrides={"observations.by_kind.glider.outlier": 3})
    assert any("nothing in the files is named 'glider'" in w for w in result.summary["warnings"])


@pytest.mark.slow
def test_a_run_goes_on_with_new_kinds_columns_and_longer_words(tmp_path):
    kinds.radar_rows(times=[1]).to_csv(tmp_path / "y1.csv", index=False)
    experiment = kinds.radar(tmp_path / "y*.csv", "etkf")
    hpcda.run(experiment, tmp_path / "out")
    later = kinds.radar_rows(times=[2]).replace({"buoy": "aircraft", "west": "north-west"})
    later.assign(tilt=0.5, note="new").to_csv(tmp_path / "y2.csv", index=False)
    results = hpcda.run(experiment, tmp_path / "out", resume=True).to_xarray()
    assert results.observation_kind.flag_meanings == "buoy radial ship aircraft"
    assert np.bincount(results.observation_kind).tolist() == [0, 2, 4, 4, 2]
    kinds.radar_rows(times=[1]).assign(radar="east").to_csv(tmp_path / "y1.csv", index=False)
    with pytest.raises(hpcda.InputError, match="have changed"):
        hpcda.run(experiment, tmp_path / "out", resume=True)


def test_kinds_past_the_limit_have_no_number(monkeypatch):
    monkeypatch.setattr(kind_names, "MOST_KINDS", 2)
    numbers, names = kind_names.numbered(np.array([b"c", b"", b"b", b"z"]), ("z",))
    assert (numbers.tolist(), names) == ([0, 0, 2, 1], ("z", "b"))


def test_check_tries_observe_on_the_files_of_a_cycling_run(tmp_path, capsys):
    (tmp_path / "y1.csv").write_text("time,x,value\n0.05,1,2\n")
    (tmp_path / "h.py").write_text("def h(at, rows): return at('state') * rows['gain'].values\n")
    (tmp_path / "run.toml").write_text(
        'model.name = "lorenz96"\nfilter.name = "letkf"\ncycling.window = "5 steps"\n'
        '[observations]\nfile = "y*.csv"\nerror_std = 1\nby_kind.state.observe = "h.py:h"\n'
    )
    assert main(["check", str(tmp_path / "run.toml")]) == 2
    assert "observe failed: KeyError: 'gain'" in capsys.readouterr().err


def ready_made(folder, hx, name="sis"):
    """Of four members, the last fails in the model's first step."""
    np.save(folder / "start.npy", np.array([1.0, 2, 3, 99])[:, None].repeat(4, axis=1))
    columns = {f"hx_{i}": [value] for i, value in enumerate(hx, 1)}
    pd.DataFrame({"time": 1, "x": 0, "value": 0} | columns).to_csv(folder / "y.csv", index=False)
    return {
        "model": {"name": Diverging},
        "ensemble": {"size": 4, "start": folder / "start.npy"},
        "observations": {"file": folder / "y.csv", "error_std": 1, "ready_made": True},
        "filter": {"name": name},
        "output": {"ensemble": True},
    }


def test_a_replaced_member_has_its_donors_ready_made_value(tmp_path):
    results = hpcda.run(ready_made(tmp_path, [1, 2, 3, 0])).to_xarray()
    weights = stats.norm.pdf(results.ensemble.values[0, :, 0] / 0.9)
    np.testing.assert_allclose(results.weights[0], weights / weights.sum())


def test_ready_made_values_that_do_not_fit_are_refused(tmp_path):
    with pytest.raises(hpcda.InputError, match=r"H\(x\) for 3 members, and the ensemble has 4"):
        hpcda.run(ready_made(tmp_path, [1, 2, 3]))
    with pytest.raises(hpcda.InputError, match=r"H\(x\) for 3 members, and the ensemble has 4"):
        hpcda.cycle(ready_made(tmp_path, [1, 2, 3]), tmp_path / "out", 1)
    with pytest.raises(hpcda.InputError, match=r"'auxiliary' cannot take observations\.ready_made"):
        hpcda.run(ready_made(tmp_path, [1, 2, 3, 4], "auxiliary"))


def test_the_memory_estimate_counts_columns():
    deep = load(ocean("letkf"), {"model.levels": 50})
    systems = [
        assemble(load(deep, more))
        for more in ({}, {"observations.by_kind.heat.observe": kinds.heat})
    ]
    plain_need, need = (memory.needed(system, 10**5, 1) for system in systems)
    assert need - plain_need > 8 * 5 * 10**5 * 50


@pytest.mark.slow
def test_correlated_errors_take_a_length_with_a_unit():
    def errors(length):
        options = {"observations.correlation": "gaspari-cohn", "observations.length": length}
        options |= {"observations.kinds": ["ssh"], "observations.stride": 1, "cycles": 1}
        rows = hpcda.run(ocean("sir") | {"output": {"observations": True}}, overrides=options)
        rows = rows.to_xarray()
        return np.std(np.diff(rows.observation_value - rows.observation_truth))

    # Neighbours' errors differ by √2 × 0.1 if independent, and by the nugget's share if not.
    assert errors("30000 km") < 0.08 < errors("500 km")
    with pytest.raises(hpcda.InputError, match=r"observations\.length"):
        errors("5 kg")


@pytest.mark.slow
def test_feasibility_of_a_stored_ensemble_takes_each_kinds_error_and_observe(tmp_path):
    """H(x) ÷ error is the same by kinds as for a model whose state is that ratio itself."""
    members = np.random.default_rng(2).standard_normal((30, 12))
    rows = pd.DataFrame({"time": 1, "x": range(12), "value": 0.0})
    by_kind = {"a": {"error_std": 2}, "b": {"error_std": 4, "observe": kinds.finicky}}

    def report(states, rows, **table):
        np.save(tmp_path / "members.npy", states)
        settings = {"model": {"name": kinds.Drift}, "observations": {"file": rows, **table}}
        return hpcda.feasibility(settings, ensemble=tmp_path / "members.npy")["standard"]["tau2"]

    found = report(members, rows.assign(kind=["a"] * 6 + ["b"] * 6), by_kind=by_kind)
    scaled = np.hstack([members[:, :6] / 2, members[:, 6:] ** 3 / 4])
    assert found == pytest.approx(report(scaled, rows, error_std=1), rel=1e-9)
    assert found != pytest.approx(report(members, rows, error_std=1), rel=0.1)
