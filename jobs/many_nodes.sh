#!/usr/bin/env bash
# One run on 64 ranks over several nodes. It stops with a checkpoint before its time is up.
#
#     sbatch jobs/many_nodes.sh INPUT [OPTION...]
#
#SBATCH --job-name=mgsim
#SBATCH --nodes=2-8
#SBATCH --ntasks=64
#SBATCH --mem-per-cpu=2G
#SBATCH --time=24:00:00
set -euo pipefail

# SLURM runs a copy of this script, so it is asked where the original is.
jobs=$(scontrol show job "$SLURM_JOB_ID" | sed -n '0,/Command=/s|^ *Command=\(.*\)/many_nodes\.sh.*|\1|p')
# shellcheck source=jobs/site.sh
source "$jobs/site.sh"

run_mgsim "$@"
