"""Fields whose rows are shared among ranks, beside the same fields on one."""

import numpy as np
import pytest

from hpcda.numerics.grid import Grid
from hpcda.numerics.random import Draw, Streams
from hpcda.numerics.slab_waves import SlabWaves

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize(
    ("shape", "dtype"), [((37, 70), float), ((50, 136), np.float32), ((2, 4), float)]
)
def test_correlated_noise_has_the_same_bits_for_any_split(groups, shape, dtype):
    x, pull = np.random.default_rng(0).normal(size=(2, 2, 2, *shape)).astype(dtype)
    draw, scales = Draw(Streams(1), "noise", 2, np.array([4, 0])), np.array([0.5, 2.0])
    shaping = np.random.default_rng(1).uniform(size=(shape[0], shape[1] // 2 + 1))

    def results(comm):
        waves = SlabWaves(Grid(shape, (True, True)), "soar", 1.5, comm)
        rows = np.s_[:, :, waves.rows.start : waves.rows.stop]
        states, mine = x[rows].copy(), pull[rows].copy()
        waves.perturb(states, scales, draw, None, True, None)
        costs = waves.perturb(states, scales, draw, mine, False, shaping)
        return rows, waves.power(states, -0.5), [*costs, waves.diagonal, waves.invertible]

    _, whole, numbers = results(None)
    for comm in groups:
        rows, part, found = results(comm)
        assert comm.allreduce(part.size) == whole.size
        np.testing.assert_array_equal(part, whole[rows])
        assert found == numbers
