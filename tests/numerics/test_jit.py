import subprocess
import sys

import pytest

from hpcda.numerics.ingredients import digest
from hpcda.numerics.jit import kernel
from tests.launching import environment

FILES = {
    "far": "import numpy as np\nOFFSET, TABLE, SCALE = 1, np.array([10, 20]), 1000\n",
    "callee": """
from far import OFFSET
from hpcda.numerics.jit import kernel

@kernel()
def inner(x):
    return x + OFFSET + 100
""",
    "caller": """
import far
from callee import inner
from far import TABLE
from hpcda.numerics.jit import kernel

@kernel()
def outer(x):
    return inner(x) + TABLE[0] + far.SCALE

print(outer(0), len(outer.stats.cache_hits))
""",
}
EDITS = [
    ("callee", "+ 100", "+ 200", 1211),
    ("far", "= 1,", "= 2,", 1212),
    ("far", "[10,", "[30,", 1232),
    ("far", "1000", "2000", 2232),
]


@pytest.mark.slow
def test_a_change_in_another_file_is_compiled_and_nothing_else_is(tmp_path):
    def value_and_hits():
        command = [sys.executable, "-B", tmp_path / "caller.py"]
        return [int(word) for word in subprocess.check_output(command, text=True).split()]

    for name, text in FILES.items():
        (tmp_path / f"{name}.py").write_text(text)
    assert value_and_hits() == [1111, 0]
    for name, old, new, value in EDITS:
        path = tmp_path / f"{name}.py"
        path.write_text(path.read_text().replace(old, new))
        assert value_and_hits() == [value, 0]
    assert value_and_hits() == [value, 1]


ORDER = """
import sys
import numpy as np
from hpcda.numerics.jit import kernel

@kernel(fastmath=True)
def fast(x):
    total = x.sum()
    for value in x:
        total += (value - 0.1) ** 2
    return total

@kernel()
def plain(x):
    return x.sum() + (x[0] - 0.1) ** 2

rows = np.random.default_rng(0).random((50, 100))
globals()[sys.argv[1]](rows[0])
print([(fast(row), plain(row)) for row in rows])
"""


def test_the_digest_follows_a_kernels_options_and_a_callees_constants():
    def built(factor, **options):
        inner = kernel(**options)(lambda x: factor * x)
        return digest(kernel()(lambda x: inner(x)))

    assert built(2) == built(2)
    assert len({built(2), built(3), built(2.0), built(2, fastmath={"reassoc"})}) == 4


@pytest.mark.slow
def test_a_kernel_does_not_take_the_fastmath_of_one_compiled_before_it(tmp_path):
    (tmp_path / "order.py").write_text(ORDER)
    outputs = {
        subprocess.check_output(
            [sys.executable, tmp_path / "order.py", first],
            env=environment(NUMBA_CACHE_DIR=tmp_path / first),
        )
        for first in ("fast", "plain")
    }
    assert len(outputs) == 1
