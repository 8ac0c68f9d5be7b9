#!/usr/bin/env bash
# Install hpcda, run two filters on the same 256 x 256 barotropic data, and report them side by side.
set -euo pipefail
cd "$(dirname "$0")/.."
. jobs/environment.sh

mpirun -n 2 hpcda run barotropic-ewpf --out runs/quickstart --resume
# Without reruns, the hybrid takes no more model steps than the equivalent-weights filter.
mpirun -n 2 hpcda run barotropic-hybrid --set filter.reruns=0 --out runs/quickstart-hybrid --resume
hpcda report runs/quickstart runs/quickstart-hybrid
echo "To use hpcda in this shell: . $venv/bin/activate"
