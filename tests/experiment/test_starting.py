"""How members begin: their spreads, their files, and the land in them."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr
from mpi4py import MPI

import hpcda
from hpcda.cli.main import main
from hpcda.experiment.assembly import assemble
from hpcda.experiment.driver import prepare
from hpcda.experiment.starting import Start
from hpcda.experiment.stations import network_of, network_size
from hpcda.operations.planning import try_model
from hpcda.parallel.communicator import Communicator
from hpcda.settings.loading import load
from tests.states import Mesh, Ocean, Relaxing, curvilinear, mesh, ocean

ALONE = Communicator(MPI.COMM_SELF)
TEMPLATE = Ocean().template


class Coast(hpcda.Model):
    dt, periodic, stationary, wet = 1.0, False, True, np.arange(6) > 2

    def __init__(self, fields: tuple[str, ...] = (), size: int = 6):
        self.fields, self.shape = fields, (len(fields), size) if fields else (size,)

    def step(self, states, time):
        pass


def coast(start, **tables):
    return {
        "cycles": 1,
        "model": {"name": Coast},
        "ensemble": {"size": 4, "start": start},
        "observations": {"error_std": 0.5},
        "filter": {"name": "letkf", "radius": 2},
    } | tables


def started(experiment, overrides=None):
    """Each variable's starting members, with NaN where no cell exists."""
    system = assemble(load(experiment, overrides))
    states = Start(system).ensemble(ALONE).states
    return system.dynamics.space.unpack(states.reshape(len(states), -1), np.nan)


def from_files(**ensemble):
    return ocean() | {"variables": {}, "ensemble": ensemble}


def members(count=3):
    return TEMPLATE + xr.DataArray(np.arange(count), dims="member")


@pytest.mark.parametrize(
    ("variables", "common", "expected"),
    [
        ({"temp": {"std": 0.5}}, None, [0.5, 0, 0, 0]),
        ({"temp": {"std": 0.5}, "tke": {"analyse": False}}, 2, [0.5, 2, 2, 0]),
        ({"tke": {"analyse": False}}, None, [1, 1, 1, 0]),
        ({"tke": {"analyse": False, "std": 3}}, 2, [2, 2, 2, 3]),
    ],
)
def test_each_variable_has_its_spread_about_the_template(variables, common, expected):
    found = started(ocean(members=30) | {"variables": variables}, {"ensemble.std": common})
    spreads = [np.nanmean((found[name] - TEMPLATE[name].values) ** 2) ** 0.5 for name in TEMPLATE]
    np.testing.assert_allclose(spreads, expected, rtol=0.05)


def test_the_start_keeps_its_bounds_in_single_precision():
    changes = {"variables.ssh": {"std": 1, "min": -0.1, "max": 0.1}, "precision": "float32"}
    ssh = started(ocean(), changes)["ssh"].astype(float)
    assert -0.1 <= np.nanmin(ssh) < -0.0999 and 0.0999 < np.nanmax(ssh) <= 0.1


@pytest.mark.parametrize(
    ("variance", "expected"), [({"u": 2.0}, [0, 2, 0, 0]), (3.0, [3, 3, 3, 0])]
)
def test_noise_goes_by_name_and_spares_what_is_carried(variance, expected):
    dynamics = assemble(load(ocean(), {"noise.variance": variance})).dynamics
    found = dynamics.noise.variance[dynamics.space.offsets[:-1]]
    np.testing.assert_allclose(found, 3600.0 * np.array(expected))


def test_a_start_file_may_order_and_pack_its_arrays_in_its_own_way(tmp_path):
    saved = members().expand_dims("time").transpose("lon", "member", ...)
    saved["temp"] = (saved.temp + 273.15).assign_attrs(units="K")
    saved["u"] = saved.u.fillna(0)
    packing = {"dtype": "i4", "scale_factor": 1e-7, "_FillValue": -(2**31)}
    saved.rename(lat="latitude").to_netcdf(tmp_path / "a.nc", encoding={"ssh": packing})
    for name, found in started(from_files(size=3, start=tmp_path / "a.nc")).items():
        np.testing.assert_allclose(found, members()[name].transpose("member", ...), atol=1e-7)


