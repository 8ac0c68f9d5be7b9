#!/usr/bin/env bash
# Install hpcda, run the 256 x 256 barotropic experiment on two ranks, and write its report.
set -euo pipefail
cd "$(dirname "$0")/.."
. jobs/environment.sh

mpirun -n 2 hpcda run barotropic-ewpf --out runs/quickstart --resume
hpcda report runs/quickstart
echo "To use hpcda in this shell: . $venv/bin/activate"
