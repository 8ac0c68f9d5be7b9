import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from hpcda.numerics.random import Draw, Streams
from hpcda.numerics.random_kernels import box_muller, philox


def plain_philox(counter, key):
    (a, b, c, d), (low, high) = counter, key
    for _ in range(10):
        (p1, p0), (q1, q0) = divmod(a * 0xD2511F53, 2**32), divmod(c * 0xCD9E8D57, 2**32)
        a, b, c, d = q1 ^ b ^ low, q0, p1 ^ d ^ high, p0
        low, high = (low + 0x9E3779B9) % 2**32, (high + 0xBB67AE85) % 2**32
    return a, b, c, d


def test_philox_matches_its_twin_and_the_published_answer():
    assert plain_philox((0, 0, 0, 0), (0, 0)) == (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)
    words = np.random.default_rng(0).integers(2**32, size=(37, 4), dtype=np.uint32)
    first, second = words.view(np.uint64).T.copy()
    philox(first, second, 37, -(2**32) + 5)
    expected = [plain_philox(row, (5, 2**32 - 1)) for row in words.tolist()]
    assert np.array_equal(np.stack([first, second], 1).view(np.uint32), expected)


def test_box_muller_matches_its_twin_out_to_the_last_bit_patterns():
    bits = np.random.default_rng(0).integers(2**64, size=(2, 5000), dtype=np.uint64)
    bits[0, :64] >>= np.arange(64, dtype=np.uint64)
    bits[:, 64], bits[:, 65] = 0, 2**64 - 1
    u, v = ((bits >> np.uint64(12)) + 0.5) / 2**52
    angle = (v - 0.5) * np.pi / 2
    angle = np.where(bits[1] & np.uint64(2), np.pi / 2 - angle, angle)
    point = np.sqrt(-2 * np.log(u)) * np.exp(1j * (angle + np.pi * (bits[1] & np.uint64(1))))
    out = np.empty(10000)
    box_muller(bits[0], bits[1], 5000, out)
    np.testing.assert_allclose(out.view(complex), point, rtol=1e-14)
    assert np.abs(point).max() > 8.5


@given(
    st.integers(0, 2**63 - 1),
    st.lists(st.integers(0, 2**63 - 1), max_size=70),
    st.sampled_from([0, 1, 2, 3, 40, 511, 512, 1301]),
    st.sampled_from(["normal", "uniform"]),
)
def test_a_row_does_not_depend_on_its_batch_or_length(seed, ids, size, law):
    ids = np.array(ids, np.int64)
    batch = getattr(Draw(Streams(seed), "noise", 7, ids), law)(size)
    assert batch.shape == (len(ids), size)
    for row, one in zip(batch, ids, strict=True):
        alone = getattr(Streams(seed), law)("noise", 7, np.array([one]), size + 5)
        assert np.array_equal(row, alone[0, :size])


@pytest.mark.parametrize(("rows", "size"), [(1, 300_000), (300_000, 1), (100_000, 3)])
def test_laws(rows, size):
    draw = Draw(Streams(3), "noise", 0, np.arange(rows))
    normal, uniform = draw.normal(size).ravel(), draw.uniform(size).ravel()
    assert stats.kstest(normal, "norm").pvalue > 1e-4
    assert stats.kstest(uniform, "uniform").pvalue > 1e-4
    assert 0 < uniform.min() < uniform.max() < 1
    assert abs(np.sum(np.abs(normal) > 3) - 810) < 5 * np.sqrt(810)
    for other in (np.roll(normal, 1), np.roll(normal, 2), uniform):
        for power in (1, 2):
            assert abs(np.corrcoef(normal**power, other**power)[0, 1]) < 5 / np.sqrt(normal.size)


def test_every_part_of_the_key_gives_an_independent_stream():
    keys = [(1, "a", 0, 0), (2, "a", 0, 0), (1, "b", 0, 0), (1, "a", 1, 0), (1, "a", 0, 1)]
    keys += [(1 + 2**32, "a", 0, 0), (1, "a", 2**32, 0), (1, "a", 0, 2**32)]
    rows = [Streams(seed).normal(*key, np.array([one]), 10_000)[0] for seed, *key, one in keys]
    assert np.abs(np.corrcoef(rows) - np.eye(len(keys))).max() < 0.05
    first, again, other = (Streams(1).generator("a", step).random() for step in (0, 0, 1))
    assert first == again != other
