"""A wind-driven double gyre in a closed square basin, on a PETSc DMDA.

PETSc divides the grid among the ranks that share a member, exchanges the halos, and solves for the
streamfunction by multigrid. hpcda needs only `owned`: the part of the grid that this rank got.
"""

import numpy as np
import petsc4py
from mpi4py import MPI

import hpcda

# Each rank starts PETSc alone, and leaves SIGTERM to hpcda, which then stops with a checkpoint.
petsc4py.init(["basin", "-no_signal_handler"], comm=MPI.COMM_SELF)
from petsc4py import PETSc  # noqa: E402

COARSEST = 9  # points a side
SOLVER = {  # PETSC_OPTIONS overrides these, with the prefix -basin_
    "ksp_type": "cg",
    "ksp_rtol": 1e-10,
    "pc_mg_galerkin": "both",
    # Unlike the default SOR, Jacobi's smoothing does not depend on how the grid is divided.
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_richardson_scale": 0.8,
    "mg_levels_pc_type": "jacobi",
}


class Basin(hpcda.Model):
    """∂q/∂t + J(ψ, q) + β ∂ψ/∂x = −wind · sin 2πy − drag · q + viscosity · ∇²q, with ∇²ψ = q.

    The state is the vorticity q on the unit square, indexed [y, x]. The first and last rows and
    columns are walls, along which the flow slips: ψ = q = 0.
    """

    periodic = False

    def __init__(
        self,
        comm: MPI.Intracomm,
        size: int = 65,
        dt: float = 0.025,
        beta: float = 16.0,
        wind: float = 0.2,
        drag: float = 0.05,
        viscosity: float = 2e-5,
        spin_up: int = 1500,
    ) -> None:
        levels = np.log2(max(size - 1, 1) / (COARSEST - 1)) + 1
        if levels < 2 or levels % 1:
            raise hpcda.InputError(f"model.size must be 17, 33, 65, 129, … and not {size}.")
        self.shape, self.dt, self.spin_up = (size, size), dt, spin_up
        self.beta, self.drag, self.viscosity = beta, drag, viscosity
        self.spacing = 1 / (size - 1)

        self.grid = PETSc.DMDA().create(
            [size, size],
            boundary_type=["ghosted"] * 2,
            stencil_type="box",
            stencil_width=1,
            comm=comm,
        )
        (west, east), (south, north) = self.grid.getRanges()
        self.owned = (slice(south, north), slice(west, east))

        y, x = np.mgrid[self.owned]
        self.sea = (x > 0) & (x < size - 1) & (y > 0) & (y < size - 1)
        self.forcing = -wind * np.sin(2 * np.pi * y * self.spacing)
        self._source, self._result = self.grid.createGlobalVec(), self.grid.createGlobalVec()
        self._padded = self.grid.createLocalVec()
        self.solver = self._multigrid(int(levels))

    def initial(self, draws: np.ndarray) -> np.ndarray:
        """Rest, with a ripple that breaks the symmetry of the two gyres."""
        return 0.1 * draws * self.sea

    def step(self, states: np.ndarray, time: float) -> None:
        """Three stages of Runge and Kutta, each with a solve."""
        for state in states:
            q = start = np.where(self.sea, state, 0.0)
            for fraction in (1 / 3, 1 / 2, 1):
                q = start + fraction * self.dt * self.tendency(q)
            state[...] = q

    def tendency(self, vorticity: np.ndarray) -> np.ndarray:
        """∂q/∂t on my part, with Arakawa's Jacobian, which conserves energy and enstrophy."""
        p, q = self.with_halo(self.streamfunction(vorticity)), self.with_halo(vorticity)
        h = self.spacing
        p_x, p_y, q_x, q_y = along_x(p), along_y(p), along_x(q), along_y(q)
        jacobian = (
            p_x[1:-1] * q_y[:, 1:-1]
            - p_y[:, 1:-1] * q_x[1:-1]
            + along_x(p[1:-1] * q_y - q[1:-1] * p_y)
            + along_y(q[:, 1:-1] * p_x - p[:, 1:-1] * q_x)
        ) / (12 * h**2)
        laplacian = (q[2:, 1:-1] + q[:-2, 1:-1] + q[1:-1, 2:] + q[1:-1, :-2] - 4 * vorticity) / h**2
        friction = self.viscosity * laplacian - self.drag * vorticity
        rate = self.forcing + friction - jacobian - self.beta * p_x[1:-1] / (2 * h)
        return np.where(self.sea, rate, 0.0)

    def streamfunction(self, vorticity: np.ndarray) -> np.ndarray:
        """ψ on my part. Each solve starts from zero, so that no member depends on another."""
        self._source.array[:] = np.where(self.sea, -(self.spacing**2) * vorticity, 0.0).ravel()
        self.solver.solve(self._source, self._result)
        if self.solver.getConvergedReason() < 0:  # on all the member's ranks alike
            return np.full(self.sea.shape, np.nan)
        return np.where(self.sea, self._result.array_r.reshape(self.sea.shape), 0.0)

    def with_halo(self, field: np.ndarray) -> np.ndarray:
        """My part of a field, with one more point on each side."""
        self._source.array[:] = field.ravel()
        self.grid.globalToLocal(self._source, self._padded)
        return self._padded.array_r.reshape(len(field) + 2, -1).copy()

    def _multigrid(self, levels: int) -> PETSc.KSP:
        """Conjugate gradients for −h²∇², with a V-cycle on the DMDA's coarser grids."""
        sea = self.with_halo(self.sea).ravel()
        width = self.sea.shape[1] + 2
        points = np.arange(len(sea), dtype=PETSc.IntType).reshape(-1, width)[1:-1, 1:-1]
        rows = points.reshape(-1, 1)
        columns = rows + np.array([0, -1, 1, -width, width], PETSc.IntType)
        # A wall's row has only its diagonal, and no other row refers to it.
        values = -sea[rows] * sea[columns]
        values[:, 0] = 4
        matrix = self.grid.createMatrix()
        matrix.setValuesLocalRCV(rows, columns, values)
        matrix.assemble()

        options = PETSc.Options("basin_")
        for name, value in SOLVER.items():
            if name not in options:
                options[name] = value
        solver = PETSc.KSP().create(self.grid.comm)
        solver.setOptionsPrefix("basin_")
        solver.setDM(self.grid)
        solver.setDMActive(False)
        solver.setOperators(matrix)
        solver.pc.setType("mg")
        solver.pc.setMGLevels(levels)
        solver.setFromOptions()
        solver.setUp()
        return solver


def along_x(field: np.ndarray) -> np.ndarray:
    """Centred differences, not yet divided by the distance."""
    return field[:, 2:] - field[:, :-2]


def along_y(field: np.ndarray) -> np.ndarray:
    return field[2:] - field[:-2]
