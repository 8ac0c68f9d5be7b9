"""Increments, innovations by kind, and fates on a map."""

import json
import tracemalloc

import h5py
import numpy as np
import pytest
import xarray

from hpcda.numerics.grid import Grid
from hpcda.observations.records import Fate
from hpcda.operations.offline.driver import analyse_files
from hpcda.report import Run, fates, styled, write_report
from hpcda.report.charts import _rasterise
from hpcda.report.increments import by_level, increment_pictures
from hpcda.report.innovations import Innovations
from tests import states, templates
from tests.report.test_report import GLOBE, HOSTILE, Page, made_up, observed

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def with_rows(folder, template, **columns):
    """Results for a template, with these observations in the first cycle."""
    templates.stored(folder, template)
    count = len(columns["observation_fate"])
    with h5py.File(folder / "results.nc", "r+") as file:
        for name, values in (observed([0] * count, columns["observation_fate"]) | columns).items():
            file[name] = values
    return folder


@pytest.mark.parametrize("template", [states.Ocean().template[["temp"]], states.Mesh().template])
def test_increments_are_drawn_where_they_are_largest(tmp_path, template):
    change = (0.01 * template.temp * (1 + 9 * (template.depth == template.depth[-1]))).values
    with h5py.File(templates.stored(tmp_path / "run", template) / "results.nc", "r+") as file:
        file["analysis_mean_temp"][1] += change
    deepest = np.moveaxis(change, template.temp.dims.index("depth"), 0)
    with Run(tmp_path / "run") as run, styled():
        sizes = by_level(run, 1, 0, "depth")["increment"]
        panel = next(increment_pictures(run)).figure.axes[0]
    np.testing.assert_allclose(sizes, [np.sqrt(np.nanmean(level**2)) for level in deepest])
    assert panel.get_title("left") == f"temp, depth = {float(template.depth[-1]):g} m"
    pixels, (low, high) = panel.images[0].get_array(), panel.images[0].get_clim()
    assert pixels.mask.any() and low == -high
    np.testing.assert_allclose(pixels.max(), np.nanmax(deepest[-1]))


def test_increments_are_those_of_the_last_cycle_with_observations(tmp_path):
    line = Grid((9,), (True,))
    fields = made_up(tmp_path / "run", line, 3, observations_used=np.array([4.0, 2, 0]))
    made_up(tmp_path / "free", line, 3, observations_used=np.zeros(3))
    with Run(tmp_path / "run") as run, Run(tmp_path / "free") as free, styled():
        drawn = next(increment_pictures(run)).figure.axes[0].lines[-1].get_ydata()
        assert not list(increment_pictures(free))
    np.testing.assert_array_equal(drawn, (fields["analysis_mean"] - fields["forecast_mean"])[1])


def test_kinds_are_tabulated_apart_and_by_variable(tmp_path, monkeypatch):
    monkeypatch.setattr("hpcda.report.runs._BLOCK", 3)
    folder = with_rows(
        tmp_path / "run",
        states.Mesh().template,
        observation_fate=np.int8([0, 0, 6, 0, 7, 1, 0]),
        observation_field=[0, 0, 0, 1, 1, 0, 0],
        observation_error_std=np.full(7, 3.0),
        observation_forecast_spread=np.full(7, 4.0),
        forecast_departure=[1, 7, 100, -2, np.nan, 3, 9],
        analysis_departure=[1, np.nan, 99, -1, np.nan, 2, np.nan],
    )
    with Run(folder) as run:  # as results were before they had kinds
        assert [row[:2] for row in Innovations(run).table()[1:]] == [
            ["temp", "3"],
            ["temp", "–"],
            ["ssh", "1"],
        ]
    with h5py.File(folder / "results.nc", "r+") as file:
        file["observation_kind"] = [0, 0, 0, 0, 0, 0, 1]
        file["observation_kind"].attrs.update(flag_values=[0, 1], flag_meanings="buoy ship")
    with Run(folder) as run, styled():
        innovations = Innovations(run)
        picture = next(innovations.pictures())
    head, *rows = innovations.table()
    assert head[1:5] == ["Used", "Evaluated only", "Outlier", "Undefined"]
    assert rows == [
        ["buoy: temp", "2", "–", "1", "–", "4", "5", "5", "1", "1"],
        ["buoy: temp", "–", "1", "–", "–", "3", "3", "5", "2", "2"],
        ["buoy: ssh", "1", "–", "–", "1", "−2", "2", "5", "−1", "1"],
        ["ship: temp", "1", "–", "–", "–", "9", "9", "5", "–", "–"],
    ]
    counts, edges, _ = picture.figure.axes[0].patches[0].get_data()
    assert edges[:-1][counts > 0].tolist() == [0, 1] and "unknown" in picture.caption


