"""One self-contained HTML page on a run, or on several side by side.

A figure can also be drawn on its own:

    with Run("runs/barotropic-ewpf") as run, styled():
        state_maps(run).savefig("maps.png", dpi=130)
"""

from hpcda.diagnostics.report.drawing import styled
from hpcda.diagnostics.report.page import write_report
from hpcda.diagnostics.report.runs import Run
from hpcda.diagnostics.report.states import state_maps

__all__ = ["Run", "state_maps", "styled", "write_report"]
