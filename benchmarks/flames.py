"""The methane flame and its extinction beside SciPy, and a flame in space on one rank and on two.

python -m benchmarks.flames
"""

import json
import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import processes, report
from mgsim.case.reading import read_case

METHANE = report.ROOT / "input/methane_s_curve.toml"
TO_THE_FOLD = "cmc.continuation=[10, 1000]", "cmc.table=false", "time.end=3.4"
LAYER = report.ROOT / "input/hydrogen_mixing_layer.toml"
SQUARE = "grid.x.cells=32", "grid.y.cells=32", "cmc.scheme=implicit", "time.end=1e-4"
REPEATS = 5


def summary_of(folder: Path) -> dict:
    return json.loads((folder / "summary.json").read_text())


def methane(folder: Path) -> tuple[float, float]:
    """The seconds of mgsim's whole process, and of SciPy's."""
    np.save(nodes := folder / "nodes.npy", read_case(METHANE).grid.axes["eta"].centres)
    command = processes.mgsim_command(METHANE, folder / "methane", *TO_THE_FOLD)
    own = processes.seconds_to_run(command, None)
    peer = sys.executable, report.ROOT / "benchmarks/peers/flame_by_scipy.py", nodes
    theirs, printed = processes.timed(peer, None, {"OMP_NUM_THREADS": "1"})
    (fold,) = summary_of(folder / "methane")["turning_points"]
    if abs(fold["scale"] / float(printed.split()[-1]) - 1) > 1e-6:
        raise RuntimeError(f"mgsim's flame goes out at {fold['scale']}, and SciPy's at {printed}")
    return own, theirs


def layer(folder: Path) -> tuple[float, float]:
    """The seconds of the whole process on two ranks, and on one."""
    times, found = [], []
    for ranks in (2, 1):
        command = processes.mgsim_command(LAYER, folder / "layer", *SQUARE)
        times.append(processes.seconds_to_run(command, ranks))
        found.append(list(summary_of(folder / "layer")["series"].values()))
    if not np.allclose(*found, rtol=1e-5, atol=0):
        raise RuntimeError(f"one rank and two disagree: {found}")
    return times[0], times[1]


def main() -> None:
    arguments, rows = report.parser(__doc__).parse_args(), []
    races = [
        ("Methane at N₀ = 10 and its extinction, 120 cells", "SciPy and Cantera", methane, REPEATS),
        ("Hydrogen on 32² cells of 41 nodes to 0.1 ms, two ranks", "One rank", layer, 3),
    ]
    with tempfile.TemporaryDirectory() as name:
        methane(Path(name))  # compiles the kernels
        for text, other, race, repeats in races:
            pairs = [race(Path(name)) for _ in range(repeats)]
            own, theirs = np.median(pairs, axis=0)
            gain = statistics.median(b / a for a, b in pairs)
            rows.append([text, f"{own:.1f} s", f"{other}: {theirs:.1f} s", f"{gain:.2f}"])
    heading = ["Whole processes", "mgsim", "Beside", "Ratio"]
    report.publish("flames", report.table(heading, rows), write=arguments.write)


if __name__ == "__main__":
    main()
