#!/usr/bin/env bash
# A run of any length. On the warning that its time is nearly up, it writes a checkpoint and goes
# back into the queue. The warning must leave time for one step and one checkpoint.
#
#     sbatch jobs/requeue.sh INPUT [OPTION...]
#
#SBATCH --job-name=mgsim
#SBATCH --ntasks=64
#SBATCH --mem-per-cpu=2G
#SBATCH --time=24:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

# SLURM runs a copy of this script, so it is asked where the original is.
jobs=$(scontrol show job "$SLURM_JOB_ID" | sed -n '0,/Command=/s|^ *Command=\(.*\)/requeue\.sh.*|\1|p')
# shellcheck source=jobs/site.sh
source "$jobs/site.sh"

run_mgsim "$@" --restart
requeue_if_cut_short
