#!/bin/bash
# A run that requeues itself until it is done.
#   sbatch [SBATCH OPTIONS] jobs/long.sbatch EXPERIMENT --out DIR [--set KEY=VALUE]...
# Written from jobs/site.toml by jobs/generate.py: change those, not this.
#SBATCH --job-name=hpcda
#SBATCH --ntasks=2
#SBATCH --time=1:00:00
#SBATCH --output=%x-%j.out
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@120
#SBATCH --requeue

# Some launchers die of a signal, so a warning is passed on in a file that the run watches.
stop=/dev/null warned= cancelled=
ask_to_stop() { echo stop >> "$stop"; }
trap 'warned=yes; ask_to_stop' USR1
trap 'cancelled=yes; ask_to_stop' TERM

# A job that was submitted from within a launch is no part of it.
unset PMI_FD PMI_RANK PMI_SIZE PMIX_RANK PMIX_NAMESPACE "${!PMIX_SERVER_@}" SLURM_PTY_PORT
# sbatch's --export limits what this script inherits. The ranks need all that it sets.
export SLURM_EXPORT_ENV=ALL SRUN_EXPORT_ENV=ALL

set -e
hpcda=(python3 -m hpcda)

# HPCDA_LAUNCHER=srun or mpirun, in the environment, overrides the site's choice. srun ends the
# job 15 s after any rank does; at once, it could turn the others' exit status 75 into a kill.
case ${HPCDA_LAUNCHER:-srun} in
    srun)
        launch=(srun --kill-on-bad-exit=0 --wait=15 --mpi="$("${hpcda[@]}" doctor --srun-plugin)")
        # In SLURM 22.05 and 23.02, srun does not inherit this.
        launch+=(${SLURM_CPUS_PER_TASK:+"--cpus-per-task=$SLURM_CPUS_PER_TASK"}) ;;
    mpirun)
        launch=(mpirun -n "$SLURM_NTASKS")
        # Open MPI's mpirun and daemons would kill the ranks within 2 s of scancel's TERM.
        version=$("${launch[0]}" --version 2>&1) || true
        if [[ $version == *open-mpi* ]] && env --block-signal=TERM true 2> /dev/null; then
            launch=(env --block-signal=TERM "${launch[@]}")
            if [[ $version == *") "[1-4].* && -z ${OMPI_MCA_orte_launch_agent:-} ]]; then
                export OMPI_MCA_orte_launch_agent="env --block-signal=TERM orted"
            fi
        fi ;;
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
for folder in "$PWD" "${TMPDIR:-/tmp}"; do
    : 2> /dev/null > "$folder/.hpcda-stop-$job-$$" && stop=$folder/.hpcda-stop-$job-$$ && break
done
export HPCDA_STOP_FILE=$stop
trap '[[ ! -f $stop ]] || rm "$stop"' EXIT

steps() {
    local step
    for step in $(squeue --noheader --steps --jobs "$job" --format %i); do
        [[ ! $step =~ \.[0-9]+$ ]] || echo "$step"
    done
}
running() { kill -0 -- -$launcher 2> /dev/null || [[ -n $(steps) ]]; }

# Ranks can outlive a launcher that was killed. They get time for a checkpoint, and are then ended.
end_ranks() {
    local limit=$((SECONDS + 120))
    ask_to_stop
    while running; do
        if ((SECONDS > limit)); then
            kill -KILL -- -$launcher 2> /dev/null
            for step in $(steps); do scancel --signal=KILL "$step"; done
            break
        fi
        sleep 2
    done
    : > "$stop"
}

status=75
for attempt in 1 2 3; do
    [[ -z $warned$cancelled ]] || break
    began=$SECONDS
    set -m  # a process group of its own, by which to find what it leaves running
    (
        trap '' USR1 TERM  # scancel signals every process, and Intel's mpirun would die
        exec "${launch[@]}" "${hpcda[@]}" run --resume "$@"
    ) < /dev/null &
    launcher=$!
    set +m
    while kill -0 $launcher 2> /dev/null; do wait $launcher; done  # a trap cuts a wait short
    wait $launcher
    status=$?
    [[ ! -s $stop ]] || warned=yes
    [[ ! $status =~ ^(0|1|2|75)$ ]] || break
    ended=$SECONDS
    end_ranks
    # MPI now and then aborts while it starts: soon, and with a status that hpcda never gives.
    [[ -z $warned$cancelled ]] && ((ended - began < 60)) || break
    echo "hpcda: launch $attempt of 3 ended early, with status $status." >&2
done

# 75 is "stopped early, with a checkpoint". A stop can also end in a kill, as when a node is lost.
# TERM is a cancellation, or a preemption that SLURM requeues itself.
if [[ -z $cancelled && ($status == 75 || ($status != 0 && -n $warned)) ]]; then
    if ((${SLURM_RESTART_COUNT:-0} < 100)); then
        echo "hpcda: requeuing job $job." >&2
        scontrol requeue "$job"
    else
        echo "hpcda: job $job has been requeued 100 times, which is the limit." >&2
    fi
fi
exit $status
