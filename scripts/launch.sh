#!/usr/bin/env bash
# Runs a command on this machine under mpirun, on RANKS ranks or else one per core.
set -euo pipefail

# Physical cores that this process may use, within a container's CPU quota.
count_cores() {
    local allowed range cpu cores=0 quota='' period='' cgroup=/sys/fs/cgroup
    if [[ -r /proc/self/status ]]; then
        allowed=$(awk '/^Cpus_allowed_list/ { print $2 }' /proc/self/status)
        cores=$(
            for range in ${allowed//,/ }; do
                for cpu in $(seq "${range%-*}" "${range#*-}"); do
                    cat "/sys/devices/system/cpu/cpu$cpu/topology/thread_siblings_list" || true
                done
            done 2>/dev/null | sort -u | wc -l
        )
    fi
    ((cores > 0)) || cores=$(nproc 2>/dev/null || getconf _NPROCESSORS_ONLN)

    if [[ -r $cgroup/cpu.max ]]; then
        read -r quota period <$cgroup/cpu.max
    elif [[ -r $cgroup/cpu/cpu.cfs_quota_us ]]; then
        quota=$(<$cgroup/cpu/cpu.cfs_quota_us) period=$(<$cgroup/cpu/cpu.cfs_period_us)
    fi
    if [[ $quota =~ ^[0-9]+$ ]] && ((quota < cores * period)); then
        cores=$((quota > period ? quota / period : 1))
    fi
    echo "$cores"
}

ranks=${RANKS:-$(count_cores)}
if [[ ! $ranks =~ ^[1-9][0-9]*$ ]]; then
    echo "RANKS must be a positive whole number, not '$ranks'." >&2
    exit 2
fi

# These are variables, not options, so that other MPI libraries ignore them.
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
# Open MPI 4 and 5 may count fewer slots than ranks, or bind to cores a container does not own.
export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
export OMPI_MCA_hwloc_base_binding_policy=none PRTE_MCA_hwloc_default_binding_policy=none
# One machine needs only shared memory, and probing its network is slow and noisy.
if [[ -z ${SLURM_JOB_ID:-}${PBS_JOBID:-}${LSB_JOBID:-}${OMPI_MCA_pml:-}${OMPI_MCA_btl:-} ]]; then
    export OMPI_MCA_pml=ob1 OMPI_MCA_btl=self,vader
fi
# Containers often forbid reading another process's memory, which Open MPI 4 reports at each message.
if [[ -e /.dockerenv || -e /run/.containerenv || -n ${KUBERNETES_SERVICE_HOST:-} ]]; then
    export OMPI_MCA_btl_vader_single_copy_mechanism=none
fi

exec "$(dirname "$0")/../.venv/bin/mpirun" -n "$ranks" "$@"
