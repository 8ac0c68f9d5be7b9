"""Each variable is drawn on its own grid."""

import numpy as np
import pytest
import xarray as xr

import hpcda
from hpcda.report import Run, state_maps, styled, write_report
from hpcda.report.charts import chart_of
from tests import states, templates
from tests.report.test_report import HOSTILE, Page


def drawn(tmp_path, template, level=None):
    """The chart and the pixels of the first variable, in the first cycle."""
    with Run(templates.stored(tmp_path / "run", template)) as run:
        chart = chart_of(run, 0, level)
        return chart, chart.pixels(run.state("truth", 0, 0, *chart.points))


def at(chart, pixels, east, north):
    x = chart.across(np.array(east))
    return pixels[np.abs(chart.y - north).argmin(), np.abs(chart.x - x).argmin()]


@pytest.mark.parametrize(
    ("template", "east", "north", "level"),
    [
        (states.Ocean().template[["u"]], "lon_u", "lat", 1),
        (states.Ocean().template[["temp"]].transpose("lon", "lat", "depth"), "lon", "lat", 2),
        (states.Curvilinear().template, "nav_lon", "nav_lat", 0),
        (states.Mesh().template, "lonCell", "latCell", 1),
    ],
)
def test_each_cell_is_drawn_at_its_place_and_land_is_blank(tmp_path, template, east, north, level):
    chart, pixels = drawn(tmp_path, template, level)
    layer = next(iter(template.values())).isel(depth=level)
    values, x, y = (a.values.ravel() for a in xr.broadcast(layer, layer[east], layer[north]))
    x, y = np.degrees([x, y]) if layer[east].units == "radians" else (x, y)
    assert np.isnan(values).any()
    np.testing.assert_array_equal([at(chart, pixels, *p) for p in zip(x, y, strict=True)], values)
    assert f"depth = {float(layer.depth):g} m" in chart.note


def test_a_grid_across_the_date_line_is_in_one_piece_and_goes_no_further(tmp_path):
    chart, pixels = drawn(tmp_path, states.Curvilinear().template)
    assert 160 < chart.x[0] < 165 and 190 < chart.x[-1] < 195
    assert np.isnan(at(chart, pixels, 165.5, 40))
    assert np.isfinite(
        pixels[np.abs(chart.y - 45).argmin(), (chart.x > 178) & (chart.x < 188)]
    ).all()


def test_the_level_is_the_middle_one_unless_land_rises_into_it(tmp_path):
    assert "level = 500 hPa" in drawn(tmp_path, templates.bare())[0].note
    sea = states.Ocean(levels=4).template
    with Run(templates.stored(tmp_path / "sea", sea)) as run, styled():
        assert "depth = 5 m" in chart_of(run, 0).note
        image = state_maps(run, cycle=0, field="u", level=3).axes[0].images[0]
    np.testing.assert_array_equal(image.get_array().filled(np.nan), sea.u[3])


class Named(states.Ocean):
    def __init__(self):
        super().__init__()
        self.template = self.template[["temp", "ssh"]].rename(ssh=HOSTILE)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
def test_a_page_has_each_variables_maps_scores_and_observations(tmp_path):
    experiment = states.ocean("sir") | {"model": {"name": Named}, "smoother": {"lag": 1}}
    experiment["variables"] = {"temp": {"std": 0.5}, HOSTILE: {"std": 0.1}}
    summary = hpcda.run(experiment | {"output": {"observations": True}}, tmp_path / "a").summary
    hpcda.run(states.mesh(), tmp_path / "b")
    page = Page(write_report([tmp_path / "a"]))
    assert "script" not in page.tags
    assert "degC" in page.figures["State: temp"] and "m" in page.figures[f"State: {HOSTILE}"]
    assert {"temp (degC)", f"{HOSTILE} (m)"} <= set(page.figures["Scores by variable"])
    assert any(text.startswith("used (") for text in page.figures["Observing network: temp"])
    assert {"Smoother", "Increments", "Innovations by kind"} <= page.figures.keys()
    assert f"{summary['variables']['temp']['crps']:.3g}" in page.text
    both = Page(write_report([tmp_path / "a", tmp_path / "b"]))
    assert {"a", "b", "ssh (m)"} <= set(both.figures["Scores by variable"])
