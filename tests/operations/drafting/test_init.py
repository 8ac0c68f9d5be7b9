"""`hpcda init`: what it writes for files of many kinds, and that `hpcda analyse` takes it."""

import shutil
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray
from scipy.ndimage import gaussian_filter

from hpcda.cli.main import main
from hpcda.operations.drafting.radius import correlation_length

LON, LAT = np.arange(130.0, 171, 5), np.arange(10.0, 41, 5)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def members(pattern="prior/mem{}/restart.nc", count=3, names=("temp", "ssh"), axes=None, **saving):
    coords = axes or {"lat": LAT, "lon": LON}
    shape = [len(values[1] if isinstance(values, tuple) else values) for values in coords.values()]
    for number in range(1, count + 1):
        random, path = np.random.default_rng(number), Path(pattern.format(number))
        fields = {name: ([*coords], 15 + random.normal(size=shape)) for name in names}
        path.parent.mkdir(parents=True, exist_ok=True)
        fields["floor"] = (("lat", "lon"), np.ones(shape[-2:]))
        xarray.Dataset(fields, coords).to_netcdf(path, **saving)


def table(name="obs.csv", **changes):
    columns = {"field": "temp", "lon": [140, 152], "lat": [20, 33], "value": 15.5, "error_std": 0.5}
    columns = {key: column for key, column in (columns | changes).items() if column is not None}
    pd.DataFrame(columns).to_csv(name, index=False)


def drafted(*words, status=0, out="analysis.toml"):
    assert main(["init", *map(str, words), "--out", out]) == status
    return tomllib.loads(Path(out).read_text())


def is_marked(key):
    """Whether a CHECK stands right above a key."""
    above = Path("analysis.toml").read_text().partition(f"\n{key} = ")[0].split("\n")[::-1]
    comments = above[: next(at for at, line in enumerate(above) if not line.startswith("#"))]
    return any(line.startswith("# CHECK:") for line in comments)


@pytest.mark.parametrize("way", ["folder", "pattern", "list"])
def test_files_are_told_apart_however_they_are_named(way, capsys):
    members(count=10)
    table("prior/obs.csv")
    Path("prior/mem1/run.log").write_text("step 1 done\n")
    shutil.copy("prior/mem1/restart.nc", "prior/mean.nc")
    words = {"folder": ["prior"], "pattern": ["prior/**/*.*"]}
    settings = drafted(*words.get(way, sorted(Path("prior").rglob("*.*"))), out="work/a.toml")
    assert settings["ensemble"] == {"files": "../prior/mem*/restart.nc"}
    assert settings["variables"] == {"temp": {}, "ssh": {}}
    assert settings["observations"] == {"file": "../prior/obs.csv"}
    told = " ".join(capsys.readouterr().out.split())
    for fact in ("10 files", "temp: 2 usable; errors 0.5", "floor", "mean.nc", "run.log"):
        assert fact in told


def test_some_of_the_files_are_listed_in_natural_order():
    members("m{}.nc", count=10)
    assert drafted("m10.nc", "m2.nc")["ensemble"]["files"] == ["m2.nc", "m10.nc"]


def test_nothing_is_overwritten_unasked(capsys):
    members()
    table()
    Path("analysis.toml").write_text("mine")
    assert main(["init", "prior"]) == 2 and Path("analysis.toml").read_text() == "mine"
    assert main(["init", "prior", "obs.csv", "--out", "obs.csv", "--overwrite"]) == 2
    assert "one of the inputs" in capsys.readouterr().err
    assert "variables" in drafted("prior", "--overwrite")


def test_names_stay_text(capsys):
    odd = 'a"b\n[filter]\nname = "sir" \x1b[2J*?'
    members(f"{odd}/m{{}}.nc", names=["te'mp\" #", "ssh"])
    table(f"{odd}.csv", field="ssh", kind=["x\x1b[2J", 'y"]\x7f'])
    settings = drafted(odd, f"{odd}.csv")
    assert settings["filter"]["name"] == "letkf" and "te'mp\" #" in settings["variables"]
    assert settings["observations"]["file"] == f"{odd}.csv"
    assert "\x1b" not in capsys.readouterr().out
    assert main(["check", "analysis.toml"]) == 0


