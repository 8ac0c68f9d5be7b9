#!/usr/bin/env bash
# third-party.sh DIR: install Veros, Dinosaur and ANUGA in DIR, and assimilate briefly into each.
set -euo pipefail
cd "$(dirname "$0")/.."

"${PYTHON:-python3}" -m venv "$1"
PATH=$(cd "$1/bin" && pwd):$PATH
python -m pip install --quiet --disable-pip-version-check --no-compile \
    --editable . --requirement examples/requirements.txt

export OMP_NUM_THREADS=1 JAX_PLATFORMS=cpu
python benchmarks/third_party.py --quick --seeds 1 --jobs 2
