"""The contests of `compare`: each program, its best method, and steps on both sides of the goal."""

from typing import NamedTuple

import numpy as np
import scipy.fft

from benchmarks.report import ROOT

#: The problems of each table.
GROUPS = {"peers": ["soliton", "gray-scott"], "transport": ["spinodal", "flame"]}
TITLES = {
    "soliton": "3D soliton, 64³",
    "gray-scott": "Gray-Scott, 128³",
    "spinodal": "Spinodal decomposition, 200²",
    "flame": "Kuramoto-Sivashinsky, 512²",
}
CELLS = {"soliton": 64, "gray-scott": 128, "spinodal": 200, "flame": 512}
SOURCES = {
    "soliton": ROOT / "input" / "soliton_3d.toml",
    "gray-scott": ROOT / "benchmarks" / "peers" / "gray_scott.toml",
    "spinodal": ROOT / "input" / "spinodal.toml",
    "flame": ROOT / "benchmarks" / "peers" / "flame.toml",
}
ALLOY = ["time.end=100", "output.every=20", "output.series_every=20", "output.fields=['c']"]
# For each kind of grid: the answer of an independent calculation, or else settings that leave no
# error in time to speak of.
REFERENCES = {
    "soliton": {"spectral": np.array(-14.630)},
    "gray-scott": {
        "spectral": ["time.step=0.5"],
        "differences": ["solver.method=adi", "time.step=0.03125"],
    },
    "spinodal": {"spectral": np.array([209.43, 129.88])},
    "flame": {"spectral": ["time.tolerance=1e-7"]},
}
NO_HISTORY = ["output.every=30", "output.series_every=30", "output.fields=[]"]
# Half a cell along, so that the cells' centres are Dedalus's points.
SAME_POINTS = [f"grid.{axis}.edges=[-10.15625, 9.84375]" for axis in "xyz"]


class Entrant(NamedTuple):
    program: str
    method: str  # for a peer, as its program takes it
    ladder: list  # mgsim's settings, or a peer's numbers of steps
    space: str = "spectral"


def tolerances(*values: float, also: list[str]) -> list[list[str]]:
    return [[f"time.tolerance={value}", *also] for value in values]


def compared(problem: str, fields: np.ndarray) -> np.ndarray:
    """The alloy's free energy at each time; and the flame without its mean, which exponax drops."""
    if problem != "spinodal":
        return fields - fields.mean() if problem == "flame" else fields
    modes = scipy.fft.dctn(fields, axes=(1, 2), norm="ortho")
    squares = (np.pi * np.arange(len(fields[0])) / 200) ** 2
    bulk = 5 * (fields - 0.3) ** 2 * (0.7 - fields) ** 2
    return (bulk + np.add.outer(squares, squares) * modes**2).mean(axis=(1, 2)) * 200**2


# Of Dedalus's steppers, SBDF3, SBDF4, CNAB2 and RK222 lose the soliton at these costs, and
# SBDF2 to SBDF4 and RK443 need more evaluations for Gray-Scott. exponax is best at order 4.
# py-pde is limited by stability. It is quicker on JAX than on Numba, and for Gray-Scott three times
# as quick by Runge-Kutta as by Adams-Bashforth.
ENTRANTS = {
    "soliton": [
        Entrant("mgsim", "the input as written", [[]]),
        Entrant(
            "mgsim",
            "exponential",
            tolerances(1e-2, 3e-3, 1e-3, 1e-4, also=[*NO_HISTORY, *SAME_POINTS]),
        ),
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
        Entrant("dedalus", "CNAB2", [200, 260]),
        Entrant("exponax", "4", [25, 33, 50]),
        Entrant("py-pde", "runge-kutta/jax", [150, 175, 250], "differences"),
    ],
    "spinodal": [
        Entrant("mgsim", "exponential", tolerances(1e-2, 1e-3, 1e-4, also=ALLOY)),
        Entrant("dedalus", "SBDF2", [200, 250, 300, 500]),
        Entrant("py-pde", "euler/jax", [36500, 430000]),
    ],
    "flame": [
        Entrant("mgsim", "exponential", tolerances(1e-3, 1e-4, also=[])),
        Entrant("exponax", "4", [150, 200, 230, 260]),
    ],
}
