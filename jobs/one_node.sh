#!/usr/bin/env bash
# One run on one node. It stops with a checkpoint before its time is up.
#
#     sbatch jobs/one_node.sh INPUT [OPTION...]
#
#SBATCH --job-name=mgsim
#SBATCH --nodes=1
#SBATCH --ntasks=16
#SBATCH --mem-per-cpu=2G
#SBATCH --time=04:00:00
set -euo pipefail

# SLURM runs a copy of this script, so it is asked where the original is.
jobs=$(scontrol show job "$SLURM_JOB_ID" | sed -n '0,/Command=/s|^ *Command=\(.*\)/one_node\.sh.*|\1|p')
# shellcheck source=jobs/site.sh
source "$jobs/site.sh"

run_mgsim "$@"
