"""The cost of a voltammogram, of a fit to it, and of a measured programme of potential.

python -m benchmarks.sensors
"""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import report
from benchmarks.implicit import whole_run

VOLTAMMOGRAM = report.ROOT / "input/voltammogram.toml"
REPEATS = 5


def seconds(*words: object) -> float:
    start, command = time.perf_counter(), [sys.executable, "-m", "mgsim", *map(str, words)]
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - start


def steps_over_start() -> float:
    spent = whole_run(VOLTAMMOGRAM)["timings"]
    return (spent["steps"] + spent["series"]) / spent["setup"]


def fit_over_run(folder: Path) -> float:
    """From a diffusivity three times too large, and a formal potential 30 mV too high."""
    common = VOLTAMMOGRAM, "--overwrite", "--output"
    run = seconds(*common, folder / "run", "--set", "output.series_every=0.1")
    rows = np.loadtxt(folder / "run/series.csv", delimiter=",", skiprows=2)[:, [0, 2]]
    np.savetxt(data := folder / "data.csv", rows, delimiter=",", header="t,current")
    start = "--set", "parameters.D=3e-9", "--set", "parameters.E0=0.23"
    free = "--free", "parameters.D", "parameters.E0"
    return seconds("fit", *common, folder / "fit", "--data", data, *start, *free) / run


def long_table_over_short(folder: Path) -> float:
    def step(rows: int) -> float:
        times, path = np.linspace(0, 12, rows), folder / f"{rows}.csv"
        np.savetxt(path, np.column_stack([times, 0.2 + 0.3 * np.cos(times / 2)]), delimiter=",")
        summary = whole_run(VOLTAMMOGRAM, f"data.sweep_of.file={path}", "definitions.E=sweep_of(t)")
        return summary["timings"]["steps"] / (summary["steps"] + summary["rejected_steps"])

    return step(100_000) / step(10)


def main() -> None:
    arguments = report.parser(__doc__).parse_args()
    with tempfile.TemporaryDirectory() as name:
        measures = {
            "The voltammogram's steps and series, over its start-up": steps_over_start,
            "A fit of two keys to it, over one whole run": lambda: fit_over_run(Path(name)),
            "A step with its potential in 100,000 rows, over one with 10": lambda: (
                long_table_over_short(Path(name))
            ),
        }
        rows = [
            [text, f"{statistics.median(measure() for _ in range(REPEATS)):.2f}"]
            for text, measure in measures.items()
        ]
    report.publish("sensors", report.table(["", "On one rank"], rows), write=arguments.write)


if __name__ == "__main__":
    main()
