"""Draws docs/images/gray_scott.png: Gray-Scott at a point in each of Pearson's pattern classes.

    python scripts/gallery.py        (about three minutes)

The classes are from Pearson, Science 261 (1993), and the points (F, k) from Robert Munafo.
"""

import tempfile
from pathlib import Path

import h5py
import matplotlib.pyplot as plt
from mpi4py import MPI
from PIL import Image

from mgsim.case.reading import read_case
from mgsim.run.job import Options, run_case

ROOT = Path(__file__).parents[1]
CLASSES = {
    "alpha": (0.010, 0.047),
    "beta": (0.014, 0.039),
    "gamma": (0.022, 0.051),
    "delta": (0.030, 0.055),
    "epsilon": (0.018, 0.055),
    "zeta": (0.022, 0.061),
    "eta": (0.034, 0.063),
    "theta": (0.030, 0.057),
    "iota": (0.046, 0.0594),
    "kappa": (0.050, 0.063),
    "lambda": (0.026, 0.061),
    "mu": (0.046, 0.065),
}
# The standard seed burns out at the point for zeta. Small, lopsided ones do not.
SMALL_SEEDS = "region.seed.where=" + " or ".join(
    f"(abs(x - {x}) < {width} / 128 and abs(y - {y}) < {height} / 128)"
    for x, y, width, height in [
        (0, 0, 6, 3),
        (0.125, 0.0625, 2, 9),
        (-0.5, 0.375, 4, 4),
        (0.5, -0.25, 12, 2),
    ]
)


def final_v(name, feed, kill):
    settings = [f"parameters.F={feed}", f"parameters.k={kill}", "output.every=1e4"]
    settings += [SMALL_SEEDS] if name == "zeta" else []
    with tempfile.TemporaryDirectory() as folder:
        case = read_case(ROOT / "input/gray_scott_2d.toml", settings)
        run_case(case, MPI.COMM_SELF, Options(Path(folder), quiet=True))
        with h5py.File(Path(folder) / "fields/000001.h5") as file:
            return file["v"][()]


figure, panels = plt.subplots(3, 4, figsize=(8, 6.6), layout="constrained")
for panel, (name, (feed, kill)) in zip(panels.flat, CLASSES.items(), strict=True):
    panel.imshow(final_v(name, feed, kill).T, origin="lower", vmin=0, vmax=0.45, cmap="magma")
    panel.set_title(rf"$\{name}$   F = {feed}, k = {kill}", fontsize=9)
    panel.set_axis_off()
figure.savefig(path := ROOT / "docs/images/gray_scott.png", dpi=100)
Image.open(path).convert("RGB").quantize(32).save(path, optimize=True)
