import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcda.errors import InputError
from hpcda.numerics.grid import Grid
from hpcda.parallel import communicator
from hpcda.parallel.communicator import connect
from hpcda.parallel.ensemble import Ensemble
from hpcda.parallel.layout import Layout

pytestmark = pytest.mark.mpi(min_size=2)


def scattered(states, comm=None):
    layout = Layout.even(comm or connect(), len(states))
    return Ensemble(layout, Grid(states.shape[1:], (True,)), states[layout.ids])


@settings(max_examples=12)
@given(st.integers(1, 17), st.integers(0, 2**32))
def test_resampling_copies_ancestors_and_sends_each_once(size, seed):
    rng = np.random.default_rng(seed)
    states = rng.standard_normal((size, 3))
    ensemble = scattered(states)
    comm = ensemble.comm
    for _ in range(3):
        ancestors = np.sort(rng.choice(size, size, p=rng.dirichlet(np.full(size, 0.3))))
        homes, comm.bytes_sent = ensemble.layout.owners[ancestors], 0
        ensemble.resample(ancestors)
        states = states[ancestors]
        assert np.array_equal(ensemble.states, states[ensemble.ids])
        owners = ensemble.layout.owners
        trips = {
            (a, to)
            for a, home, to in zip(ancestors, homes, owners, strict=True)
            if home == comm.rank != to
        }
        assert comm.bytes_sent == len(trips) * states[0].nbytes


@pytest.mark.parametrize("limit", [communicator.MESSAGE_LIMIT, 40])
def test_transposes_and_statistics_in_whole_and_in_chunked_messages(limit, monkeypatch):
    monkeypatch.setattr(communicator, "MESSAGE_LIMIT", limit)
    rng = np.random.default_rng(3)
    states, logs = rng.standard_normal((11, 9)) * np.logspace(-6, 6, 9), rng.standard_normal(11)
    ancestors = np.array([0, 0, 0, 0, 1, 2, 2, 3, 5, 9, 10])
    ensemble, alone = scattered(states), scattered(states[ancestors], connect().alone())
    ensemble.resample(ancestors)
    states = states[ancestors]
    ensemble.reweight(logs[ensemble.ids])
    alone.reweight(logs)

    exact = np.cov(states.T, aweights=np.exp(logs), bias=True)
    covariance, scale = ensemble.covariance(ensemble.states), np.sqrt(exact.diagonal())
    assert np.abs((covariance - exact) / np.outer(scale, scale)).max() < 1e-7
    assert np.array_equal(covariance, alone.covariance(alone.states))
    assert np.array_equal(ensemble.moments(ensemble.states), alone.moments(alone.states))
    assert ensemble.digest() == alone.digest()

    wanted = np.arange(ensemble.comm.rank, 9, 2)
    assert np.array_equal(ensemble.fetch(ensemble.states, wanted), states[:, wanted])
    with ensemble.transposed(granule=2) as block:
        assert np.array_equal(block.values[:, 0], states[:, block.points])
        block.values = block.values[::-1]
    assert np.array_equal(ensemble.states, states[::-1][ensemble.ids])


def test_the_digest_sees_one_bit_and_a_swap():
    states = np.arange(12.0).reshape(6, 2)
    nudged = states.copy()
    nudged[5, 1] = np.nextafter(nudged[5, 1], 99)
    variants = (states, nudged, states[::-1], states[:, ::-1])
    assert len({scattered(variant.copy()).digest() for variant in variants}) == 4


def test_bad_input_on_one_rank_is_raised_on_all():
    comm = connect()
    with pytest.raises(InputError, match="row 7"), comm.together():
        if comm.rank == comm.size - 1:
            raise InputError("row 7")
