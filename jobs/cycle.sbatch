#!/bin/bash
# Cycling up to TIME; see chain.sh.
#   sbatch [SBATCH OPTIONS] jobs/cycle.sbatch TIME EXPERIMENT --out DIR [--set KEY=VALUE]...
# Written from jobs/site.toml by jobs/generate.py: change those, not this.
#SBATCH --job-name=hpcda
#SBATCH --ntasks=2
#SBATCH --time=1:00:00
#SBATCH --output=%x-%j.out
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@120
#SBATCH --requeue

# Pass either warning on as USR1, which every launcher forwards to its ranks.
launcher= warned= cancelled=
trap 'warned=yes; kill -USR1 $launcher 2> /dev/null || true' USR1
trap 'cancelled=yes; kill -USR1 $launcher 2> /dev/null || true' TERM

set -e
hpcda=(python3 -m hpcda)

# HPCDA_LAUNCHER=srun or mpirun, in the environment, overrides the site's choice. srun ends the
# job 15 s after any rank does; at once, it could turn the others' exit status 75 into a kill.
case ${HPCDA_LAUNCHER:-srun} in
    srun) launch=(srun --kill-on-bad-exit=0 --wait=15 --mpi="$("${hpcda[@]}" doctor --srun-plugin)") ;;
    mpirun) launch=(mpirun -n "$SLURM_NTASKS") ;;
    *) echo "HPCDA_LAUNCHER must be srun or mpirun." >&2; exit 2 ;;
esac
job=$SLURM_JOB_ID

# The run watches the clock itself, in case SLURM's warning never reaches it.
end=$(SLURM_TIME_FORMAT=%s squeue --noheader --jobs "$job" --format %e) || true
now=$(date +%s)
if [[ $end =~ ^[0-9]+$ ]]; then
    margin=$(((end - now) / 4 < 120 ? (end - now) / 4 : 120))
    export HPCDA_DEADLINE=$((end - margin))
fi

set +e
status=75
for attempt in 1 2 3; do
    [[ -z $warned$cancelled ]] || break
    began=$SECONDS
    "${launch[@]}" "${hpcda[@]}" cycle --until="$1" "${@:2}" &
    launcher=$!
    while kill -0 $launcher 2> /dev/null; do wait $launcher; done  # a trap cuts a wait short
    wait $launcher
    status=$?
    # MPI now and then aborts while it starts: soon, and with a status that hpcda never gives.
    [[ ! $status =~ ^(0|1|2|75)$ ]] && ((SECONDS - began < 60)) || break
    echo "hpcda: launch $attempt of 3 ended early, with status $status." >&2
done

# 75 is "stopped early, with a checkpoint". A warning that comes before the ranks are ready for
# it kills them instead. TERM is a cancellation, or a preemption that SLURM requeues itself.
if [[ -z $cancelled && ($status == 75 || ($status != 0 && -n $warned)) ]]; then
    if ((${SLURM_RESTART_COUNT:-0} < 100)); then
        echo "hpcda: requeuing job $job." >&2
        scontrol requeue "$job"
    else
        echo "hpcda: job $job has been requeued 100 times, which is the limit." >&2
    fi
fi
exit $status
