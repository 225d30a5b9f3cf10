"""The cost of the 3D soliton's steady state, and of its branch as far as the fold.

python -m benchmarks.branches
"""

import csv
import json
import tempfile
from pathlib import Path

from benchmarks import processes, report
from benchmarks.memory import ALLOWANCE

SOLITON, RANKS = report.ROOT / "input/soliton_3d.toml", 2
STATE = 8 * 3 * 64**3  # bytes
POINTS = 20  # which end just past the fold


def timed(command: str | None, output: Path, *words: object) -> tuple[float, dict]:
    """The seconds of a whole process, and its summary."""
    words = *filter(None, [command]), SOLITON, "--output", output, "--overwrite", *words
    seconds = processes.seconds_to_run([*processes.MGSIM, *words], RANKS)
    return seconds, json.loads((output / "summary.json").read_text())


def iterations(folder: Path, cells: int) -> float:
    """For each Newton step, from the end of the run on those cells."""
    settings = (word for axis in "xyz" for word in ("--set", f"grid.{axis}.cells={cells}"))
    summary = timed("steady", folder / str(cells), "--modes", 0, *settings)[1]
    return summary["krylov_iterations"] / summary["newton_steps"]


def main() -> None:
    arguments = report.parser(__doc__).parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        coarse, fine = (iterations(folder, cells) for cells in (48, 96))
        timed("steady", folder / "warm", "--modes", 0)
        run = min(timed(None, folder / "run")[0] for _ in range(3))
        steady, state = timed("steady", folder / "steady")
        range_ = "--vary", "parameters.B=29:26", "--points", POINTS
        branch, summary = timed("branch", folder / "branch", *range_)
        with (folder / "branch/branch.csv").open() as file:
            assert "fold" in [row["branch.event"] for row in csv.DictReader(file)]
    report.progress(f"{state['eigenvalues']}\n{summary['events']}\n{run} s for the run")
    states = (summary["peak_memory"]["all_ranks"] - RANKS * ALLOWANCE) / STATE
    rows = [
        ["Krylov iterations for each Newton step, at 48³ and 96³", f"{coarse:.0f} and {fine:.0f}"],
        ["`steady` with its eigenvalues, over the run", f"{steady / run:.0f}"],
        ["`branch` to the fold, over the run", f"{branch / run:.0f}"],
        ["Its share for eigenvalues", f"{summary['timings']['eigenvalues'] / branch:.0%}"],
        ["Its memory, in states", f"{states:.1f}"],
    ]
    report.publish("branches", report.table(["", "On two ranks"], rows), write=arguments.write)


if __name__ == "__main__":
    main()
