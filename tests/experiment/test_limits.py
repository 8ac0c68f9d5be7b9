"""The memory that a node allows, under each way of limiting it."""

import os

import pytest

from hpcda.experiment import limits

MEGABYTE = 2**20


@pytest.fixture(autouse=True)
def unlimited(monkeypatch, tmp_path):
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(limits, "_GROUPS", tmp_path)


@pytest.mark.parametrize(
    ("variables", "megabytes"),
    [
        ({"MEM_PER_NODE": 300}, 300),
        ({"MEM_PER_CPU": 100, "CPUS_ON_NODE": 4}, 400),
        ({"MEM_PER_GPU": 250, "GPUS_ON_NODE": 2, "CPUS_ON_NODE": 8}, 500),
        ({"MEM_PER_NODE": 0, "CPUS_ON_NODE": 4}, None),
    ],
)
def test_what_was_asked_of_slurm_is_the_limit(monkeypatch, variables, megabytes):
    whole = limits.available()
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert limits.available() == (megabytes * MEGABYTE if megabytes else whole)


@pytest.mark.parametrize(
    ("membership", "limit", "none"),
    [
        ("0::/job/step\n", "{}/memory.max", "max"),
        ("5:cpu,cpuacct:/x\n4:memory:/job/step\n0::/\n", "memory/{}/memory.limit_in_bytes", 2**63),
    ],
)
def test_the_limit_of_a_control_group_above_this_one_holds(tmp_path, membership, limit, none):
    (tmp_path / "cgroup").write_text(membership)
    for group, value in {"job/step": none, "job": 200 * MEGABYTE, "x": MEGABYTE}.items():
        path = tmp_path / limit.format(group)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{value}\n")
    assert limits.available() == 200 * MEGABYTE
