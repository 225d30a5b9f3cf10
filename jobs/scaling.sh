#!/usr/bin/env bash
# Times one input on all the job's ranks, then on half of them, and so on down to one, or until it
# no longer fits. Shorten the run to some tens of steps:
#
#     sbatch jobs/scaling.sh INPUT --set time.end=1 [OPTION...]
#
#SBATCH --job-name=mgsim-scaling
#SBATCH --nodes=1-8
#SBATCH --ntasks=64
#SBATCH --exclusive
#SBATCH --time=02:00:00
set -euo pipefail

# SLURM runs a copy of this script, so it is asked where the original is.
jobs=$(scontrol show job "$SLURM_JOB_ID" | sed -n '0,/Command=/s|^ *Command=\(.*\)/scaling\.sh.*|\1|p')
# shellcheck source=jobs/site.sh
source "$jobs/site.sh"

folder=output/scaling-$SLURM_JOB_ID
# Kernels are compiled in the first steps that need them, so one run goes untimed.
run_mgsim "$@" --output "$folder/warm-up"
for ((ranks = SLURM_NTASKS; ranks > 0; ranks /= 2)); do
    run_mgsim "$@" --output "$folder/$ranks" || break
    [[ $was_cut_short == no ]] || break
done

python - "$folder" <<'PYTHON' | tee "$folder/scaling.csv"
import json, pathlib, sys

runs = [json.loads(path.read_text()) for path in pathlib.Path(sys.argv[1]).glob("[0-9]*/summary.json")]
times = sorted(
    (run["ranks"], run["timings"]["steps"] / run["steps"])
    for run in runs
    if run["status"] in ("finished", "steady") and run["steps"]
)
print("ranks,seconds_per_step,efficiency")
for ranks, seconds in times:
    print(f"{ranks},{seconds:.4g},{times[0][0] * times[0][1] / (ranks * seconds):.2f}")
PYTHON
