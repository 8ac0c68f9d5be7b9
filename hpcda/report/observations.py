"""What became of the observations, and how far they lay from forecast and analysis."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from hpcda.observations.records import Fate
from hpcda.report import drawing
from hpcda.report.charts import Chart, chart_of, coordinate, is_mapped
from hpcda.report.drawing import BLUE, GREY, INK, ORANGE, Picture
from hpcda.report.runs import Run
from hpcda.report.states import draw_cells, label_axis
from hpcda.types import Array

_BLOCK = 2**20  # rows read at a time
_MOST_MARKS = 5000
_MOST_MAPS = 6
_BINS = np.linspace(-5, 5, 41)
_STAGES = {"forecast": ORANGE, "analysis": BLUE}
_FATES = {
    Fate.USED: ("used", "#9cc3de"),
    Fate.EVALUATED: ("evaluated only", drawing.GREEN),
    Fate.MISSING: ("missing", GREY),
    Fate.FLAGGED: ("flagged", ORANGE),
    Fate.DUPLICATE: ("duplicate", drawing.PINK),
    Fate.OFF_GRID: ("off the grid", drawing.PURPLE),
    Fate.OUTLIER: ("outlier", drawing.RED),
}


class Departures:
    """Sums over all of a run's observations, gathered a block at a time.

    `moments[stage]` holds the count, the sum and the sum of squares of the departures.
    """

    def __init__(self, run: Run) -> None:
        self.run = run
        self.starts = drawing.bin_starts(run.cycles)
        by_time, by_field = (len(self.starts), len(Fate)), (len(run.fields) or 1, len(Fate))
        self.in_time, self.counts = np.zeros(by_time), np.zeros(by_field)
        self.moments = {stage: np.zeros((3, *by_field)) for stage in _STAGES}
        self.scaled_squares = {stage: np.zeros(by_time) for stage in _STAGES}
        self.histogram = np.zeros(len(_BINS) - 1)
        for first in range(0, len(run.file["observation_fate"]), _BLOCK):
            self._add(slice(first, first + _BLOCK))

    def _add(self, rows: slice) -> None:
        names = ("cycle", "fate", "field", "error_std", "forecast_spread")
        cycle, fate, field, error, spread = (self.run.file[f"observation_{n}"][rows] for n in names)
        period = np.searchsorted(self.starts, cycle, "right") - 1

        def tally(total: Array, group: Array, weights: Array | None = None) -> None:
            total += np.bincount(group * len(Fate) + fate, weights, total.size).reshape(total.shape)

        tally(self.in_time, period)
        tally(self.counts, field)
        for stage in _STAGES:
            departure = self.run.file[f"{stage}_departure"][rows]
            known = np.isfinite(departure)
            for power, total in enumerate(self.moments[stage]):
                tally(total, field, np.where(known, departure**power, 0))
            tally(self.scaled_squares[stage], period, np.where(known, (departure / error) ** 2, 0))
            if stage == "forecast":
                scaled = (departure / np.hypot(error, spread))[known]
                self.histogram += np.histogram(np.clip(scaled, _BINS[0], _BINS[-1]), _BINS)[0]

    def table(self) -> list[list[str]]:
        """A header, then a row for each field and fate that occurs."""
        rows = [["Fate", "Count", "Share"]]
        rows[0] += [f"{score} y − {stage}" for stage in _STAGES for score in ("Mean", "RMS")]
        for field, fate in np.argwhere(self.counts):
            name = _FATES[Fate(fate)][0]
            count = self.counts[field, fate]
            row = [f"{self.run.fields[field]}: {name}" if self.run.fields else name]
            row += [f"{count:,.0f}", f"{count / self.counts.sum():.1%}"]
            for stage in _STAGES:
                known, total, squares = self.moments[stage][:, field, fate]
                scores = (total / known, np.sqrt(squares / known)) if known else ()
                row += [f"{score:.4g}".replace("-", "−") for score in scores] or ["–", "–"]
            rows.append(row)
        return rows

    def pictures(self) -> Iterator[Picture]:
        figure, (fates, sizes, histogram) = drawing.panels(1, 3, 3.2)
        self._draw_fates(fates)
        self._draw_sizes(sizes)
        self._draw_histogram(histogram)
        drawing.legend(figure, fates, sizes, histogram)
        yield Picture(
            "Observations",
            "A departure is the observation y minus the ensemble's mean of it. Observations that "
            "were only evaluated are an independent check. On the right, forecast departures are "
            "divided by √(error² + spread²), and the end bars hold all that lie beyond. The table "
            "covers every cycle.",
            figure,
        )
        run, fields = self.run, np.flatnonzero(self.counts.any(axis=1)).tolist()
        if not run.from_template:
            if len(run.shape) > 1 and min(run.shape[-2:]) > 1:
                yield _places(run, None)
            return
        mapped = [f for f in fields if is_mapped(run, f) and len(run.places_of(f)) == 2]
        yield from (_places(run, field) for field in mapped[:_MOST_MAPS])

    def _draw_fates(self, panel: Axes) -> None:
        times = self.run.times[self.starts]
        per_cycle = self.in_time / np.diff(self.starts, append=self.run.cycles)[:, None]
        base = np.zeros(len(times))
        for fate, (name, colour) in _FATES.items():
            if per_cycle[:, fate].any():
                top = base + per_cycle[:, fate]
                if len(times) > 30:
                    panel.fill_between(times, base, top, color=colour, lw=0, step="mid", label=name)
                else:
                    width = 106 / len(times)  # points: half of the panel, shared out
                    panel.vlines(times, base, top, colour, linewidth=min(width, 14))
                    panel.fill_between(times[:0], [], color=colour, label=name)
                    panel.margins(x=0.08)
                base = top
        panel.set_title("Observations per cycle")
        panel.set_ylim(0, 1.08 * base.max())
        panel.yaxis.set_major_locator(ticker.MaxNLocator(5, integer=True))
        drawing.time_axis(panel, self.run, burn_in=False)

    def _draw_sizes(self, panel: Axes) -> None:
        for fate, line in ((Fate.USED, "-"), (Fate.EVALUATED, ":")):
            counts = self.in_time[:, fate]
            for stage, colour in _STAGES.items() if counts.any() else ():
                squares = self.scaled_squares[stage][:, fate] / np.where(counts, counts, np.nan)
                label = f"y − {stage}" + ", evaluated" * (fate == Fate.EVALUATED)
                style = {"color": colour, "linestyle": line, "linewidth": 1.1, "label": label}
                drawing.curve(panel, self.run.times[self.starts], np.sqrt(squares), **style)
        panel.set_title("RMS departure ÷ error")
        drawing.size_axis(panel)
        drawing.time_axis(panel, self.run)

    def _draw_histogram(self, panel: Axes) -> None:
        density = self.histogram / (max(self.histogram.sum(), 1) * np.diff(_BINS))
        panel.stairs(density, _BINS, fill=True, color=ORANGE, alpha=0.75)
        z = np.linspace(_BINS[0], _BINS[-1], 200)
        normal = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        panel.plot(z, normal, color=INK, linewidth=0.9, linestyle="--", label="standard normal")
        panel.set_title("Scaled forecast departures")
        panel.set_xlabel("standard deviations")


def _places(run: Run, field: int | None) -> Picture:
    """The last cycle that has observations of a `field`, or of any, where their place is known."""
    names = ("cycle", "field", "place", "fate")
    cycles, fields, place, fate = (run.file[f"observation_{name}"][-_BLOCK:] for name in names)
    rows = np.flatnonzero((fields == field) | (field is None))
    last = int(cycles[rows[-1] if len(rows) else -1])
    rows = rows[cycles[rows] == last]
    step = max(-(-len(rows) // _MOST_MARKS), 1)
    place, fate, chart = place[rows[::step]], fate[rows[::step]], chart_of(run, field or 0)
    aspect = min(max(chart.aspect, 0.25), 1.3)
    figure, (panel,) = drawing.panels(1, 1, min(9.5 * aspect, 4) + 0.8)
    level = run.state("analysis_mean", last, field or 0, *chart.points)
    present = np.where(np.isfinite(chart.pixels(level)), 1.0, np.nan)
    if np.isnan(present).any():
        draw_cells(panel, chart.x, chart.y, present, {"cmap": ListedColormap(["white"])})
    label_axis(panel.xaxis, chart.x_name)
    label_axis(panel.yaxis, chart.y_name)
    x, y = _on_chart(run, chart, place)
    for kind in (Fate.USED, Fate.EVALUATED, Fate.FLAGGED, Fate.OUTLIER):
        if (mine := fate == kind).any():
            name, colour = _FATES[kind]
            style: dict[str, Any] = {"color": colour, "label": name, "rasterized": len(fate) > 500}
            marker = "o" if kind <= Fate.EVALUATED else "x"
            size = 2 if len(fate) > 1000 else 5
            panel.plot(x[mine], y[mine], marker, markersize=size, **style)
    panel.set_box_aspect(aspect)
    panel.grid()
    drawing.legend(figure, panel)
    title = "Observing network" + ("" if field is None else f": {run.fields[field]}")
    thinning = f" One in {step} is drawn." * (step > 1)
    return Picture(title, f"At {run.moment(last)}.{thinning}", figure)


def _on_chart(run: Run, chart: Chart, place: Array) -> tuple[Array, Array]:
    """x and y of some places. Those on a model's `shape` count its grid points."""
    if run.from_template:
        return chart.across(place[:, 0]), place[:, 1]
    y, x = (
        np.interp(place[:, axis], np.arange(len(values)), coordinate(name, values))
        for axis, (name, values) in zip((-2, -1), list(run.axes.items())[-2:], strict=True)
    )
    return x, y
