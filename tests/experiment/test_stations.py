"""A twin experiment's kinds of observation: their places, errors, names and rows."""

import numpy as np
import pytest
from scipy import stats

import hpcda
from hpcda.cli.main import main
from hpcda.experiment.assembly import assemble
from hpcda.experiment.driver import prepare
from hpcda.experiment.stations import network_of, network_size
from hpcda.observations.records import KIND, KIND_NAME, Fate
from hpcda.settings.loading import load
from tests.cases import ring
from tests.states import Ocean, ocean

TEMPLATE = Ocean().template
WET = TEMPLATE.temp.notnull().values


def observing(experiment, **observations):
    return experiment | {"observations": observations}


def first_batch(experiment):
    system = assemble(load(experiment))
    return system, prepare(system, 1, 1)[1].batch(0)


def of_kind(batch, name):
    return batch.records[batch.records.details[KIND_NAME] == name.encode()]


def heat(at, rows):
    return np.nansum(at("temp", column=True), axis=2)


def flux(at, rows):
    return at("ssh") + at("temp") * rows["depth"].to_numpy() + rows["lat"].to_numpy()


def test_each_variable_has_its_own_error_and_network():
    by_kind = {
        "temp": {"error_std": 0.3, "stride": 1},
        "SSH": {"error_std": 0.02, "stations": 9},
        "u": {"error_std": 0.1},
    }
    system, batch = first_batch(observing(ocean(), stride=3, by_kind=by_kind))
    temp, u, ssh = (of_kind(batch, name) for name in ("temp", "u", "ssh"))
    assert (len(temp), len(u), len(ssh)) == (WET.sum(), TEMPLATE.u[::3, ::3, ::3].count(), 9)
    assert network_size(system) == len(batch.records)
    assert [set(one.error_std) for one in (temp, u, ssh)] == [{0.3}, {0.1}, {0.02}]
    assert [set(one.details[KIND]) for one in (temp, u, ssh)] == [{1}, {3}, {2}]
    assert np.std(temp.value - temp.truth) == pytest.approx(0.3, rel=0.2)
    assert np.abs(ssh.value - ssh.truth).max() < 0.1
    assert not system.warnings


def test_each_kind_draws_from_its_own_law():
    by_kind = {
        "state": {"errors": "laplace"},
        "plain": {"observe": lambda at, rows: at("state"), "error_std": 2},
        "heavy": {"observe": lambda at, rows: at("state"), "errors": "student-t"},
        "heavier": {"observe": lambda at, rows: at("state"), "errors": "student-t"},
    }
    by_kind["heavier"]["degrees_of_freedom"] = 2.5
    batch = first_batch(observing(ring(), stations=20000, error_std=1, by_kind=by_kind))[1]
    laws = stats.laplace(0, 0.5**0.5), stats.norm(0, 2), stats.t(4, 0, 0.5**0.5)
    errors = [of_kind(batch, name).value - of_kind(batch, name).truth for name in by_kind]
    for drawn, law in zip(errors, [*laws, stats.t(2.5, 0, 0.2**0.5)], strict=True):
        assert stats.kstest(drawn, law.cdf).pvalue > 1e-4
    assert np.abs(stats.spearmanr(errors, axis=1).statistic - np.eye(4)).max() < 0.04


def test_a_table_that_changes_nothing_keeps_the_bits():
    plain = ocean("letkf", radius="3000 km")
    same = {"observations.by_kind": {"u": {"error_std": 0.1, "radius": "3000 km"}}}
    digests = [hpcda.run(plain, overrides=one).summary["ensemble_digest"] for one in ({}, same)]
    assert digests[0] == digests[1]


