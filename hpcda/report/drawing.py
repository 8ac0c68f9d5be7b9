"""The look that all figures share."""

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcda.report.runs import Run
from hpcda.types import Array

WIDTH = 10.5  # inches
MOST_POINTS = 150  # on one curve
INK, GREY = "#1c2530", "#8793a1"
# Okabe and Ito's colours, which people with colour blindness can tell apart, and then two more.
BLUE, RED, GREEN, ORANGE, PINK, SKY, YELLOW, PURPLE, BROWN = COLOURS = (
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#e69f00",
    "#cc79a7",
    "#56b4e9",
    "#e3d43b",
    "#5b4a9e",
    "#8c6239",
)
BAND: dict[str, Any] = {"color": BLUE, "alpha": 0.22, "label": "mean ± 2 spreads"}
TRUTH: dict[str, Any] = {"color": INK, "linewidth": 0.9, "linestyle": "--", "label": "truth"}
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a name may hold a $
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    "svg.fonttype": "none",
    "svg.hashsalt": "hpcda",
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    "axes.xmargin": 0.01,
    "grid.color": "#e6eaee",
    "xtick.color": GREY,
    "ytick.color": GREY,
    "lines.linewidth": 1.3,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    **dict.fromkeys(["text.color", "axes.labelcolor", "xtick.labelcolor", "ytick.labelcolor"], INK),
}


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    figure: Figure | None

    @property
    def source(self) -> str:
        """The figure as a data address, so that the page needs no other file."""
        if self.figure is None:
            return ""
        buffer = io.BytesIO()
        self.figure.savefig(buffer, format="svg", dpi=130, metadata={"Date": None, "Creator": None})
        return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


@contextmanager
def styled() -> Iterator[None]:
    """Draw and save inside this. The user's own Matplotlib settings are set aside meanwhile."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_STYLE)
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently")  # the browser sets the text
        yield


def panels(rows: int, columns: int, height: float, **shared: Any) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(WIDTH, height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **shared).flat)


def shortened(name: str, length: int = 32) -> str:
    return name if len(name) <= length else f"…{name[1 - length :]}"


def with_units(label: str, units: str) -> str:
    return f"{label} ({units})" if units else label


def rounded(value: float) -> str:
    """Three figures, or all those before the point."""
    return (f"{value:,.0f}" if 999 < abs(value) < 1e7 else f"{value:.3g}").replace("-", "−")


def bin_starts(count: int) -> Array:
    return np.arange(0, count, -(-count // MOST_POINTS))


def binned(values: Array) -> Array:
    """Means over neighbouring cycles, NaN where a whole bin has no number."""
    starts, known = bin_starts(len(values)), np.isfinite(values)
    counts = np.add.reduceat(known.astype(float), starts)
    return np.add.reduceat(np.where(known, values, 0), starts) / np.where(counts, counts, np.nan)


def binning_note(*runs: Run) -> str:
    per_bin = -(-max(run.cycles for run in runs) // MOST_POINTS)
    return f" A point is the mean of up to {per_bin:,} cycles." if per_bin > 1 else ""


def curve(axes: Axes, times: Array, values: Array, **style: Any) -> None:
    """A series in time. It is averaged down if long, and bridges cycles that have no number."""
    times, values = times[bin_starts(len(times))], binned(values)
    known = np.isfinite(values)
    style.setdefault("marker", "o" if known.sum() <= 30 else None)
    axes.plot(times[known], values[known], markersize=3.5, **style)


def time_axis(axes: Axes, run: Run, burn_in: bool = True, label: bool = True) -> None:
    axes.grid(axis="y")
    if run.dated:
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set_major_locator(locator)
        corner = ["", "%Y", "%b %Y", *["%d %b %Y, UTC"] * 2, "%d %b %Y %H:%M UTC"]
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, offset_formats=corner))
    if run.cycles == 1:
        axes.set_xticks(run.times, [run.moment(0).removeprefix("time ")])
    if label and not run.dated:
        axes.set_xlabel("model time")
    if burn_in and run.burn_in:
        axes.axvspan(run.times[0], run.times[run.burn_in], color="#eff2f5", zorder=0, linewidth=0)


def size_axis(axes: Axes) -> None:
    """A scale for sizes: from zero, or logarithmic if a few large ones would hide the rest."""
    values = np.concatenate([[], *(np.asarray(line.get_ydata(), float) for line in axes.lines)])
    if values.size and values.min() > 0 and values.max() > 8 * np.median(values):
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axes.yaxis.set_minor_formatter(ticker.NullFormatter())
        if values.max() < 100 * values.min():
            axes.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    else:
        axes.set_ylim(0, 1.08 * values.max(initial=0) or 1)


def legend(figure: Figure, *axes: Axes) -> None:
    """One key below the figure. A leading space keeps a name such as _a from being dropped."""
    entries: dict[str, Any] = {}
    for panel in axes:
        handles, labels = panel.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if entries:
        columns = min(len(entries), max(120 // (max(map(len, entries)) + 7), 1))
        figure.legend(entries.values(), list(entries), loc="outside lower center", ncols=columns)
