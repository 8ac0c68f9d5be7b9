#!/bin/bash
# A real one-node SLURM on loopback, with its own key, socket and ports, all under DIR.
#   eval "$(.ci/slurm.sh start DIR)"; pytest -m slurm; .ci/slurm.sh stop DIR
# Needs root, and Debian's slurm-wlm, munge and libpmix-dev.
set -euo pipefail
if (($# != 2)) || [[ $1 != start && $1 != stop ]]; then
    echo "usage: $0 start|stop DIR" >&2
    exit 2
fi
mkdir -p "$2"
dir=$(cd "$2" && pwd)
export SLURM_CONF=$dir/slurm.conf PATH=$PATH:/usr/sbin

# The number in a pid file may have passed to another process since it was written.
running() {
    pid=$(cat "$dir/$1.pid" 2> /dev/null) && grep -qsF "$dir" "/proc/$pid/cmdline"
}

stop() {
    if running slurmctld && timeout 10 scancel --partition=debug; then
        for _ in {1..100}; do
            [[ -n $(timeout 5 squeue --noheader) ]] || break
            sleep 0.2
        done
    fi
    for daemon in slurmd slurmctld munged; do
        if running $daemon; then
            kill "$pid"
            for _ in {1..100}; do
                grep -qsF "$dir" "/proc/$pid/cmdline" || break
                sleep 0.1
            done
        fi
        rm -f "$dir/$daemon.pid"
    done
}

start() {
    read -r controller node < <(python3 -c '
import socket
held = [socket.create_server(("127.0.0.1", 0)) for _ in range(2)]
print(*(one.getsockname()[1] for one in held))')
    mkdir -p "$dir/state" "$dir/spool"
    chmod 755 "$dir"
    cat > "$SLURM_CONF" << CONF
ClusterName=hpcda
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort=$controller
SlurmdPort=$node
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
# A requeued job is held until its old credential expires.
AuthInfo=socket=$dir/munge.socket,cred_expire=5
StateSaveLocation=$dir/state
SlurmdSpoolDir=$dir/spool
SlurmctldPidFile=$dir/slurmctld.pid
SlurmdPidFile=$dir/slurmd.pid
SlurmctldLogFile=$dir/slurmctld.log
SlurmdLogFile=$dir/slurmd.log
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0,bf_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
MinJobAge=3600
KillWait=10
MpiDefault=none
# PMIx needs the real host name.
NodeName=$(hostname -s) NodeAddr=127.0.0.1 CPUs=8
PartitionName=debug Nodes=ALL Default=YES State=UP
CONF
    mungekey --create --force --keyfile "$dir/munge.key"
    munged --force --key-file "$dir/munge.key" --socket "$dir/munge.socket" \
        --pid-file "$dir/munged.pid" --log-file "$dir/munged.log" --seed-file "$dir/munged.seed"
    slurmctld -c -f "$SLURM_CONF"
    slurmd -c -f "$SLURM_CONF"
    for _ in {1..150}; do
        [[ $(timeout 5 sinfo --noheader --format %t 2> /dev/null) == idle ]] && return
        sleep 0.2
    done
    echo "SLURM did not come up:"
    tail "$dir"/*.log
    return 1
}

stop >&2
if [[ $1 == start ]]; then
    trap 'stop >&2' EXIT
    start >&2 < /dev/null
    trap - EXIT
    printf 'export SLURM_CONF=%q\nexport HPCDA_TEST_SLURM=1\n' "$SLURM_CONF"
fi
