"""The state itself: as maps, as space–time plots, or as one series for each variable."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcda.observations.records import Fate
from hpcda.report import drawing
from hpcda.report.charts import Chart, chart_of, coordinate, is_mapped, thinned
from hpcda.report.drawing import BLUE, GREEN, RED, Picture
from hpcda.report.runs import Run, printable
from hpcda.types import Array

MOST_FIELDS = 12
MOST_TRACES = 8
LAST_CYCLES = 150  # thinning a chaotic series in time would show only noise
_MOST_MARKS = 200_000
_BLANK = "#d4d4d4"  # white would pass for a value near zero
_HEMISPHERES = {"lon": "EW", "longitude": "EW", "lat": "NS", "latitude": "NS"}


def state_pictures(run: Run) -> Iterator[Picture]:
    few = math.prod(run.shape) == 1 or (run.size <= 4 and len(run.shape) == 1)
    if few and not run.from_template:
        yield _traces(run, [divmod(n, math.prod(run.shape)) for n in range(run.size)])
        return
    more = f" The first {MOST_FIELDS} variables are drawn." * (len(run.fields) > MOST_FIELDS)
    for field, name in enumerate(run.fields[:MOST_FIELDS] or [""]):
        title = f"State: {name}" if name else "State"
        if is_mapped(run, field):
            chart = chart_of(run, field)
            caption = f"{_last(run)}.{chart.note}{more}"
            yield Picture(title, caption, _maps(run, -1, field, chart))
        elif axes := run.axes_of(field):
            caption = f"{_last(run)}."
            if run.cycles > 1:
                caption = f"Above: {_window_note(run)}. Below: the last, at {run.moment(-1)}."
            if (step := thinned(len(*axes.values())).step) > 1:
                caption += f" One point in {step} is drawn along the longest axis."
            yield Picture(title, caption + more, _space_time(run, field))
        else:
            yield Picture(title, f"Over {_window_note(run)}.", _traces(run, [(field, 0)]).figure)


def state_maps(run: Run, cycle: int = -1, field: int | str = 0, level: int | None = None) -> Figure:
    """Truth, mean, error and spread at one cycle, of a variable with two or more axes or on a mesh.

    `field` is its number or its name, and `level` an index along the axis that is not drawn.
    """
    field = run.fields.index(field) if isinstance(field, str) else field
    return _maps(run, cycle, field, chart_of(run, field, level))


def _maps(run: Run, cycle: int, field: int, chart: Chart) -> Figure:
    wide, aspect = 1.8 * chart.aspect < 1, min(max(chart.aspect, 0.33), 1.3)
    height = 2 * (3.9 * aspect + 0.55) if wide else 2.25 * aspect + 1.2
    figure, axes = drawing.panels(*((2, 2) if wide else (1, 4)), height, sharex=True, sharey=True)
    four = _four(run, cycle, field, chart.points)
    for panel, (title, values, colours) in zip(axes, four, strict=True):
        image = draw_cells(panel, chart.x, chart.y, chart.pixels(values), colours)
        panel.set_title(title)
        panel.set_box_aspect(aspect)
        label_axis(panel.xaxis, chart.x_name, 7 if wide else 4)
        label_axis(panel.yaxis, chart.y_name)
        panel.label_outer()
        colour_bar(figure, image, panel, run.units_of(field), below=not wide)
    return figure


def label_axis(axis: Any, name: str, ticks: int = 7) -> None:
    if name not in _HEMISPHERES:
        axis.set_label_text(printable(name))
        return

    def degrees(value: float, _: object) -> str:
        value = 180 - (180 - value) % 360
        return f"{abs(value):.6g}°{_HEMISPHERES[name][int(value < 0)] if value % 180 else ''}"

    axis.set_major_locator(ticker.MaxNLocator(ticks, steps=[1, 1.5, 2, 3, 6, 10]))
    axis.set_major_formatter(ticker.FuncFormatter(degrees))


def _last(run: Run) -> str:
    return "The analysis" if run.offline else f"The last analysis, at {run.moment(-1)}"


def _window(run: Run) -> slice:
    return slice(max(run.cycles - LAST_CYCLES, 0), run.cycles)


def _window_note(run: Run) -> str:
    if run.cycles > LAST_CYCLES:
        return f"the last {LAST_CYCLES} of {run.cycles:,} analyses"
    return "every analysis"


def _four(
    run: Run, cycles: int | slice, field: int, points: tuple[int | slice, ...]
) -> list[tuple[str, Array, dict[str, Any]]]:
    """Each panel's title, values and colours. Without a truth, the forecast takes its place."""
    twin = run.has("truth")
    names = ("truth" if twin else "forecast_mean", "analysis_mean", "analysis_spread")
    reference, mean, spread = (run.state(name, cycles, field, *points) for name in names)
    low, high = _limits(np.stack([reference, mean]))
    shared = {"cmap": "viridis", "vmin": low, "vmax": high}
    if min(-low, high) > 0.35 * max(-low, high):
        shared = {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    reach = _limits(np.abs(mean - reference))[1]
    return [
        ("Truth" if twin else "Forecast mean", reference, shared),
        ("Analysis mean", mean, shared),
        (
            "Error: mean − truth" if twin else "Increment: analysis − forecast",
            mean - reference,
            {"cmap": "PuOr_r" if twin else "RdBu_r", "vmin": -reach, "vmax": reach},
        ),
        ("Analysis spread", spread, {"cmap": "YlGnBu", "vmin": 0, "vmax": _limits(spread)[1]}),
    ]


def _limits(values: Array) -> tuple[float, float]:
    """A range of colours that a few extreme points do not set."""
    known = values[np.isfinite(values)]
    low, high = np.percentile(known, [0.2, 99.8]) if known.size else (0.0, 0.0)
    return float(low), float(high if high > low else low + (abs(low) or 1))


def draw_cells(panel: Axes, x: Array, y: Array, values: Array, colours: dict[str, Any]) -> Any:
    """Cells centred on `x` and `y`, which may be uneven or descend. Absent ones are blank."""
    panel.set_facecolor(_BLANK)
    across, up = np.argsort(x), np.argsort(y)
    panel.spines[:].set_visible(False)
    return panel.pcolorfast(_edges(x[across]), _edges(y[up]), values[up][:, across], **colours)


def _edges(centres: Array) -> Array:
    halves = np.diff(centres) / 2 if len(centres) > 1 else np.full(1, 0.5)
    inner = centres[:-1] + halves
    return np.concatenate([[centres[0] - halves[0]], inner, [centres[-1] + halves[-1]]])


def colour_bar(figure: Any, image: Any, panel: Axes, units: str, below: bool) -> None:
    place = {"ax": panel, "location": "bottom", "pad": 0.02, "aspect": 22, "shrink": 0.9}
    if not below:  # an inset is as tall as the map, whatever room is left round it
        place = {"cax": panel.inset_axes((1.025, 0, 0.035, 1))}
    bar = figure.colorbar(image, ticks=ticker.MaxNLocator(4), label=units, **place)
    bar.ax.spines[:].set_visible(False)


def _space_time(run: Run, field: int) -> Figure:
    ((name, x),) = run.axes_of(field).items()
    points, window = thinned(len(x)), _window(run)
    x = coordinate(name, x)[points]
    figure = Figure(figsize=(drawing.WIDTH, 6.6 if run.cycles > 1 else 2.8), layout="constrained")
    bottom: Any = figure
    if run.cycles > 1:
        top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=(4.2, 2.4)).flat
        times = dates.date2num(run.times[window]) if run.dated else run.times[window]
        axes = top.subplots(2, 2, sharex=True, sharey=True).flat
        four = _four(run, window, field, (points,))
        for panel, (title, values, colours) in zip(axes, four, strict=True):
            image = draw_cells(panel, times, x, values.T, colours)
            panel.set_title(title)
            drawing.time_axis(panel, run, burn_in=False)
            panel.grid(visible=False)
            label_axis(panel.yaxis, name)
            panel.label_outer()
            colour_bar(top, image, panel, run.units_of(field), below=False)
    profile = bottom.subplots()
    _band(profile, run, x, (-1, field, points))
    label_axis(profile.xaxis, name)
    profile.set_ylabel(run.units_of(field))
    profile.grid(axis="y")
    drawing.legend(bottom, profile)
    return figure


