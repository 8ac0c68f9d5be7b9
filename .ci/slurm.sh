#!/bin/bash
# A real SLURM on loopback, with its own key, socket and ports, all under DIR.
#   eval "$(.ci/slurm.sh start DIR [NODES])"; pytest -m slurm; .ci/slurm.sh stop DIR
# There is one node by default. Several get a host name each, and MPI joins them by TCP on loopback.
# Needs root, and Debian's slurm-wlm, munge and libpmix-dev.
set -euo pipefail
if (($# < 2 || $# > 3)) || [[ $1 != start && $1 != stop ]]; then
    echo "usage: $0 start DIR [NODES] | stop DIR" >&2
    exit 2
fi
mkdir -p "$2"
dir=$(cd "$2" && pwd) nodes=${3:-1}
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
    for daemon in "$dir"/slurmd*.pid slurmctld munged; do
        daemon=$(basename "$daemon" .pid)
        if running "$daemon"; then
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
    read -ra ports < <(python3 -c '
import socket, sys
held = [socket.create_server(("127.0.0.1", 0)) for _ in range(int(sys.argv[1]) + 1)]
print(*(one.getsockname()[1] for one in held))' "$nodes")
    names=("$(hostname -s)")  # PMIx needs a node's name to be its host's
    ((nodes == 1)) || mapfile -t names < <(seq -f node%g "$nodes")
    mkdir -p "$dir/state" "${names[@]/#/$dir/spool-}"
    chmod 755 "$dir"
    cat > "$SLURM_CONF" << CONF
ClusterName=hpcda
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort=${ports[-1]}
SlurmdPort=${ports[0]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
# A requeued job is held until its old credential expires.
AuthInfo=socket=$dir/munge.socket,cred_expire=5
StateSaveLocation=$dir/state
SlurmdSpoolDir=$dir/spool-%n
TmpFS=$dir/spool-%n
SlurmctldPidFile=$dir/slurmctld.pid
SlurmdPidFile=$dir/slurmd-%n.pid
SlurmctldLogFile=$dir/slurmctld.log
SlurmdLogFile=$dir/slurmd-%n.log
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0,bf_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
MinJobAge=3600
MpiDefault=none
$(for n in "${!names[@]}"; do echo "NodeName=${names[n]} NodeAddr=127.0.0.1 Port=${ports[n]} CPUs=8"; done)
PartitionName=debug Nodes=ALL Default=YES State=UP
CONF
    mungekey --create --force --keyfile "$dir/munge.key"
    munged --force --key-file "$dir/munge.key" --socket "$dir/munge.socket" \
        --pid-file "$dir/munged.pid" --log-file "$dir/munged.log" --seed-file "$dir/munged.seed"
    slurmctld -c -f "$SLURM_CONF"
    if ((nodes == 1)); then
        slurmd -c -f "$SLURM_CONF"
    else
        echo "127.0.0.1 localhost ${names[*]}" > "$dir/hosts"
        for name in "${names[@]}"; do
            unshare --uts --mount sh -ec 'hostname "$1"; mount --bind "$2" /etc/hosts
                exec slurmd -c -N "$1" -f "$SLURM_CONF"' - "$name" "$dir/hosts"
        done
    fi
    for ((SECONDS = 0; SECONDS < 30; )); do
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
    printf 'export SLURM_CONF=%q\nexport HPCDA_TEST_SLURM=%d\n' "$SLURM_CONF" "$nodes"
    ((nodes == 1)) || echo export MPIR_CVAR_CH4_NETMOD=ofi FI_PROVIDER=tcp FI_TCP_IFACE=lo \
        I_MPI_FABRICS=shm:ofi I_MPI_HYDRA_IFACE=lo OMPI_MCA_btl=self,vader,tcp \
        OMPI_MCA_btl_tcp_if_include=lo OMPI_MCA_oob_tcp_if_include=lo
fi
