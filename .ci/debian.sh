#!/usr/bin/env bash
# debian.sh DIR: install on Debian's Open MPI, parallel HDF5 and PETSc, and test there.
# It starts and stops a SLURM of its own.
set -euo pipefail
cd "$(dirname "$0")/.."

/usr/bin/python3 -m venv --system-site-packages "$1"
export PATH=$1/bin:/usr/bin:/bin
# Debian's extension modules are built for Debian's NumPy, so pip must keep to its major version.
numpy=$(python -c 'import numpy; print("numpy<%d" % (int(numpy.__version__.split(".")[0]) + 1))')
HPCDA_SITE_MPI=1 python -m pip install --quiet --editable ".[test]" "$numpy"

PETSC_DIR=$(find /usr/lib/petscdir -maxdepth 2 -name '*-real' | sort | tail -n 1)
export PETSC_DIR NUMBA_CACHE_DIR=$1/kernels
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 OMPI_MCA_mpi_yield_when_idle=1
export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
export OMPI_MCA_btl=^tcp,openib

python -c 'from mpi4py import MPI; from petsc4py import PETSc; assert MPI.get_vendor()[0] == "Open MPI"'
python -m pytest -q --ignore tests/mpi -m petsc
tests/mpi/launch.sh 3
.ci/launchers.sh "$1/slurm"
