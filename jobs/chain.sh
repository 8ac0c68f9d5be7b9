#!/bin/bash
# A chain of cycles: one job for each TIME, which starts when the one before has succeeded.
#   jobs/chain.sh EXPERIMENT DIR TIME...
set -euo pipefail
if (($# < 3)); then
    echo "usage: $0 EXPERIMENT DIR TIME..." >&2
    exit 2
fi

job=
for until in "${@:3}"; do
    job=$(sbatch --parsable ${job:+--dependency="afterok:$job" --kill-on-invalid-dep=yes} \
        "$(dirname "$0")/cycle.sbatch" "$until" "$1" --out="$2")
    job=${job%%;*}
    echo "Submitted batch job $job (until $until)"
done
