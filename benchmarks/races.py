"""The contests of `compare`: each program, its best method, and steps on both sides of the goal."""

from typing import NamedTuple

from benchmarks.report import ROOT

CELLS = {"soliton": 64, "gray-scott": 128}
SOURCES = {
    "soliton": ROOT / "input" / "soliton_3d.toml",
    "gray-scott": ROOT / "benchmarks" / "peers" / "gray_scott.toml",
}
CORE = -14.630  # the soliton's phi_X, from an independent calculation
# Settings that leave Gray-Scott with no error in time to speak of, for each kind of grid.
REFERENCES = {
    "spectral": ["time.step=0.5"],
    "differences": ["solver.method=adi", "time.step=0.03125"],
}
NO_HISTORY = ["output.every=30", "output.series_every=30", "output.fields=[]"]


class Entrant(NamedTuple):
    program: str
    method: str  # for a peer, as its program takes it
    ladder: list  # mgsim's settings, or a peer's numbers of steps
    space: str = "spectral"


def tolerances(*values: float, also: list[str]) -> list[list[str]]:
    return [[f"time.tolerance={value}", *also] for value in values]


# Of Dedalus's steppers, SBDF3, SBDF4, CNAB2 and RK222 lose the soliton at these costs, and
# SBDF2 to SBDF4 and RK443 need more evaluations for Gray-Scott. exponax is best at order 4.
# py-pde is limited by stability, and is quicker on JAX than on Numba.
ENTRANTS = {
    "soliton": [
        Entrant("mgsim", "the input as written", [[]]),
        Entrant("mgsim", "exponential", tolerances(1e-2, 3e-3, 1e-3, 1e-4, also=NO_HISTORY)),
        Entrant("dedalus", "SBDF2", [100, 125, 150, 200]),
    ],
    "gray-scott": [
        Entrant("mgsim", "exponential", tolerances(1e-2, 3e-3, 1e-3, 1e-4, also=[])),
        Entrant(
            "mgsim",
            "adi",
            [["solver.method=adi", f"time.step={step}"] for step in (1.25, 1, 0.5)],
            "differences",
        ),
        Entrant("dedalus", "CNAB2", [260]),
        Entrant("exponax", "4", [25, 33, 50]),
        Entrant("py-pde", "adams-bashforth/jax", [490, 800], "differences"),
        Entrant("py-pde", "runge-kutta/jax", [175], "differences"),
        Entrant("py-pde", "adams-bashforth/numba", [490], "differences"),
    ],
}
