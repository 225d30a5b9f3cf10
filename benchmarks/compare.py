"""Races mgsim against Dedalus, exponax and py-pde: whole processes, on two cores, to one error.

    python -m benchmarks.compare [peers | transport] [--only PROGRAM]

The peers must be in .venv-peers, where `make bench` puts them.
"""

import json
import os
import subprocess
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from matplotlib.figure import Figure

from benchmarks import processes, races, report
from benchmarks.races import TITLES, Entrant

GOAL = 1e-3
PEERS = report.ROOT / ".venv-peers" / "bin" / "python"
NAMES = {"dedalus": "Dedalus"}
PATIENCE = 45  # seconds: a run is repeated, up to three times in all, until it has taken so long


class Result(NamedTuple):
    entrant: Entrant
    setting: str
    seconds: float
    error: float
    rung: list[str] | int  # of the entrant's ladder

    @property
    def label(self) -> str:
        program, method = self.entrant[:2]
        return f"{NAMES.get(program, program)}, {f'ETDRK{method}' if method.isdigit() else method}"


def by_mgsim(
    problem: str, settings: list[str], folder: Path, variables: Mapping[str, str] = {}
) -> tuple[float, np.ndarray]:
    output = folder / "output"
    seconds = processes.seconds_to_run(
        processes.mgsim_command(races.SOURCES[problem], output, *settings), 2, variables
    )
    if problem == "soliton":
        return seconds, json.loads((output / "summary.json").read_text())["series"]["core_X"]
    found, name = [], {"gray-scott": "v", "spinodal": "c", "flame": "h"}[problem]
    for path in sorted(output.glob("fields/*.h5"))[1:]:
        with h5py.File(path) as file:
            found.append(file[name][()])
    return seconds, races.compared(
        problem, np.array(found)[[0, -1] if problem == "spinodal" else -1]
    )


def by_peer(problem: str, entrant: Entrant, steps: int, folder: Path) -> tuple[float, np.ndarray]:
    """Dedalus runs on two ranks. The others use threads."""
    program = report.ROOT / "benchmarks" / "peers" / f"with_{entrant.program.replace('-', '_')}.py"
    result, ranks = folder / "result.npy", 2 if entrant.program == "dedalus" else None
    command = [PEERS, program, problem, entrant.method, steps, races.CELLS[problem], result]
    variables = {
        "OMP_NUM_THREADS": "1" if ranks else "2",
        "JAX_COMPILATION_CACHE_DIR": str(folder / "jax"),
    }
    return processes.seconds_to_run(command, ranks, variables), races.compared(
        problem, np.load(result)
    )


def attempt(
    problem: str, entrant: Entrant, rung: list[str] | int, exact: np.ndarray, folder: Path
) -> Result:
    if isinstance(rung, list):
        seconds, found = by_mgsim(problem, rung, folder)
        setting = next((f"`{s}`" for s in rung if s.startswith("time.")), "")
    else:
        seconds, found = by_peer(problem, entrant, rung, folder)
        setting = f"{rung} steps"
    error = np.abs(found - exact) / (exact if exact.ndim == 1 else np.abs(exact).max())
    result = Result(entrant, setting, seconds, float(error.max()), rung)
    report.progress(
        f"{problem}: {result.label}, {setting}: {seconds:.2f} s, error {result.error:.1e}"
    )
    return result


def race(problem: str, entrants: list[Entrant], folder: Path) -> list[Result]:
    """The shortest of a few runs counts, so that each program has its caches warm.

    The programs take turns, or a slow spell of the machine could spoil all the runs of one.
    """
    references = {
        space: by_mgsim(problem, given, folder)[1] if isinstance(given, list) else given
        for space, given in races.REFERENCES[problem].items()
        if any(entrant.space == space for entrant in entrants)
    }
    for entrant in entrants:
        if entrant.program == "dedalus":  # whose runs may be too long to repeat
            by_peer(problem, entrant, 5, folder)
    entries = [(entrant, rung, []) for entrant in entrants for rung in entrant.ladder]
    for _ in range(3):
        for entrant, rung, runs in entries:
            if sum(run.seconds for run in runs) < PATIENCE:
                runs.append(attempt(problem, entrant, rung, references[entrant.space], folder))
    return [min(runs, key=lambda run: run.seconds) for _, _, runs in entries]


def winners(results: list[Result]) -> list[Result]:
    """Each entrant's quickest run within the goal."""
    best: dict[str, Result | None] = dict.fromkeys(result.label for result in results)
    for result in sorted(results, key=lambda result: -result.seconds):
        if result.error <= GOAL:
            best[result.label] = result
    if missing := [label for label, result in best.items() if result is None]:
        raise SystemExit(f"{', '.join(missing)} did not reach mgsim's answer. Extend races.py.")
    return list(filter(None, best.values()))


