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
    words = np.random.default_rng(0).integers(-(2**31), 2**31, (2, 5000), np.int32)
    words[0, :32] = (2**31 - 1) >> np.arange(32)
    words[:, 32], words[:, 33] = 0, -1
    u = ((words[0] & (2**31 - 1)) * 128.0 + (words[1] & 127) + 0.5) / 2**38
    angle = ((words[1] >> 9) + 0.5) / 2**23 * np.pi / 2
    angle = np.where(words[1] & 256, np.pi / 2 - angle, angle) + np.pi * (words[1] & 128) / 128
    points = np.empty(5000, complex)
    box_muller(words[0], words[1], 5000, np.empty((3, 5000), np.float32), points.view(float))
    np.testing.assert_allclose(np.abs(points) ** 2, -2 * np.log(u), rtol=6e-7, atol=3e-7)
    np.testing.assert_allclose(points / np.abs(points), np.exp(1j * angle), atol=2e-7)
    assert np.abs(points).max() > 7.3


@given(
    st.integers(0, 2**63 - 1),
    st.lists(st.tuples(st.integers(0, 2**62), st.integers(1, 40)), max_size=12),
    st.sampled_from([0, 1, 2, 3, 40, 1023, 1024, 1301]),
    st.sampled_from(["normal", "uniform"]),
)
def test_a_row_does_not_depend_on_its_batch(seed, runs, size, law):
    ids = np.array([first + n for first, length in runs for n in range(length)], np.int64)
    batch = getattr(Draw(Streams(seed), "noise", 7, ids), law)(size)
    assert batch.shape == (len(ids), size)
    method = getattr(Streams(seed), law)
    assert np.array_equal(method("noise", 7, ids[::-1], size), batch[::-1])
    for row, one in zip(batch[::7], ids[::7], strict=True):
        assert np.array_equal(row, method("noise", 7, np.array([one]), size)[0])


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


@given(st.lists(st.integers(0, 2000), max_size=40), st.sampled_from(["normal", "uniform"]))
def test_some_columns_can_be_drawn_alone(columns, law):
    draw = getattr(Draw(Streams(3), "noise", 7, np.array([0, 1, 5])), law)
    at = np.array([*columns, *range(700, 1900)])
    np.testing.assert_array_equal(draw(2001, at), draw(2001)[:, at])