def test_members_files_come_in_natural_order_and_set_the_size(tmp_path):
    for number in (10, 2, 1):
        (TEMPLATE + number).to_netcdf(tmp_path / f"mem{number}.nc")
    for files, order in (
        (tmp_path / "mem*.nc", [1, 2, 10]),
        ([tmp_path / "mem2.nc", tmp_path / "mem1.nc"], [2, 1]),
    ):
        found = started(from_files(files=files))["ssh"] - TEMPLATE.ssh.values
        np.testing.assert_allclose(np.nanmean(found, axis=(1, 2)), order)


def test_a_rank_reads_only_its_own_files_and_check_reads_all(tmp_path):
    for number in range(3):
        TEMPLATE.to_netcdf(tmp_path / f"{number}.nc")
    (tmp_path / "1.nc").write_bytes(b"CDF\1 cut short")
    system = assemble(load(from_files(files=tmp_path / "*.nc")))
    start, row = Start(system), np.empty((1, system.dynamics.space.state_size))
    start.files.read(np.array([2]), row)
    np.testing.assert_array_equal(row, system.dynamics.model.example(1))
    with pytest.raises(hpcda.InputError, match=r"1\.nc: the file is damaged"):
        try_model(system, start)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.isel(lon=slice(1, None)), r"'temp' is on another grid.*lon 11.*lon 12"),
        (lambda d: d.isel(lat=slice(None, None, -1)), r"another grid: lat\[0\] is 75"),
        (lambda d: d.assign_coords(lon_u=d.lon.values), r"another grid: lon_u\[0\] is 0"),
        (lambda d: d.expand_dims(time=2), r"\(time 2, "),
        (lambda d: d.drop_vars("ssh"), "'ssh' is not in it"),
        (lambda d: d.where((d.lat < 70) | (d.member < 2)), "state 2 has 26 missing"),
        (lambda d: d.assign(u=d.u.assign_attrs(units="K")), "does not convert"),
    ],
)
def test_a_start_file_that_does_not_fit_is_refused(tmp_path, change, message):
    change(members()).to_netcdf(tmp_path / "a.nc")
    with pytest.raises(hpcda.InputError, match=message):
        started(from_files(size=3, start=tmp_path / "a.nc"))


def test_a_mesh_s_file_must_have_its_cells_in_order(tmp_path):
    experiment = mesh() | {"variables": {}, "ensemble": {"start": tmp_path / "a.nc", "std": 0}}
    Mesh().template.to_netcdf(tmp_path / "a.nc")
    np.testing.assert_array_equal(started(experiment)["temp"][3], Mesh().template.temp)
    Mesh().template.roll(nCells=1, roll_coords=True).to_netcdf(tmp_path / "a.nc")
    with pytest.raises(hpcda.InputError, match="another grid: lonCell"):
        started(experiment)


@pytest.mark.parametrize(("land", "mask"), [(np.nan, None), (-9999, None), (0, "wet"), (0, "sea")])
def test_a_coastal_observation_leaves_a_right_sea_as_it_is(tmp_path, land, mask):
    states = np.where(Coast.wet, 20 + np.array([-1.0, 1, -2, 2])[:, None], land)
    saved = xr.Dataset({"t": (("member", "x"), states), "sea": ("x", Coast.wet)})
    (saved if mask == "sea" else saved[["t"]]).to_netcdf(tmp_path / "a.nc")
    (tmp_path / "y.csv").write_text("time,x,value\n1,2.6,20\n")
    experiment = coast(tmp_path / "a.nc", variables={"state": {"mask": mask}})
    found = hpcda.run(experiment, overrides={"observations.file": tmp_path / "y.csv"}).to_xarray()
    np.testing.assert_allclose(found.analysis_mean[0], np.where(Coast.wet, 20, np.nan))
    assert found.analysis_spread[0, 3] < 0.6


@pytest.mark.parametrize(("value", "cell", "message"), [(1, 0, "1 values"), (np.nan, 4, "1 miss")])
def test_all_members_must_agree_on_the_land(tmp_path, value, cell, message):
    states = np.tile(np.where(Coast.wet, 20, np.nan), (4, 1))
    states[2, cell] = value
    np.save(tmp_path / "a.npy", states)
    with pytest.raises(hpcda.InputError, match=f"state 2 has {message}.*same absent cells"):
        started(coast(tmp_path / "a.npy"))


