"""Peak memory of a whole run on one rank, with its output and a checkpoint.

python -m benchmarks.memory
"""

import json
import tempfile
from pathlib import Path

import tomli_w

from benchmarks import processes, report
from benchmarks.problems import PROBLEMS, cube_tables
from mgsim.case.reading import build_case
from mgsim.run.resources import memory_per_rank

ALLOWANCE = 300e6  # bytes for the interpreter and its libraries
RUNS = [  # the problem, its cells, its fields, and whether its steps are adaptive
    ("split", 256, 3, False),
    ("split", 256, 3, True),
    ("exponential", 256, 3, False),
    ("exponential", 256, 3, True),
    ("adi", 256, 2, False),
    ("adi", 192, 2, True),
    ("compressible", 192, 6, False),
]


def peak(name: str, cells: int, *settings: str, adaptive: bool) -> tuple[float, float]:
    """As measured, and as `mgsim check` estimates it."""
    tables, step = cube_tables(name, cells), PROBLEMS[name][-1]
    tables["time"] = (
        {"end": 6e-6, "max_step": 1e-6} if adaptive else {"end": 2 * step, "step": step}
    )
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder) / "input.toml", Path(folder) / "output"
        source.write_text(tomli_w.dumps(tables))
        processes.seconds_to_run(processes.mgsim_command(source, output, *settings), 1)
        measured = json.loads((output / "summary.json").read_text())["peak_memory"]["all_ranks"]
    return measured, memory_per_rank(build_case(tables, settings), (1, 1))


def main() -> None:
    arguments, rows = report.parser(__doc__).parse_args(), []
    for name, cells, fields, adaptive in RUNS:
        (double, estimate), (single, _) = (
            peak(name, cells, f'solver.precision="{precision}"', adaptive=adaptive)
            for precision in ("double", "single")
        )
        states = (double - ALLOWANCE) / (8 * fields * cells**3)
        sizes = (
            f"{double / 1e9:.2f} GB",
            f"{states:.1f}",
            *(f"{n / 1e9:.2f} GB" for n in (estimate, single)),
        )
        rows.append([f"`{name}`", "Adaptive" if adaptive else "Fixed", f"{cells}³", *sizes])
    heading = [
        "Method",
        "Steps",
        "Cells",
        "Peak",
        "States",
        "Estimate of `check`",
        "In single precision",
    ]
    report.publish("memory", report.table(heading, rows), write=arguments.write)


if __name__ == "__main__":
    main()