def _band(panel: Axes, run: Run, along: Array, key: tuple[Any, ...]) -> None:
    mean, spread = run.state("analysis_mean", *key), run.state("analysis_spread", *key)
    single = len(along) == 1
    line: dict[str, Any] = {"marker": "_" if single else None, "markersize": 18}
    panel.fill_between(
        along, mean - 2 * spread, mean + 2 * spread, linewidth=10 * single, **drawing.BAND
    )
    panel.plot(along, mean, color=BLUE, label="analysis mean", **line)
    if run.has("smoothed_mean") and np.isfinite(smoothed := run.state("smoothed_mean", *key)).any():
        panel.plot(along, smoothed, color=GREEN, label="smoother", **line)
    if run.has("truth"):
        truth = run.state("truth", *key)
        panel.plot(along, truth, **drawing.TRUTH, **line)


def _traces(run: Run, cells: list[tuple[int, int]]) -> Picture:
    """A series for each of the `cells`: a field, and a point in it."""
    window, count = _window(run), min(len(cells), MOST_TRACES)
    figure, axes = drawing.panels(
        count, 1, 1.45 * count + (1.9 if count == 1 else 0.8), sharex=True
    )
    marks = _observed(run, window)
    for (field, point), panel in zip(cells, axes, strict=False):
        shape = tuple(map(len, run.axes_of(field).values()))
        _band(panel, run, run.times[window], (window, field, *np.unravel_index(point, shape)))
        if marks:
            mine = (marks["field"] == field) & ((marks["point"] == point) | (not shape))
            dots: dict[str, Any] = {
                "color": RED,
                "markersize": 2.5,
                "zorder": 1.5,
                "label": "observations",
            }
            panel.plot(marks["time"][mine], marks["value"][mine], "o", **dots)
        name = drawing.shortened(run.fields[field], 16) if run.fields else "x"
        name += f"[{point}]" * (math.prod(shape) > 1)
        panel.set_ylabel(drawing.with_units(name, run.units_of(field)))
        drawing.time_axis(panel, run, burn_in=False, label=panel is axes[-1])
    drawing.legend(figure, *axes)
    which = "Each variable" if count == len(cells) else f"The first {count} variables"
    return Picture("State", f"{which}, over {_window_note(run)}.", figure)


def _observed(run: Run, window: slice) -> dict[str, Array]:
    """The window's accepted observations, if they measure the variables themselves."""
    operator = run.experiment["observations"].get("operator", "identity")
    if "observation_value" not in run or operator != "identity":
        return {}
    names = ("cycle", "fate", "field", "place", "value")
    cycle, fate, field, place, value = (run.file[f"observation_{n}"][-_MOST_MARKS:] for n in names)
    shown = (cycle >= window.start) & (fate <= Fate.EVALUATED)
    columns = {"time": run.times[cycle], "field": field, "point": place[:, -1], "value": value}
    return {name: column[shown] for name, column in columns.items()}