def test_what_was_chosen_is_marked():
    members()
    table(field=["sst", "chlorophyll"], error_std=None)
    settings = drafted(".")["observations"]
    assert settings["kinds"] == ["sst"] and settings["fields"] == {"sst": "temp"}
    assert settings["by_kind"]["temp"]["error_std"] == pytest.approx(1, abs=0.2)
    assert all(map(is_marked, ("fields", "error_std", "radius"))) and not is_marked("files")


def test_values_in_another_unit_are_doubted(capsys):
    members()
    table(value=288.0)
    drafted(".")
    assert "temp is about 288" in capsys.readouterr().out


@pytest.mark.parametrize("count", [3, 4])
def test_ready_made_predictions_need_no_variable_but_the_same_members(count, capsys):
    members(count=count)
    table(field=["temp", "radiance"], hx_1=1.0, hx_2=2.0, hx_3=4.0)
    settings = drafted(".")["observations"]
    if count == 3:
        assert settings == {"file": "obs.csv"} and "ready-made" in capsys.readouterr().out
    else:
        assert settings == {"file": "obs.csv", "ready_made": False, "kinds": ["temp"]}


def test_a_gridded_product_is_observations():
    members()
    sst = xarray.DataArray(np.full((2, 2), 15.0), {"lat": [20.0, 30], "lon": [140.0, 150]})
    sst.to_dataset(name="analysed_sst").to_netcdf("product.nc")
    assert drafted(".")["observations"]["fields"] == {"analysed_sst": "temp"}


def test_a_product_with_the_members_names_on_another_grid_is_observations():
    members()
    members("product.nc", count=1, axes={"lat": LAT[:2], "lon": LON[:3]})
    assert drafted("prior", "product.nc")["observations"]["file"] == "product.nc"


def test_a_mask_is_found_past_an_axis_of_one_time():
    wet = xarray.DataArray(np.outer(LAT > 0, LON > 140), {"lat": LAT, "lon": LON})
    for number in range(2):
        state = xarray.Dataset({"ssh": wet * (number + 1.0), "tmask": wet.astype("i1")})
        state.expand_dims("time").to_netcdf(f"m{number}.nc")
    assert drafted(".")["variables"] == {"ssh": {"mask": "tmask"}}


def test_the_options_settle_what_a_file_is():
    members()
    table(), table("old.csv")
    xarray.Dataset(coords={"lat": LAT, "lon": LON}).to_netcdf("g.nc")
    settings = drafted(".", "--observations", "obs.csv", "--grid", "g.nc")
    assert (settings["observations"]["file"], settings["ensemble"]["grid"]) == ("obs.csv", "g.nc")


@pytest.mark.parametrize("ghosts", [0, 2])
def test_plain_hdf5_on_a_staggered_grid_with_time_levels(ghosts):
    wet = {"T": np.ones((7, 6, 4), bool), "U": np.ones((7, 6, 4), bool)}
    wet["T"][:2, :3], wet["U"][:3, :3] = False, False
    with h5py.File("grid.h5", "w") as file:
        file["xt"], file["xu"], file["yt"] = 130.0 + 5 * np.arange(7), LON[:7] + 2.5, LAT[:6]
        file["zt"], file["maskT"], file["maskU"] = [-900.0, -400, -150, -40], wet["T"], wet["U"]
    for number in range(3):
        with h5py.File(f"m{number}.h5", "w") as file:
            noise = np.random.default_rng(number).normal(size=(7, 6, 4, 3))
            for name, at in (("core/temp", "T"), ("core/u", "U")):
                file[name] = np.pad(noise * wet[at][..., None], [(ghosts,) * 2] * 2 + [(0, 0)] * 2)
            file["core/tau"] = 1
    table(depth=100, value=0.5)
    settings = drafted(".")
    temp, u = settings["variables"].values()
    assert [(one["lon"], one["mask"]) for one in (temp, u)] == [("xt", "maskT"), ("xu", "maskU")]
    assert temp["index"] == {"time_level": "core/tau"} | dict.fromkeys(
        "xy" if ghosts else "", "2:-2"
    )
    assert settings["observations"]["columns"] == {"zt": "depth"}
    assert all(map(is_marked, ("index", "lon", "mask", "columns")))


