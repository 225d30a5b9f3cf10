#!/usr/bin/env bash
# A sweep, shared between the tasks of a job array. Each requeues itself until its share is done,
# and the last to end leaves the whole table. Give --array=1-N for N tasks.
#
#     sbatch --array=1-8 jobs/array.sh INPUT --vary KEY=VALUES [OPTION...]
#
#SBATCH --job-name=mgsim
#SBATCH --array=1-8
#SBATCH --ntasks=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

# SLURM runs a copy of this script, so it is asked where the original is.
jobs=$(scontrol show job "$SLURM_JOB_ID" | sed -n '0,/Command=/s|^ *Command=\(.*\)/array\.sh.*|\1|p')
# shellcheck source=jobs/site.sh
source "$jobs/site.sh"

if ((SLURM_ARRAY_TASK_MIN != 1 || SLURM_ARRAY_TASK_MAX != SLURM_ARRAY_TASK_COUNT)); then
    echo "Give the tasks as --array=1-N. Those that are done already will end at once." >&2
    exit 2
fi

status=0
run_mgsim sweep "$@" --restart --share "$SLURM_ARRAY_TASK_ID/$SLURM_ARRAY_TASK_COUNT" || status=$?
requeue_if_cut_short
exit "$status"
