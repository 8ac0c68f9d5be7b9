"""What a run promises of members, bounds and cells that nothing observes."""

import numpy as np
import pytest

import hpcda
from tests.cases import diverging
from tests.states import Ocean, ocean

LOCAL = ("letkf", "hybrid", "block-pf", "local-pf", "local-transport")


class Tracer(hpcda.Model):
    """Stands still, and notes the least value and the members that it is given."""

    shape, dt, periodic, stationary, seen = (30,), 1.0, False, True, []

    def step(self, states, time, members):
        for state, member, seed in zip(states, members.ids, members.seeds, strict=True):
            self.seen.append((time, int(member), int(seed), state.min()))


class Clipped(Tracer):
    def constrain(self, states):
        np.maximum(states, 0, out=states)


def tracer(folder, model, name, **more):
    """Positive and skewed members, and one observation near the left end."""
    np.save(folder / "start.npy", np.exp(2 * np.random.default_rng(1).standard_normal((12, 30))))
    (folder / "obs.csv").write_text("time,index,value\n1,2,0.01\n")
    Tracer.seen.clear()
    return {
        "model": {"name": model},
        "variables": {"state": {"min": 0}} if model is Tracer else {},
        "ensemble": {"size": 12, "start": str(folder / "start.npy")},
        "observations": {"file": str(folder / "obs.csv"), "error_std": 0.05},
        "filter": {"name": name, "radius": 2},
        "output": {"ensemble": True},
        **more,
    }


@pytest.mark.parametrize("model", [Tracer, Clipped])
@pytest.mark.parametrize("inflation", [None, 1.2])
@pytest.mark.parametrize("name", LOCAL)
def test_no_bit_changes_beyond_an_observations_reach(name, inflation, model, tmp_path):
    experiment = tracer(tmp_path, model, name)
    after = hpcda.run(experiment, overrides={"filter.inflation": inflation}).to_xarray().ensemble[0]
    before = np.load(tmp_path / "start.npy")
    assert np.array_equal(after[:, 6:], before[:, 6:])
    assert after.min() >= 0 and after[:, 2].mean() < before[:, 2].mean()


def test_a_rotation_that_is_asked_for_acts_everywhere(tmp_path):
    result = hpcda.run(tracer(tmp_path, Tracer, "hybrid"), overrides={"filter.rotate": True})
    assert not np.array_equal(
        result.to_xarray().ensemble[0, :, 6:], np.load(tmp_path / "start.npy")[:, 6:]
    )
    assert result.summary["values_constrained"] > 0


@pytest.mark.parametrize("model", [Tracer, Clipped])
@pytest.mark.parametrize("name", ["sir", "ewpf", "enkf", "hybrid"])
def test_step_never_sees_a_value_out_of_bounds(name, model, tmp_path):
    twin = {
        "cycles": 2,
        "noise": {"variance": 1.0},
        "ensemble": {"size": 6, "start": 0.1, "std": 1.0},
        "observations": {"every": 4, "error_std": 1.0},
        "filter": {"name": name},
    }
    results = hpcda.run(tracer(tmp_path, model, name, **twin)).to_xarray()
    assert min(least for *_, least in Tracer.seen) == 0
    assert results.ensemble.min() >= 0 and results.truth.min() >= 0


def test_a_members_seed_depends_on_the_seed_the_step_and_the_id_alone(tmp_path):
    def seeds(size, seed=1):
        twin = {"cycles": 2, "seed": seed, "observations": {"every": 2, "error_std": 1.0}}
        hpcda.run(tracer(tmp_path, Tracer, "letkf", **twin, ensemble={"size": size, "start": 5.0}))
        return {seen[:3] for seen in Tracer.seen}

    few, many = seeds(3), seeds(5)
    assert {seen[:2] for seen in few} == {(t, i) for t in range(4) for i in (-1, 0, 1, 2)}
    assert few < many and len({seed for *_, seed in many}) == len(many) == 24
    assert not few & seeds(3, seed=2)


def test_a_third_parameter_with_a_default_is_left_to_the_model():
    class Substeps(hpcda.Model):
        shape, dt = (2,), 1.0

        def step(self, states, time, substeps=4):
            states += 1 / substeps

    twin = {"cycles": 1, "model": {"name": Substeps}, "filter": {"name": "none"}}
    twin |= {"ensemble": {"start": 0.0, "std": 0.0}, "observations": {"error_std": 1.0}}
    assert (hpcda.run(twin).to_xarray().truth == 0.25).all()


def test_the_others_keep_their_ids_when_a_member_is_replaced(tmp_path):
    more = {"noise": None, "output.ensemble": True, "cycles": 1}
    results = hpcda.run(diverging(tmp_path, "none", True), overrides=more).to_xarray()
    ancestors = results.ancestors[0].values
    assert np.delete(ancestors, 5).tolist() == [0, 1, 2, 3, 4, 6, 7] and ancestors[5] != 5
    np.testing.assert_allclose(
        results.ensemble[0], 0.9**3 * np.load(tmp_path / "start.npy")[ancestors]
    )


