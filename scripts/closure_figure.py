"""Draws docs/images/closure.png: the closure beside a simulation, for a slow and a fast reaction.

python scripts/closure_figure.py        (about two minutes)
"""

import tempfile
from pathlib import Path

import h5py
import matplotlib.pyplot as plt
import numpy as np
from mpi4py import MPI

from mgsim.case.reading import read_case
from mgsim.run.job import Options, run_case

ROOT = Path(__file__).parents[1]

figure, panels = plt.subplots(2, 2, figsize=(8, 5.5), layout="constrained", sharex=True)
for (above, below), rate in zip(panels.T, [1, 30], strict=True):
    settings = [f"parameters.A={rate}", "time.end=1.5", "cmc.eta.cells=20"]
    settings += ["grid.x.cells=384", "grid.y.cells=384"]
    with tempfile.TemporaryDirectory() as folder:
        case = read_case(ROOT / "input/cmc_beside_simulation.toml", settings)
        run_case(case, MPI.COMM_SELF, Options(Path(folder), quiet=True))
        with h5py.File(max(Path(folder).glob("fields/*.h5"))) as file:
            group = file["closure-profiles"]
            eta = group["eta"][()]
            found = {
                name: group[name]["P"][()] for name in group if isinstance(group[name], h5py.Group)
            }
            closed = 2 * rate * group["simulated/F"][()] * group["simulated/O"][()]

    above.plot(eta, found["simulated"], "ko", markersize=3, label="simulation")
    above.plot(eta, found["modelled"], label="closure")
    above.set(title=f"A = {rate}", ylabel="Q of the product")
    inner = slice(2, -2)  # beside the ends, the singular density spoils the differences
    below.plot(eta, closed, "k", label="w(Q), which is kept")
    below.plot(
        eta[inner], found["residual"][inner], "o", markersize=3, label=r"$\epsilon$ as a residual"
    )
    below.plot(eta[inner], found["epsilon"][inner], label=r"$\epsilon$ as three terms")
    below.plot(eta[inner], found["epsilon_reaction"][inner], "--", label="its reaction term")
    below.set(xlabel=r"$\eta$", ylabel="rate")
    sizes = [
        np.linalg.norm(a[inner])
        for a in (found["residual"], found["epsilon"] - found["residual"], closed)
    ]
    error = np.abs(found["modelled"] - found["simulated"]).max() / found["simulated"].max()
    relative, doubt = sizes[0] / sizes[2], sizes[1] / sizes[2]
    print(f"A = {rate}: epsilon / w = {relative:.2f} +- {doubt:.2f}, error in Q {error:.1%}")
for panel in panels[:, 0]:
    panel.legend(fontsize="small")
figure.savefig(ROOT / "docs/images/closure.png", dpi=80)