@pytest.mark.parametrize("window", [{}, {"window": "2 steps"}])
def test_an_observe_lies_where_the_variable_that_it_reads_does(window):
    by_kind = {"heat": {"observe": heat}, "flux": {"observe": flux}}
    options = {"kinds": ["heat", "flux"], "evaluate_only": ["flux"], "by_kind": by_kind}
    batch = first_batch(observing(ocean(**window), error_std=0.5, **options))[1]
    columns, cells = of_kind(batch, "heat"), of_kind(batch, "flux")
    assert (len(columns), len(cells)) == tuple(batch.step * np.array([WET[0].sum(), WET.sum()]))
    assert (set(columns.fate), set(cells.fate)) == ({Fate.USED}, {Fate.EVALUATED})
    space = batch.observations.network.grid
    truth = TEMPLATE.copy(
        data={k: v[0] for k, v in space.unpack(batch.truth[None], np.nan).items()}
    )
    expected = truth.temp.sum("depth").values[WET[0]]
    np.testing.assert_allclose(columns.truth[columns.step == batch.step], expected)
    expected = (truth.temp * truth.depth + truth.ssh + truth.lat).values[WET]
    np.testing.assert_allclose(cells.truth[cells.step == batch.step], expected)
    columns = {"lon", "lat", "depth", "kind", "error_std"}
    assert batch.observations.predictor.columns.keys() == columns


def test_an_observe_adds_to_the_variables():
    plain = assemble(load(ocean()))
    more = assemble(load(ocean(), {"observations.by_kind": {"heat": {"observe": heat}}}))
    assert len(network_of(more)) == len(network_of(plain)) + WET[0, ::2, ::2].sum()
    assert network_size(more) == len(network_of(more))


@pytest.mark.parametrize(
    ("by_kind", "message"),
    [
        ({"tmp": {"error_std": 1}}, r"by_kind\.tmp: .* Did you mean 'temp'"),
        ({"temp": {"error_std": 1}}, r"error_std is missing: 'u' is observed"),
        ({"temp": {}, "Temp": {}}, "two tables for 'temp'"),
    ],
)
def test_a_wrong_table_is_refused(by_kind, message):
    with pytest.raises(hpcda.InputError, match=message):
        hpcda.run(observing(ocean(), by_kind=by_kind))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        ("lambda at: at('temp')", "must be a function of two arguments"),
        ("lambda at, rows: at('tmp')", "asks for 'tmp'. Did you mean 'temp'?"),
        ("lambda at, rows: at('ssh', column=True)", "'ssh', which has no levels"),
        ("lambda at, rows: at('temp').T", "gave the shape"),
        ("lambda at, rows: at('temp', column=True)", "gave the shape"),
        ("lambda at, rows: None", "gave the shape"),
        ("lambda at, rows: rows['angle']", "failed: KeyError: 'angle'"),
    ],
)
def test_check_refuses_a_wrong_observe(function, message, tmp_path, capsys):
    (tmp_path / "operators.py").write_text(f"wrong = {function}\n")
    (tmp_path / "run.toml").write_text(
        'cycles = 1\nmodel.name = "tests.states:Ocean"\nfilter.name = "letkf"\n'
        '[observations]\nerror_std = 1\nby_kind.odd.observe = "operators.py:wrong"\n'
    )
    assert main(["check", str(tmp_path / "run.toml")]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "run.toml: observations.by_kind.odd.observe" in line and message in line


def test_keys_without_effect_are_named(tmp_path):
    by_kind = {"temp": {"stride": 1, "stations": 3, "degrees_of_freedom": 5}, "u": {"outlier": 3}}
    options = {"error_std": 1, "stride": 2, "kinds": ["temp"], "by_kind": by_kind}
    warnings = first_batch(observing(ocean(), **options))[0].warnings
    assert sorted(one.split()[0].removeprefix("observations.") for one in warnings) == [
        "by_kind.temp.degrees_of_freedom",
        "by_kind.temp.stride",
        "by_kind.u.outlier",
        "stride",
    ]
    (tmp_path / "obs.csv").write_text("time,field,lon,lat,value\n3600,ssh,0,0,0.1\n")
    options = {"file": tmp_path / "obs.csv", "error_std": 1, "by_kind": {"ssh": {"stride": 2}}}
    (warning,) = first_batch(observing(ocean(), **options) | {"cycles": 1})[0].warnings
    assert "by_kind.ssh.stride has no effect with observations.file" in warning