def test_a_member_shares_its_weight_with_the_copy_that_replaces_another(tmp_path):
    experiment = diverging(tmp_path, "sis", True, far=1.0)

    class Late(experiment["model"]["name"]):
        repeatable = False

        def step(self, states, time, members):
            states[(members.ids == 5) & (time == 4)] = np.nan

    (tmp_path / "obs.csv").write_text("time,index,value\n3,0,0.5\n6,0,\n")
    more = {"model.name": Late, "output.ensemble": True}
    results = hpcda.run(experiment, overrides=more).to_xarray()
    before, donor = results.weights[0].values, int(results.ancestors[1, 5])
    expected = before.copy()
    expected[[5, donor]] = before[donor] / 2
    np.testing.assert_allclose(results.weights[1], expected / (1 - before[5]))


def test_step_sees_the_templates_value_on_land_whatever_it_wrote_there():
    class Careless(Ocean):
        def step(self, states, time):
            land = np.isnan(self.template["temp"].values)
            assert (
                np.isnan(states["temp"][:, land]).all()
                and np.isfinite(states["temp"][:, ~land]).all()
            )
            states["temp"] = np.nan_to_num(states["temp"]) + 1  # a new array, not in place

    results = hpcda.run(ocean() | {"model": {"name": Careless}}).to_xarray()
    np.testing.assert_allclose(results.truth_temp[1], Ocean().template["temp"] + 4)


def test_scores_are_by_variable():
    result = hpcda.run(ocean("letkf", radius="3000 km"))
    results, scores = result.to_xarray(), result.summary["variables"]
    for name in ("temp", "u", "ssh"):
        errors, spreads = (
            results[f"analysis_mean_{name}"] - results[f"truth_{name}"],
            results[f"analysis_spread_{name}"],
        )
        for score, field in (("rmse", errors), ("spread", spreads)):
            expected = np.sqrt((field**2).mean(field.dims[1:])).mean()
            assert scores[name][score] == pytest.approx(float(expected), rel=1e-12)
    assert scores["tke"]["crps"] == pytest.approx(0, abs=1e-15) and scores["temp"]["crps"] > 0.01


def test_fields_in_different_units_have_scores_of_their_own():
    class Mixed(Tracer):
        shape, fields = (2, 30), ("stream", "wind")

    variables = {"stream": {"std": 4e4}, "wind": {"std": 2.0}}
    twin = {"cycles": 1, "model": {"name": Mixed}, "variables": variables}
    twin |= {"observations": {"error_std": 1.0}, "filter": {"name": "none"}}
    scores = hpcda.run(twin).summary["variables"]
    for name, table in variables.items():
        assert scores[name]["spread"] == pytest.approx(table["std"], rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*LOCAL, "enkf", "etkf", "rhf"])
def test_a_filter_narrows_the_ensemble_and_leaves_a_carried_variable(name):
    options = {} if name == "etkf" else {"radius": "500 km", "vertical_radius": "10 m"}
    more = {"variables.tke.std": 0.1, "observations.stride": 1, "output.ensemble": True}
    free, filtered = (
        hpcda.run(experiment, overrides=more)
        for experiment in (ocean(members=20), ocean(name, members=20, **options))
    )
    assert filtered.to_xarray().ensemble_tke.equals(free.to_xarray().ensemble_tke)
    spreads = [run.summary["variables"]["temp"]["spread"] for run in (filtered, free)]
    assert spreads[0] < 0.7 * spreads[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"radius": "5 kg"}, "not a unit of length"),
        ({"radius": "500 km", "vertical_radius": "5 hPa"}, "'depth' is in m"),
        ({"name": "block-pf", "radius": "500 km", "block": 2}, "'block-pf' cuts blocks"),
    ],
)
def test_a_radius_that_does_not_fit_is_refused(options, message):
    with pytest.raises(hpcda.InputError, match=message):
        hpcda.run(ocean(**{"name": "letkf", **options}))


def test_a_distance_needs_places():
    with pytest.raises(hpcda.InputError, match=r"filter\.radius = '5 km' needs places"):
        hpcda.run("lorenz96-letkf", overrides={"filter.radius": "5 km"})


def test_a_bare_radius_counts_a_templates_points_as_it_does_a_shapes():
    template = Ocean().template[["temp"]].fillna(10.0)

    class Described(hpcda.Model):
        dt, stationary = 1.0, True

        def step(self, states, time):
            pass

    def analysis(model, name):
        experiment = ocean("letkf", radius=1.3) | {"model": {"name": model}, "variables": {}}
        return hpcda.run(experiment, overrides={"ensemble.start": 0.0}).to_xarray()[name].values

    coordinates = {name: template[name].values for name in template.temp.dims}
    shaped = type(
        "Shaped", (Described,), {"shape": template.temp.shape, "coordinates": coordinates}
    )
    templated = type("Templated", (Described,), {"template": template})
    np.testing.assert_allclose(
        analysis(templated, "analysis_mean_temp"), analysis(shaped, "analysis_mean"), atol=1e-12
    )
