#!/usr/bin/env bash
# Runs a command beside three test hosts, host1 to host3, which end with it. benchmarks/hosts.py
# has the settings with which Open MPI starts ranks on them. Usage: hosts.sh COMMAND...
#
# Each host is a network namespace with a name of its own. They see this machine's files, and no
# network but the bridge that joins them. LINK=10gbit limits the rate at which each of them sends.
set -euo pipefail
PATH=$PATH:/usr/sbin
readonly NETWORK=10.77.0

case ${1:-} in
--enter) # what mpirun calls in place of ssh
    exec ip netns exec "$2" unshare --uts sh -c "hostname $2; ${*:3}"
    ;;
--inside) shift ;;
*)
    if ! command -v ip >/dev/null; then
        ((EUID == 0)) || { echo "ip is missing. Install iproute2." >&2 && exit 2; }
        apt-get update -qq && apt-get install -y --no-install-recommends iproute2
    fi
    spaces=(--net --uts --mount --pid --mount-proc --fork --kill-child)
    ((EUID == 0)) || spaces+=(--map-root-user)
    exec unshare "${spaces[@]}" bash "$0" --inside "$@"
    ;;
esac

mount -t tmpfs tmpfs /run
hostname front
printf '127.0.0.1 localhost\n%s front\n' $NETWORK.100 >/run/hosts
ip link set lo up
ip link add switch type bridge
ip address add $NETWORK.100/24 dev switch
ip link set switch up
for number in 1 2 3; do
    host=host$number
    echo "$NETWORK.$number $host" >>/run/hosts
    ip netns add $host
    ip link add $host mtu 9000 type veth peer name wire mtu 9000 netns $host
    ip link set $host master switch up
    ip -n $host address add $NETWORK.$number/24 dev wire
    ip -n $host link set wire up
    ip -n $host link set lo up
    [[ -z ${LINK:-} ]] || tc -n $host qdisc add dev wire root tbf rate "$LINK" burst 1mb latency 100ms
done
mount --bind /run/hosts /etc/hosts

printf '#!/usr/bin/env bash\nexec bash %q --enter "$@"\n' "$(realpath "$0")" >/run/enter
chmod +x /run/enter
MGSIM_TEST_HOSTS=3 "$@"