def quickest(results: list[Result]) -> dict[str, float]:
    """Seconds, by program."""
    ordered = sorted(winners(results), key=lambda result: -result.seconds)
    return {result.entrant.program: result.seconds for result in ordered}


def first_run(problem: str, results: list[Result], folder: Path) -> float:
    """The seconds that mgsim's quickest run takes when nothing has been compiled: a median of 3."""
    own = (result for result in winners(results) if result.entrant.program == "mgsim")
    settings, times = min(own, key=lambda result: result.seconds).rung, []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            times.append(by_mgsim(problem, settings, folder, {"MGSIM_CACHE": cache})[0])
    return float(np.median(times))


def draw(results: dict[str, list[Result]], path: Path) -> None:
    figure = Figure((9.5, 4.3), 90, layout="constrained")
    for panel, problem in zip(figure.subplots(1, len(results)), results, strict=True):
        for label in dict.fromkeys(result.label for result in results[problem]):
            points = [(r.seconds, r.error) for r in results[problem] if r.label == label]
            marker = "o-" if label.startswith("mgsim") else "s-"
            panel.loglog(*np.transpose([p for p in points if p[1] < 1]), marker, label=label)
        panel.axhline(GOAL, color="grey", linestyle=":")
        panel.set(title=TITLES[problem], xlabel="seconds, whole process", ylabel="relative error")
        panel.set_xlim(1, None)
        panel.legend(fontsize=8, loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=2)
    figure.savefig(path)


def conditions(folder: Path) -> str:
    own = json.loads((folder / "output" / "summary.json").read_text())["versions"]
    listing = subprocess.check_output([PEERS, "-m", "pip", "list", "--format=json"], text=True)
    peers = {entry["name"].lower(): entry["version"] for entry in json.loads(listing)}
    return (
        f"Measured on {report.hardware()}.\nmgsim {own['mgsim']} ran on Python {own['python']}, "
        f"NumPy {own['numpy']}, Numba {own['numba']} and {own['mpi']}.\nThe peers were Dedalus "
        f"{peers['dedalus']}, exponax {peers['exponax']} and py-pde {peers['py-pde']}, with JAX "
        f"{peers['jax']}."
    )


def headline(results: dict[str, list[Result]], first_runs: dict[str, float]) -> str:
    rows, peers = [], ["dedalus", "exponax", "py-pde"]
    for problem, found in results.items():
        times = quickest(found)
        for kind, own in [("first run", first_runs[problem]), ("later runs", times["mgsim"])]:
            others = (
                f"{times[p]:.0f} s ({times[p] / own:.1f} times)" if p in times else ""
                for p in peers
            )
            rows.append([f"{TITLES[problem]}, {kind}", f"{own:.1f} s", *others])
    return report.table(["To 0.1%, on two cores", "mgsim", *(NAMES.get(p, p) for p in peers)], rows)


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("group", nargs="?", default="peers", choices=races.GROUPS)
    parser.add_argument("--only", action="append", help="a peer")
    arguments, results, first_runs = parser.parse_args(), {}, {}
    if hasattr(os, "sched_setaffinity"):  # JAX would take every core
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    with tempfile.TemporaryDirectory() as scratch:
        for problem in races.GROUPS[arguments.group]:
            entrants = races.ENTRANTS[problem]
            if arguments.only:
                entrants = [e for e in entrants if e.program in ("mgsim", *arguments.only)]
            results[problem] = race(problem, entrants, Path(scratch))
            first_runs[problem] = first_run(problem, results[problem], Path(scratch))
        machine = conditions(Path(scratch))

    rows = []
    for problem, found in results.items():
        own = quickest(found)["mgsim"]
        for r in winners(found):
            figures = f"{r.error:.1e}", f"{r.seconds:.1f}", f"{r.seconds / own:.1f}"
            rows.append([TITLES[problem], r.label, r.setting, *figures])
    heading = ["Problem", "Program", "Setting", "Error", "Seconds", "Over mgsim's best"]
    report.publish(arguments.group, report.table(heading, rows), write=arguments.write)
    report.publish(
        f"{arguments.group} headline", headline(results, first_runs), write=arguments.write
    )
    if arguments.write and arguments.group == "peers":
        report.publish("machine", machine, write=True)
        draw(results, report.ROOT / "docs" / "images" / "peers.png")


if __name__ == "__main__":
    main()
