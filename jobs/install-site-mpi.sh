#!/bin/bash
# Install hpcda into a new environment, on the MPI library whose mpicc is on PATH.
#   module load gcc openmpi python; jobs/install-site-mpi.sh ENVIRONMENT [VENV OPTIONS]
# Set PYTHON or MPICC to choose others. With --system-site-packages, the site's own mpi4py, h5py
# and petsc4py are used where it has them.
set -euo pipefail
if (($# < 1)); then
    echo "usage: $0 ENVIRONMENT [VENV OPTIONS]" >&2
    exit 2
fi
project=$(cd "$(dirname "$0")/.." && pwd)
python=$1/bin/python

"${PYTHON:-python3}" -m venv "${@:2}" -- "$1"
if "$python" -m pip show --quiet mpich 2> /dev/null; then
    echo "$1 has PyPI's MPICH, which would hide the site's MPI. Use a new folder." >&2
    exit 2
fi
if ! "$python" -c "import mpi4py" 2> /dev/null; then
    if ! MPICC=$(command -v "${MPICC:-mpicc}"); then
        echo "There is no mpicc on PATH. Load the site's MPI module, or set MPICC." >&2
        exit 2
    fi
    # No cache: a wheel in it may have been built on another MPI.
    MPICC=$MPICC "$python" -m pip install --no-cache-dir --no-binary mpi4py mpi4py
fi
# The site's compiled packages were built for its NumPy, so that one must stay.
numpy=$("$python" -c "import numpy; print('numpy==' + numpy.__version__)" 2> /dev/null) || true
HPCDA_SITE_MPI=1 "$python" -m pip install "$project" ${numpy:+"$numpy"}

if ! "$python" -m hpcda doctor; then
    echo "hpcda is installed in $1, but see the problems above." >&2
    exit 1
fi