def test_fields_may_be_stored_by_name_or_listed_with_their_land(tmp_path):
    values = np.arange(24.0).reshape(2, 2, 6)
    arrays = {name: (("member", "x"), values[:, n]) for n, name in enumerate("uv")}
    xr.Dataset(arrays).to_netcdf(tmp_path / "a.nc")
    model, variables = {"name": Coast, "fields": ["u", "v"]}, {"v": {"mask": "wet", "std": 0}}
    for start, expected in ((tmp_path / "a.nc", values[1]), (values[0], values[0])):
        found = started(coast(start, model=model, variables=variables), {"ensemble.size": 2})
        np.testing.assert_array_equal(found["u"][1], expected[0])
        np.testing.assert_array_equal(found["v"][1], np.where(Coast.wet, expected[1], np.nan))


@pytest.mark.parametrize("start", ["truth", "climatology", "a.nc"])
def test_the_start_makes_no_needless_copies(tmp_path, monkeypatch, start):
    monkeypatch.chdir(tmp_path)
    size = 200_000
    xr.Dataset({"t": ("x", np.ones(size))}).to_netcdf("a.nc")
    system = assemble(
        load(coast(start, filter={"name": "none"}), {"model.size": size, "ensemble.size": 1})
    )
    begin = Start(system)
    begin.ensemble(ALONE)  # loads the kernels
    for make in (lambda: begin.ensemble(ALONE), lambda: begin.truth(system.dynamics.model)):
        tracemalloc.start()
        make()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert 1 <= peak / (8 * size) <= 3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({f"variables.{name}.analyse": False for name in TEMPLATE}, "nothing is left to analyse"),
        ({"noise.variance": {"tmp": 1}}, r"noise\.variance\.tmp: .* Did you mean 'temp'"),
        ({"noise.variance": {"temp": -1}}, r"noise\.variance\.temp = -1"),
        ({"noise.variance": 1, "noise.length": "3 K"}, "not a unit of length"),
        ({"ensemble.files": "none*.nc"}, "no file matches"),
        ({"ensemble.files": "a", "ensemble.start": "truth"}, "not both"),
        ({"ensemble.start": [1, 2]}, "one number, or a file"),
        ({"truth.nlon": 8}, "its variables or their cells"),
        ({"variables": ["temp"]}, r"like \[variables\.NAME\]"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(hpcda.InputError, match=message):
        started(ocean(), changes)


def test_a_run_does_not_resume_with_a_new_table_for_a_variable(tmp_path):
    hpcda.run(coast(2.0), tmp_path)
    with pytest.raises(hpcda.InputError, match=r"variables\.state \(was unset"):
        hpcda.run(coast(2.0, variables={"state": {"min": 0}}), tmp_path, resume=True)


def test_era5_s_members_start_a_template_of_one_of_them(data):
    file = xr.load_dataset(data / "era5_z500_members.nc")

    class Heights(Relaxing):
        template = file.isel(time=[0], member=0)

    ensemble = {"size": 10, "start": data / "era5_z500_members.nc", "variable": "z[2]"}
    found = started(from_files(**ensemble) | {"model": {"name": Heights}})
    np.testing.assert_array_equal(found["z"], file.z[2])


def test_a_common_std_that_no_variable_takes_is_named():
    system = assemble(load(ocean(), {"ensemble.std": 1}))
    prepare(system, 1, 1)
    assert [text.partition(" has no")[0] for text in system.warnings] == ["ensemble.std"]


@pytest.mark.parametrize("kinds", [[], ["tke"]])
def test_a_twin_observes_every_other_cell_that_exists(kinds):
    system = assemble(load(ocean(), {"observations.kinds": kinds}))
    network, expected = network_of(system), []
    for name in kinds or ["temp", "u", "ssh"]:
        array = TEMPLATE[name].thin(2).to_series().dropna()
        for (*depth, lat, lon), value in array.items():
            expected.append([lon, lat, *(depth or [np.nan]), value])
    values = network.sample(system.dynamics.model.example(1))[0]
    np.testing.assert_array_equal(np.column_stack([network.places, values]), expected)
    assert network_size(system) == len(expected)


@pytest.mark.parametrize("experiment", [ocean, curvilinear, mesh])
def test_stations_lie_between_cells_that_exist(experiment):
    system = assemble(
        load(experiment(), {"observations.stations": 40, "observations.kinds": "temp"})
    )
    network, temp = network_of(system), system.dynamics.space.variables[0]
    assert 36 <= len(network) <= network_size(system) == 40
    np.testing.assert_allclose(network.weights.sum(axis=1), 1)
    assert np.mean(network.weights.max(axis=1) < 0.99) > 0.7
    assert len(np.unique(temp.columns(temp.elements(network.indices[:, 0])))) > 15


class Restart(Relaxing):
    """Has a time of length one, a transposed variable, random numbers and a communicator."""

    def __init__(self, comm, shared_seed: bool = False):
        self.ranks, self.shared_seed = comm.Get_size(), shared_seed
        self.template = TEMPLATE[["temp", "ssh"]].fillna(-9999).expand_dims("time")
        self.template["ssh"] = self.template.ssh.transpose("lon", "time", "lat")

    def step(self, states, time, members):
        assert states["temp"].shape[1:] == (1, 3, 7, 12) and states["ssh"].shape[1:] == (12, 1, 7)
        assert (states["ssh"][:, 3, 0, 6] == -9999).all() and states["temp"].max() <= 20
        seeds = members.seeds[:1].repeat(len(members.ids)) if self.shared_seed else members.seeds
        for temp, seed in zip(states["temp"], seeds, strict=True):
            temp += np.random.default_rng(seed).random()
        states["ssh"] = states["ssh"] + np.arange(12)[:, None, None]


def restart():
    return ocean() | {"model": {"name": Restart}, "variables": {"temp": {"std": 1, "max": 20}}}


def test_step_gets_the_template_s_own_shapes_and_the_constructor_a_communicator():
    system = assemble(load(restart()))
    dynamics, states = system.dynamics, Start(system).ensemble(ALONE).states
    dynamics.run(dynamics.model, states, 0, np.arange(5))
    ssh = dynamics.space.unpack(states, np.nan)["ssh"]
    np.testing.assert_array_equal(ssh[4], TEMPLATE.ssh + np.arange(12))
    assert dynamics.model.ranks == 1 and "comm" not in system.resolved["model"]
    assert try_model(system, Start(system)) == []


def test_check_model_takes_a_template_and_members():
    class Mixing(Ocean):
        def step(self, states, time):
            states["u"] += states["u"].mean(axis=0)

    assert hpcda.check_model(Ocean()) == []
    assert "mixes the members" in hpcda.check_model(Mixing())[0]
    for shared_seed in (False, True):
        model = Restart(MPI.COMM_SELF, shared_seed)
        states = {n: np.stack([one.values.clip(max=9)] * 2) for n, one in model.template.items()}
        assert bool(hpcda.check_model(model, states)) == shared_seed


def test_a_template_beside_a_shape_is_the_model_s_own_business():
    class Namelist(Coast):
        template = "namelist.in"

    assert started(coast(2.0, model={"name": Namelist}))["state"].shape == (4, 6)


def test_check_lists_the_variables(tmp_path, capsys):
    (tmp_path / "a.toml").write_text(
        'cycles = 1\nmodel.name = "tests.states:Ocean"\nfilter.name = "none"\n'
        "observations.error_std = 1\n[variables]\ntemp.min = -2\ntke.analyse = false\n"
    )
    assert main(["check", str(tmp_path / "a.toml")]) == 0
    lines = {line.split()[0]: line for line in capsys.readouterr().out.splitlines()}
    assert f"(depth 3, lat 7, lon 12), {int(TEMPLATE.temp.count())} of 252 cells" in lines["temp"]
    assert lines["temp"].endswith("depth 5 to 185 m; min -2") and lines["tke"].endswith("carried")
    assert "lon 15 to 345, wrapping, lat -75 to 75" in lines["u"]
