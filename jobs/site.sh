# shellcheck shell=bash
# Sourced by every job script. All that depends on the cluster is between the two marks.
# An account or a partition goes to sbatch, or into SBATCH_ACCOUNT and SBATCH_PARTITION.

# ======== SITE SETTINGS ========

# The modules with which mgsim was built:
# module load python openmpi fftw hdf5-parallel openblas

environment=${MGSIM_ENVIRONMENT:-${jobs:?}/../.venv} # the Python environment that holds mgsim
launcher=${MGSIM_LAUNCHER:-mpirun}                   # or srun, perhaps as: srun --mpi=pmix
most_requeues=${MGSIM_MOST_REQUEUES:-100}

# Compiled kernels must be on a file system that all nodes can write to:
# export MGSIM_CACHE=$SCRATCH/mgsim-cache

# ======== END OF SITE SETTINGS ========

export PATH=$environment/bin:$PATH

# Usage: run_mgsim ARGUMENT... Sets `was_cut_short` if only a lack of time kept it from its end.
# It uses all the job's tasks, unless `ranks` is set.
ranks=
run_mgsim() {
    local command log status=0
    read -ra command <<<"$launcher"
    log=$(mktemp)
    "${command[@]}" -n "${ranks:-$SLURM_NTASKS}" python -m mgsim "$@" </dev/null > >(tee "$log") &
    local running=$!
    # The scheduler's warning comes to this shell. Both launchers pass SIGUSR1 on to the ranks.
    trap 'kill -USR1 "$running" 2>/dev/null || true' USR1
    while kill -0 "$running" 2>/dev/null; do
        wait "$running" || true # a signal ends the wait, but not the run
    done
    wait "$running" || status=$?
    sleep 1 # for tee
    was_cut_short=no
    if grep -qE '^Stopped by (SIGUSR1|the wall time)' "$log"; then
        was_cut_short=yes
    fi
    rm -f "$log"
    return "$status"
}

# Usage: requeue_if_cut_short. A run that failed, or was stopped by hand, stays stopped.
requeue_if_cut_short() {
    [[ $was_cut_short == yes ]] || return 0
    if ((${SLURM_RESTART_COUNT:-0} >= most_requeues)); then
        echo "Not done after $most_requeues requeues. Submit the job again to go on." >&2
        return 1
    fi
    echo "Requeueing."
    if [[ -n ${SLURM_ARRAY_JOB_ID:-} ]]; then
        scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
    else
        scontrol requeue "$SLURM_JOB_ID"
    fi
}
