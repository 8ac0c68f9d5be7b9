"""One solve with S for 20,000 scattered stations on 256², as Markdown.

python benchmarks/solvers.py
"""

import time
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import numpy as np

from hpcda.numerics.covariance import Covariance
from hpcda.numerics.grid import Grid
from hpcda.numerics.solvers import SciPyCG, Solver
from hpcda.observations.correlated import ErrorField
from hpcda.observations.errors import Errors
from hpcda.observations.gain import IterativeGain
from hpcda.observations.network import Network

STATIONS = 20_000


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result, and the best of two runs' seconds: the first may compile."""
    seconds = []
    for _ in range(2):
        began = time.process_time()
        result = function(*arguments)
        seconds.append(time.process_time() - began)
    return result, min(seconds)


def main() -> None:
    grid, rng = Grid((256, 256), (True, True)), np.random.default_rng(0)
    network = Network(grid, 256 * rng.random((STATIONS, 2)))
    noise, vector = Covariance(grid, 0.01 * 0.04, "soar", 4), rng.standard_normal((1, STATIONS))
    field, ones = ErrorField(grid, "soar", 2, 0.1, Solver()), np.ones(STATIONS)
    cases = {
        "0.05": Errors(0.05 * ones),
        "0.002": Errors(0.002 * ones),
        "0.05, SOAR of length 2": field.errors(0.05 * ones, network),
    }
    print("| Errors | Route | Set-up, s | Solve, ms | Iterations | Without the preconditioner |")
    print("|---|---|---|---|---|---|")
    for label, errors in cases.items():
        for route in ("scipy", "petsc") if find_spec("petsc4py") else ("scipy",):
            gain, set_up = timed(IterativeGain, noise, network, errors, Solver(route=route))
            _, seconds = timed(gain.solve, vector)
            if route == "scipy":
                matrix = lambda v, gain=gain: gain.apply(v[None])[0]  # noqa: E731
                plain = SciPyCG(STATIONS, matrix, np.copy, Solver(max_iterations=10_000))
                plain.solve(vector[0])
            print(
                f"| {label} | `{route}` | {set_up:.1f} | {1e3 * seconds:.0f} "
                f"| {gain.method.iterations} | {plain.iterations} |"
            )


if __name__ == "__main__":
    main()
