"""Some commands must not start MPI: a login node may forbid it, and it may print as it starts."""

import subprocess
import sys

import pytest

STARTED = "import mpi4py; mpi4py.rc.initialize = False; from mpi4py import MPI"


def started_by(program):
    whole = f"{program}; {STARTED}; print(MPI.Is_initialized())"
    done = subprocess.run([sys.executable, "-c", whole], capture_output=True, text=True, check=True)
    return done.stdout.split()[-1] == "True"


def test_naming_the_plugin_for_a_job_script_does_not_start_mpi():
    main = "import sys; sys.argv[0] = 'hpcda'; from hpcda.cli.main import main"
    assert not started_by(f"{main}; main(['doctor', '--srun-plugin'])")


@pytest.mark.parametrize("command", ["check", "init", "scale", "submit"])
def test_a_command_is_imported_before_it_can_forgo_mpi(command):
    assert not started_by(f"import hpcda.cli.{command}")
