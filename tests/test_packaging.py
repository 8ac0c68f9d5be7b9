import json
import os
import runpy
import shutil
import site
import subprocess
import sys
import venv
from pathlib import Path

import pytest
import yaml

import hpcda

ROOT = Path(__file__).parent.parent


def test_the_conda_environment_agrees_with_setup_py(monkeypatch):
    given = {}
    monkeypatch.delenv("HPCDA_SITE_MPI", raising=False)
    setuptools = type(sys)("setuptools")
    setuptools.setup, setuptools.find_packages = given.update, lambda **_: []
    monkeypatch.setitem(sys.modules, "setuptools", setuptools)
    runpy.run_path(ROOT / "setup.py")
    extras = given["extras_require"]
    wanted = [*given["install_requires"], *extras["petsc"], *extras["test"]]
    listed = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    assert set(listed) == {*wanted, f"python{given['python_requires']}", "pip"}


def test_every_public_name_exists():
    assert all(callable(getattr(hpcda, name)) for name in hpcda.__all__)


def test_the_package_imports_nothing_heavy_until_asked():
    code = "import sys, hpcda.cli.main; print({'numpy', 'mpi4py', 'pydantic'} & set(sys.modules))"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True)
    assert printed == "set()\n"


@pytest.mark.slow
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_it_runs_when_installed_outside_the_checkout(route, tmp_path):
    source, home = tmp_path / "source", tmp_path / "venv"
    shutil.copytree(ROOT / "hpcda", source / "hpcda", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.py", "pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, source)
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}

    def call(*words, cwd=tmp_path):
        subprocess.run(words, cwd=cwd, env=environment, check=True, timeout=400)

    # A new environment that borrows this one's dependencies, but not its hpcda.
    venv.create(home)
    (packages,) = home.glob("lib/python*/site-packages")
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    environment["LD_LIBRARY_PATH"] = f"{sys.prefix}/lib:{environment.get('LD_LIBRARY_PATH', '')}"
    pip = [home / "bin" / "python", "-m", "pip", "--quiet"]
    if route == "wheel":
        call(*pip, "wheel", "--no-deps", source)
        (target,) = tmp_path.glob("hpcda-*.whl")
    else:
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
        for words in (["init", "-q"], ["add", "."], ["commit", "-qm", "test"]):
            call("git", *identity, *words, cwd=source)
        target = f"git+{source.as_uri()}"
    call(*pip, "install", "--no-deps", "--ignore-installed", target)
    shipped = {path.relative_to(source) for path in (source / "hpcda").rglob("*.*")}
    assert not [path for path in shipped if not (packages / path).exists()]
    shutil.rmtree(source)

    call(home / "bin" / "hpcda", "run", "lorenz63-sir", "--set", "cycles=3", "--out", "run")
    call(home / "bin" / "hpcda", "report", "run")
    assert json.loads((tmp_path / "run" / "summary.json").read_text())["cycles"] == 3
    assert (tmp_path / "run" / "report.html").stat().st_size > 10_000
