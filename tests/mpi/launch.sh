#!/usr/bin/env bash
# launch.sh RANKS [pytest's arguments]: run the tests of this folder in one MPI launch.
# Under `-m mpi4py` with -x, a rank that fails aborts the others instead of leaving them waiting.
exec timeout 900 mpirun -n "$1" python -m mpi4py -m pytest -x -q --with-mpi -p no:cacheprovider \
    "$(dirname "$0")" "${@:2}"