@pytest.mark.parametrize(
    ("template", "given", "drawn"),
    [
        (states.Curvilinear().template, [[175, 45], [-172, 50], [-165, 41]], [175, 188, 195]),
        (templates.plane(), [[1, 1], [5, 2], [8, 3]], [1, 5, 8]),
    ],
)
def test_each_fate_is_marked_at_its_place(tmp_path, monkeypatch, template, given, drawn):
    monkeypatch.setattr("hpcda.report.runs._BLOCK", 2)
    met = np.int8([Fate.USED, Fate.UNDEFINED, Fate.OFF_GRID, Fate.MISSING])
    place = np.pad(np.array(given, float), (0, 1))
    with_rows(tmp_path / "run", template, observation_fate=met, observation_place=place)
    with Run(tmp_path / "run") as run, styled():
        (picture,) = fates.fate_pictures(run)
    panel = picture.figure.axes[0]
    marks = {line.get_color(): line.get_xydata().tolist() for line in panel.lines[::2]}
    assert marks == {
        fates.FATES[fate].colour: [[x, y]]
        for fate, x, (_, y) in zip(met, drawn, given, strict=False)
    }
    assert panel.get_xlim()[1] > drawn[-1] and "1 more have no place" in picture.caption


def test_a_rare_fate_survives_the_thinning_of_a_common_one(tmp_path, monkeypatch):
    monkeypatch.setattr(fates, "_MOST_MARKS", 5)
    made_up(tmp_path / "run", GLOBE, 1, **observed([0] * 21, [0, 6, *[0] * 19]))
    with Run(tmp_path / "run") as run, styled():
        lines = next(fates.fate_pictures(run)).figure.axes[0].lines
    assert [len(line.get_xdata()) for line in lines[::2]] == [5, 1]
    assert fates.FATES.keys() == set(Fate)


@pytest.mark.slow
def test_one_analysis_has_nothing_in_time(tmp_path):
    grid = Grid((3, 4), (False, False), (HOSTILE,))
    made_up(tmp_path / "run", grid, 1, truth=False, **observed([0, 0], [0, 2]))
    (tmp_path / "run" / "summary.json").write_text(json.dumps({"command": "analyse"}))
    page = Page(write_report([tmp_path / "run"]))
    assert list(page.figures) == [
        "Increments",
        f"State: {HOSTILE}",
        "Rank histogram",
        "Innovations by kind",
        "Observing network",
        "Time per phase",
    ]
    assert HOSTILE in page.figures["Increments"] and "script" not in page.tags
    assert HOSTILE in page.figures["Innovations by kind"]


@pytest.mark.slow
def test_levels_are_compared_without_holding_them_all(tmp_path):
    fields = made_up(tmp_path / "run", Grid((16, 512, 512), (False,) * 3), 1, truth=False)
    with Run(tmp_path / "run") as run:
        tracemalloc.start()
        sizes = by_level(run, 0, 0, "z")["increment"]
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    change = (fields["analysis_mean"] - fields["forecast_mean"])[0].astype(float)
    np.testing.assert_allclose(sizes, np.sqrt((change**2).mean(axis=(1, 2))))
    assert peak < fields["analysis_mean"].nbytes / 2


@pytest.mark.slow
def test_an_offline_analysis_maps_observations_on_land_and_below_the_floor(tmp_path):
    axes = {"depth": [5.0, 50], "lat": np.arange(0.0, 20, 2), "lon": np.arange(170.0, 190, 2)}
    for member in range(3):
        temp = xarray.DataArray(np.random.default_rng(member).normal(size=(2, 10, 10)), axes)
        temp.where(temp.lon < 182).to_dataset(name="temp").to_netcdf(tmp_path / f"m{member}.nc")
    (tmp_path / "obs.csv").write_text("lon,lat,depth,value\n173,5,5,1\n-173,7,5,1\n175,9,900,1\n")
    settings = {
        "ensemble": {"files": str(tmp_path / "m*.nc")},
        "variables": {"temp": {}},
        "observations": {"file": str(tmp_path / "obs.csv"), "error_std": 1},
        "filter": {"name": "letkf", "radius": "500 km"},
    }
    analyse_files(settings, tmp_path / "out")
    with Run(tmp_path / "out") as run, styled():
        (picture,) = fates.fate_pictures(run)
    marks = [line for line in picture.figure.axes[0].lines if line.get_marker() == "+"]
    assert sorted(marks[0].get_xydata().tolist()) == [[175, 9], [187, 7]]
    page = write_report([tmp_path / "out"]).read_text()
    assert "Observations used" in page and "None" not in page.partition("<nav>")[0]


def test_an_uneven_mesh_is_drawn_without_specks_and_with_its_island():
    east, north = np.random.default_rng(0).uniform(-1, 1, (2, 1500))
    sea = np.hypot(east, north) > 0.3
    x, y, nearest = _rasterise(east[sea], north[sea], sphere=False)
    from_middle = np.hypot(*np.meshgrid(x, y))
    assert (nearest[from_middle < 0.2] < 0).all()
    assert (nearest[(from_middle > 0.4) & (from_middle < 0.9)] < 0).mean() < 0.002
