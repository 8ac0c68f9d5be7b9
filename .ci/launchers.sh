#!/usr/bin/env bash
# launchers.sh DIR: test the MPI of the Python on PATH under its mpirun and under srun, on a
# two-node SLURM that this starts in DIR and stops. Needs what slurm.sh needs.
set -euo pipefail
cd "$(dirname "$0")/.."

trap '.ci/slurm.sh stop "$1"' EXIT
exports=$(.ci/slurm.sh start "$1" 2)
eval "$exports"
# A plain scancel is kept as the harder case of TERM.
python -m pytest -q tests/operations/test_slurm.py tests/parallel/test_launcher.py \
    -k "(stop_signal and not TERM) or second_command_under_mpirun or pmi_library"
