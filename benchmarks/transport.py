"""General finite volumes beside plain SciPy programs, on the same cells and at the same error.

python -m benchmarks.transport
"""

import os

os.environ.setdefault("OMP_NUM_THREADS", "1")

import time
from collections.abc import Callable, Iterator

import numpy as np

import mgsim
from benchmarks import report
from benchmarks.implicit import whole_run
from benchmarks.peers import transport_by_scipy, transport_references

# For each input: its title, SciPy's methods, and the error that its cells may leave in the value.
PROBLEMS = {
    "rotating_flow": ("Rotating flow, 160 x 80", ["RK23"], 5e-3),
    "porous_medium": ("Porous medium, 40³", ["RK23"], 1e-3),
    "infiltration": ("Infiltration, 200", ["LSODA", "BDF"], 3e-3),
    "melting": ("Melting, 500", ["LSODA", "BDF"], 5e-3),
}
TOLERANCES = [factor * 10.0**-power for power in range(3, 9) for factor in (1, 0.3)]
LEAST_ERROR = 1e-6  # that SciPy must reach. Near a steady state, mgsim's all but vanishes
REPEATS = 5


def seconds(work: Callable, *arguments: object) -> float:
    start = time.process_time()
    work(*arguments)
    return time.process_time() - start


def by_mgsim(case: mgsim.Case) -> tuple[float, np.ndarray, float]:
    """The seconds of its steps, the last state, and the first series."""
    with mgsim.Simulation(case) as simulation:
        spent, (species,) = seconds(simulation.advance), case.tables["species"]
        return spent, simulation.field(species), next(iter(simulation.series().values()))


def error(state: np.ndarray, reference: np.ndarray) -> float:
    return np.abs(state - reference).max() / np.abs(reference).max()


def race(name: str) -> Iterator[list[str]]:
    (title, methods, slack), path = PROBLEMS[name], report.ROOT / f"benchmarks/peers/{name}.toml"
    case = mgsim.Case(path)
    lines = getattr(transport_by_scipy, name)(case.tables)
    true = getattr(transport_references, name)(case.tables)
    (_, state, value), reference = by_mgsim(case), lines.solve(methods[0], 1e-10)
    for found in (value, lines.value(reference)):
        assert abs(found / true - 1) < slack, f"{title}: {found} for {true}"
    own_error = error(state, by_mgsim(mgsim.Case(path, {"time.tolerance": 1e-8}))[1])

    settings = []
    for method in methods:
        errors = ((t, error(lines.solve(method, t), reference)) for t in TOLERANCES)
        settings.append((method, *next(e for e in errors if e[1] <= max(own_error, LEAST_ERROR))))
    own, *theirs = np.transpose(
        [
            [by_mgsim(case)[0], *(seconds(lines.solve, *setting[:2]) for setting in settings)]
            for _ in range(REPEATS)
        ]
    )
    setup = whole_run(path)["timings"]["setup"]
    program = f"mgsim, after {setup:.1f} s of set-up"
    yield [
        title,
        program,
        f"{value:.5g}",
        f"{true:.5g}",
        f"{own_error:.0e}",
        f"{np.median(own):.2f}",
        "",
    ]
    for (method, tolerance, miss), times in zip(settings, theirs, strict=True):
        cost = f"{np.median(times):.2f}", f"{np.median(times / own):.2f}"
        program = f"SciPy, {method} at {tolerance:.0e}"
        yield ["", program, f"{lines.value(reference):.5g}", "", f"{miss:.0e}", *cost]


def main() -> None:
    arguments = report.parser(__doc__).parse_args()
    heading = ["Problem and cells", "Program", "Value", "True value", "Error in time", "Seconds"]
    table = report.table([*heading, "Over mgsim's"], [row for n in PROBLEMS for row in race(n)])
    report.publish("general transport", table, write=arguments.write)


if __name__ == "__main__":
    main()