def test_land_without_a_mask_and_positive_variables_are_doubted(capsys):
    for number in range(3):
        ice = np.random.default_rng(number).random((len(LAT), len(LON))) * (LON > 140)
        xarray.DataArray(ice, {"lat": LAT, "lon": LON}, name="ice").to_netcdf(f"m{number}.nc")
    assert drafted(".")["variables"] == {"ice": {}}
    told = " ".join(capsys.readouterr().out.split())
    assert "33% of the cells hold 0 in every member" in told and "never negative" in told


@pytest.mark.slow
def test_a_tight_packing_bounds_the_analysis():
    packing = {"dtype": "i2", "scale_factor": 1.2e-4, "add_offset": 15.0, "_FillValue": -32767}
    members(names=["temp"], encoding={"temp": packing})
    table(value=25.0, error_std=0.1)
    assert drafted(".")["variables"]["temp"]["max"] == pytest.approx(15 + 32765 * 1.2e-4)
    assert main(["analyse", "analysis.toml", "--out", "a", "--set", "variables.temp.max=99"]) == 2
    assert main(["analyse", "analysis.toml", "--out", "a"]) == 0


def test_a_field_that_a_member_lacks_is_left_out(capsys):
    members()
    members(count=1, names=["temp"])
    assert drafted(".")["variables"] == {"temp": {}}
    assert "mem1/restart.nc does not have it" in capsys.readouterr().out


def cut_short(path):
    path.write_bytes(path.read_bytes()[:-900])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda: cut_short(Path("prior/mem2/restart.nc")), "mem2/restart.nc: the file is damaged"),
        (lambda: Path("prior/mem2/restart.nc").write_text(""), "mem2/restart.nc is neither"),
        (lambda: shutil.copytree("prior", "posterior"), "could be the 3 files"),
        (lambda: shutil.rmtree("prior"), "no members"),
        (lambda: [shutil.rmtree(f"prior/mem{n}") for n in (2, 3)], "the only member"),
    ],
)
def test_bad_members_are_named_and_nothing_is_written(spoil, message, capsys):
    members(format="NETCDF3_CLASSIC")
    table()
    spoil()
    assert main(["init", "."]) == 2 and not Path("analysis.toml").exists()
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda: Path("prior/mem2/restart.nc").unlink(), "mem2/restart.nc is missing"),
        (lambda: table(field=None), "Add a column named field"),
        (lambda: table(field="chlorophyll"), "none of its quantities"),
    ],
)
def test_a_draft_that_will_not_run_says_why(spoil, message, capsys):
    members()
    table()
    spoil()
    drafted(".", status=2)
    assert message in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "names", "levels", "told"),
    [
        (
            "more/argo_2900313_prof.nc",
            ["thetao", "so"],
            {"depth": ("depth", [5.0, 500, 2000], {"units": "m"})},
            "560 usable; errors 0.002",
        ),
        ("more/ioda_sfc_tv_obs_2018041500.nc4", ["tv"], {}, "read as IODA"),
        (
            "dart/obs_seq.final.ascii.medium",
            ["T", "U"],
            {"lev": ("lev", [1000.0, 500, 100], {"units": "hPa"})},
            "ACARS_U_WIND_COMPONENT observes U",
        ),
    ],
)
def test_real_observation_files(data, file, names, levels, told, capsys):
    members(
        names=names, axes=levels | {"lat": np.arange(-90.0, 91, 15), "lon": 15.0 * np.arange(24)}
    )
    drafted("prior", data / file)
    assert told in " ".join(capsys.readouterr().out.split())


def test_the_correlation_length_of_a_known_field():
    # Noise smoothed over s cells has the correlation exp(-r² / 4s²), which is 1/e at 2s.
    noise = np.random.default_rng(0).normal(size=(30, 60, 60))
    fields = gaussian_filter(noise, (0, 3, 3), mode="wrap").reshape(30, -1)
    positions = 1000.0 * np.indices((60, 60)).reshape(2, -1).T
    assert correlation_length(positions, fields, 1000.0) == pytest.approx(6000, rel=0.1)
