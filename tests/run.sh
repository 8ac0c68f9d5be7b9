#!/usr/bin/env bash
# Install hpcda and test it: first in single processes, then in one launch of five MPI ranks.
# .ci/run adds the tests marked slow, slurm and petsc, and tests/cluster.
set -euo pipefail
cd "$(dirname "$0")/.."
extras="[test]"
. jobs/environment.sh
export OMP_NUM_THREADS=1

python -m pytest -q -n auto --maxprocesses 4 --dist worksteal --ignore tests/mpi \
    --ignore tests/cluster -m "not slow and not slurm and not petsc"
tests/mpi/launch.sh 5 -m "not slow and not petsc"
