"""Stopping and resuming on two NFS clients, each with a cache of its own."""

import shlex
import shutil
import sys

import pytest

from tests import cases
from tests.launching import command, steered

pytestmark = pytest.mark.nfs

MORE = """
[output]
ensemble = true
[checkpoint]
every = 1
"""

#: One launch makes many calls, so that each finds the caches as the one before left them.
JOBS = """
import os, signal
import xarray
from mpi4py import MPI
import hpcda
from cases import science

world = MPI.COMM_WORLD
first, second = (world.Split(0, order) for order in (world.rank, -world.rank))
experiment = "/mnt/scratch/twin.toml"


def check(result, cycles):
    expected = hpcda.run(experiment, comm=MPI.COMM_SELF, overrides={"cycles": cycles})
    assert result.summary["ensemble_digest"] == expected.summary["ensemble_digest"]
    assert result.summary["warnings"] == expected.summary["warnings"]
    xarray.testing.assert_identical(science(result)[list(science(expected))], science(expected))
    world.Barrier()


def stop_at(cycle):
    return lambda done, *_: done == cycle and os.kill(os.getpid(), signal.SIGUSR1)


# Odd and even numbers of checkpoints, with the root now on one client and now on the other.
ends = [(first, 2), (first, 5), (second, 6), (first, 8), (second, 11), (second, 12), (first, 16)]
for comm, cycles in ends:
    check(hpcda.run(experiment, "run", comm, overrides={"cycles": cycles}, resume=True), cycles)
result = hpcda.run(experiment, "run", second, resume=True, progress=stop_at(19))
assert result.summary["status"] == "stopped"
check(hpcda.run(experiment, "run", first, overrides={"cycles": 22}, resume=True), 22)
check(hpcda.run(experiment, "run", second, overrides={"cycles": 3}, overwrite=True), 3)

# The other client still remembers the folder under its old name.
if world.rank == 0:
    os.rename("run", "kept")
check(hpcda.run(experiment, "run", first, overrides={"cycles": 4}), 4)
check(hpcda.run(experiment, "kept", second, overrides={"cycles": 5}, resume=True), 5)

for comm, cycles in ends:
    result = hpcda.cycle(experiment, "cycle", 2 * cycles, comm)
    check(result, cycles)
whole = hpcda.cycle(experiment, f"/mnt/scratch/whole{world.rank}", 32, MPI.COMM_SELF)
assert result.summary["cycling"] == whole.summary["cycling"]
"""

SCRIPT = """
set -e
cp {folder}/steered.py {folder}/twin.toml {folder}/jobs.py {folder}/cases.py .
cp -a {folder}/numba .
on_both() {{ mpirun -n 1 -wdir /mnt/$1 "${{@:3}}" : -n 1 -wdir /mnt/$2 "${{@:3}}"; }}
on_both a b {python} -m mpi4py /mnt/scratch/jobs.py
for order in "b a 7" "a b 10"; do
    read -r root other cycles <<< "$order"
    on_both $root $other {python} -m hpcda run /mnt/scratch/twin.toml --out kept --resume \\
        --set cycles=$cycles
done
{python} -m hpcda run twin.toml --out unbroken --set cycles=10
cat /mnt/export/kept/summary.json unbroken/summary.json | grep ensemble_digest
echo "left over: $(find /mnt/export -name '*.partial' -o -name '.claim*' | wc -l)"
"""


def test_run_and_cycle_resume_to_an_unbroken_runs_bits(on_nfs, tmp_path):
    experiment = steered(tmp_path, 60, MORE)
    for words in (
        ["run"],
        ["cycle", "--until", 4],
    ):  # kernels compile much faster outside the guest
        out, cache = tmp_path / words[0], tmp_path / "numba"
        assert not command(*words, experiment, "--out", out, NUMBA_CACHE_DIR=cache).returncode
    (tmp_path / "jobs.py").write_text(JOBS)
    shutil.copy(cases.__file__, tmp_path)
    words = {"folder": shlex.quote(str(tmp_path)), "python": shlex.quote(sys.executable)}
    (tmp_path / "job.sh").write_text(SCRIPT.format(**words))
    output = on_nfs(tmp_path / "job.sh")
    resumed, unbroken = (line.strip() for line in output.splitlines() if "ensemble_digest" in line)
    assert resumed == unbroken and "left over: 0" in output and "checkpoint" not in output, output
