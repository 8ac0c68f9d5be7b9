"""Runs a reproduction by name, and writes what comes of it."""

import json
import textwrap
from importlib import import_module
from pathlib import Path
from typing import Any

from hpcda.files.writing import replacing, write_atomically
from hpcda.parallel.failure import guard
from hpcda.process import one_thread
from hpcda.studies.papers import REPRODUCTIONS
from hpcda.studies.papers.bench import Bench, Outcome
from hpcda.studies.sweep import quiet
from hpcda.studies.tables import as_text, write_csv


def reproduce(name: str, bench: Bench) -> Outcome:
    """Collective. The runs' warnings are held back: many of them are meant to collapse."""
    module, _, function = REPRODUCTIONS[name].maker.partition(":")
    with guard(bench.comm), one_thread(), quiet():
        return getattr(import_module(f"hpcda.studies.papers.{module}"), function)(bench)


def describe(name: str, outcome: Outcome, bench: Bench) -> str:
    size = " This is the quick size: its numbers are rough." * bench.quick
    parts = [f"# {name}\n\n{REPRODUCTIONS[name].title}.{size}"]
    for caption, rows in outcome.tables.values():
        shown = [{key: _shown(value) for key, value in row.items()} for row in rows]
        parts += [caption, as_text(shown)]
    claims = [
        {"Claim": text, "Ours": ours, "Holds": "yes" if holds else "NO"}
        for text, ours, holds in outcome.claims
    ]
    parts += [as_text(claims), textwrap.fill(outcome.reading, 100)]
    return "\n\n".join(filter(None, parts)) + "\n"


def save(name: str, outcome: Outcome, bench: Bench, folder: Path) -> None:
    """NAME.md and NAME.json, and NAME-PART.csv or .png for each table or figure."""
    from matplotlib.figure import Figure

    from hpcda.report.drawing import styled

    content = {
        "quick": bench.quick,
        "seed": bench.seed,
        "claims": [claim._asdict() for claim in outcome.claims],
        "reading": outcome.reading,
        "tables": {part: table._asdict() for part, table in outcome.tables.items()},
    }
    text = json.dumps(content, indent=2, default=lambda number: number.item())
    write_atomically(folder / f"{name}.json", f"{text}\n".encode())
    write_atomically(folder / f"{name}.md", describe(name, outcome, bench).encode())
    for part, table in outcome.tables.items():
        write_csv(folder / f"{_stem(name, part)}.csv", table.rows)
    for part, draw in outcome.figures.items():
        figure = Figure(figsize=(8, 4.8), layout="constrained")
        draw(figure)
        with replacing(folder / f"{_stem(name, part)}.png") as aside:
            figure.savefig(aside, format="png", dpi=110)
    for part, make in outcome.pictures.items():
        with styled(), replacing(folder / f"{_stem(name, part)}.png") as aside:
            made = make()
            assert made is not None  # only the report shows captions without a figure
            made.savefig(aside, format="png", dpi=110)


def _stem(name: str, part: str) -> str:
    return name if name.endswith(part) else f"{name}-{part}"


def _shown(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.3g}" if abs(value) < 1000 else f"{value:.0f}"
    return "" if value is None else str(value)
