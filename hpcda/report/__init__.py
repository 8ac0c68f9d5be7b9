"""One self-contained HTML page on a run, or on several side by side.

A figure can also be drawn on its own:

    with Run("runs/barotropic-ewpf") as run, styled():
        state_maps(run).savefig("maps.png", dpi=130)
"""

from hpcda.report.drawing import styled
from hpcda.report.page import write_report
from hpcda.report.runs import Run
from hpcda.report.states import state_maps

__all__ = ["Run", "state_maps", "styled", "write_report"]
