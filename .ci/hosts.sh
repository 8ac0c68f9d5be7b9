#!/usr/bin/env bash
# Three hosts on one machine, for MPI over TCP. Needs root, iproute2, and MPICH's mpirun on PATH.
#   hosts.sh up | down          make or remove them; `down` also ends what runs in them
#   hosts.sh mpirun N WORDS...  start N ranks, dealt round the hosts
#   hosts.sh cut 2 | mend 2     silently drop or restore a host's link
#   hosts.sh pids               list the processes on all of them
# HPCDA_TEST_HOSTS begins their names. Each has its own network, host name, IPC and /dev/shm, and
# no route outward. They share the disk.
set -euo pipefail
self=$(realpath "$0") name=${HPCDA_TEST_HOSTS:?}
table=/run/$name-hosts
while [[ $1 == -* ]]; do shift; done  # mpirun calls this script as it would call ssh

case $1 in
up)
    ip netns add "$name-switch"
    ip -n "$name-switch" link add bridge0 up type bridge
    echo "127.0.0.1 localhost" > "$table"
    for n in 1 2 3; do
        ip netns add "$name$n"
        ip -n "$name-switch" link add port$n type veth peer name eth0 netns "$name$n"
        ip -n "$name-switch" link set port$n master bridge0 up
        ip -n "$name$n" addr add 10.231.7.$n/24 dev eth0
        ip -n "$name$n" link set eth0 up
        ip -n "$name$n" link set lo up
        echo "10.231.7.$n $name$n" >> "$table"
    done ;;
down)
    for n in 1 2 3 -switch; do
        [[ -e /run/netns/$name$n ]] || continue
        ip netns pids "$name$n" | xargs -r kill -KILL || true
        ip netns del "$name$n"
    done
    rm -f "$table" ;;
pids) for n in 1 2 3; do ip netns pids "$name$n"; done ;;
cut) ip -n "$name-switch" link set "port$2" nomaster ;;
mend) ip -n "$name-switch" link set "port$2" master bridge0 ;;
mpirun)
    export MPIR_CVAR_CH4_NETMOD=ofi FI_PROVIDER=tcp FI_TCP_IFACE=eth0
    exec "$self" "${name}1" "$(printf '%q ' mpirun -launcher ssh -launcher-exec "$self" -iface eth0 \
        -hosts "${name}1,${name}2,${name}3" -n "${@:2}")" ;;
"$name"[123])  # `ip netns exec` gives a mount namespace, so these mounts are private
    exec ip netns exec "$1" unshare --uts --ipc bash -c \
        'hostname "$1"; mount --bind "$2" /etc/hosts; mount -t tmpfs tmpfs /dev/shm; exec bash -c "$3"' \
        - "$1" "$table" "${*:2}" ;;
*) echo "hosts.sh: unknown word $1" >&2; exit 2 ;;
esac
