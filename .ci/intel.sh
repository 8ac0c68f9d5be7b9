#!/usr/bin/env bash
# intel.sh DIR: install on Intel MPI in DIR, and test how jobs start and stop there.
# Run it as root on Debian. It starts and stops a SLURM of its own.
set -euo pipefail
cd "$(dirname "$0")/.."
if [[ $(uname -m) != x86_64 ]]; then
    echo "Not tested: Intel MPI exists only for x86-64." >&2
    exit 0
fi

packages=(python3-venv slurm-wlm munge libpmi2-0)
if ! dpkg-query --status "${packages[@]}" >/dev/null 2>&1; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${packages[@]}" >/dev/null
fi
/usr/bin/python3 -m venv "$1"
export PATH=$1/bin:/usr/bin:/bin
HPCDA_SITE_MPI=1 python -m pip install --quiet --no-compile --editable ".[test]" impi-rt

export I_MPI_FABRICS=shm I_MPI_HYDRA_IFACE=lo I_MPI_THREAD_YIELD=2
# In 2021.19.3 the wheel's libfabric does not find its own network providers.
if [[ -d $1/lib/libfabric ]]; then export FI_PROVIDER_PATH=$1/lib/libfabric; fi
python -c 'from mpi4py import MPI; assert MPI.get_vendor()[0] == "Intel MPI"'
.ci/launchers.sh "$1/slurm"
