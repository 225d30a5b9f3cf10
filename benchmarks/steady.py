"""Five problems from the literature by `steady` and `branch`, beside plain SciPy on the same cells.

python -m benchmarks.steady [NAME ...]
"""

import csv
import json
import math
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from benchmarks import processes, report

INPUTS, REPEATS = Path(__file__).with_name("continuation"), 3


class Problem(NamedTuple):
    """Each answer must be within its `tolerances` of SciPy's, and of any `known` value."""

    title: str
    words: str
    tolerances: list[float]
    known: tuple[float, ...] = ()


PROBLEMS = {
    "reactor": Problem("Tubular reactor", "branch --vary parameters.Da=0.1:0.25", [1e-7] * 4),
    "pellet": Problem("Hot pellet", "branch --vary parameters.phi=0.1:1", [1e-7] * 2),
    "pinning": Problem("Wave pinning, 48²", "branch --vary parameters.total=2.3:2", [1e-4]),
    "pulse": Problem("Travelling pulse", "steady", [1e-6]),
    "darcy": Problem(
        "Darcy convection, 40²",
        "branch --vary parameters.Ra=20:100 --switch 1",
        [3e-3, 6e-3],
        (4 * math.pi**2, 2.646),
    ),
}


class Outcome(NamedTuple):
    answers: list[tuple[str, float]]
    whole: float  # seconds
    solve: float


def by_mgsim(name: str, folder: Path) -> Outcome:
    """Its solve is the run in time if there is one, Newton's method, the steps and the eigenvalues,
    without the snapshots.
    """
    command, *words = PROBLEMS[name].words.split()
    words += [INPUTS / f"{name}.toml", "--output", folder, "--overwrite"]
    whole = processes.seconds_to_run([*processes.MGSIM, command, *words], None)
    summary, run = json.loads((folder / "summary.json").read_text()), folder / "run/summary.json"
    spent = summary["timings"]
    solve = spent["solve"] + (
        json.loads(run.read_text())["timings"]["steps"] if run.exists() else 0
    )
    if command == "steady":
        return Outcome([("speed", summary["speeds"]["x"])], whole, solve + spent["eigenvalues"])
    answers = [(event["type"], event["value"]) for event in summary["events"]]
    with (folder / "branch.csv").open() as file:
        *_, last = csv.DictReader(file)
    answers += [("Nu", float(last["Nu"]))] if "Nu" in last else []
    return Outcome(answers, whole, solve + spent["steps"] - spent["snapshots"])


def by_scipy(name: str) -> Outcome:
    began, command = time.perf_counter(), [sys.executable, "-m", "benchmarks.continuation.by_scipy"]
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    answers, solve = json.loads(processes.finish(processes.start([*command, name], None, threads)))
    return Outcome(answers, time.perf_counter() - began, solve)


def require_agreement(problem: Problem, own: Outcome, peer: Outcome) -> None:
    (kinds, values), (others, expected) = (zip(*each.answers, strict=True) for each in (own, peer))
    for references in filter(None, (expected, problem.known)):
        rows = zip(values, references, problem.tolerances, strict=True)
        if kinds != others or any(not abs(a / b - 1) <= tolerance for a, b, tolerance in rows):
            raise RuntimeError(f"{problem.title}: {own.answers} against {others}, {references}")


def row(name: str, folder: Path) -> list[str]:
    """The least of a few times, taken in turn."""
    pairs = [(by_mgsim(name, folder), by_scipy(name)) for _ in range(REPEATS)]
    require_agreement(PROBLEMS[name], *pairs[0])
    found = [PROBLEMS[name].title]
    found += [", ".join(f"{kind} {value:.7g}" for kind, value in each.answers) for each in pairs[0]]
    for part in ("whole", "solve"):
        own, peer = (min(getattr(each, part) for each in side) for side in zip(*pairs, strict=True))
        found.append(f"{own:.1f} s / {peer:.1f} s")
    return found


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(PROBLEMS)}; by default all")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        rows = [row(name, Path(folder, name)) for name in arguments.names or PROBLEMS]
    heading = ["On one rank", "mgsim finds", "SciPy finds", "Whole process", "Solve"]
    report.publish("steady", report.table(heading, rows), write=arguments.write)


if __name__ == "__main__":
    main()
