"""Draws the gallery: Gray-Scott in each of Pearson's pattern classes, and the transport laws.

    python scripts/gallery.py [gray_scott | transport]        (about five minutes for both)

The classes are from Pearson, Science 261 (1993), and the points (F, k) from Robert Munafo.
"""

import sys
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


# Each input's fields.
LAWS = {
    "spinodal": ["c"],
    "chemotaxis": ["cells"],
    "kuramoto_sivashinsky": ["wrinkles"],
    "spiral_wave": ["v"],
    "buoyant_front": ["product"],
    "tubular_reactor": ["B"],
    "double_layer": ["cation", "anion"],
}


def final(name, fields, settings=()):
    """An input's axes, and some fields at its end."""
    with tempfile.TemporaryDirectory() as folder:
        case = read_case(ROOT / f"input/{name}.toml", settings)
        run_case(case, MPI.COMM_SELF, Options(Path(folder), quiet=True))
        with h5py.File(max(Path(folder).glob("fields/*.h5"))) as file:
            return case.grid.axes, [file[field][()] for field in fields]


def gray_scott():
    figure, panels = plt.subplots(3, 4, figsize=(8, 6.6), layout="constrained")
    for panel, (name, (feed, kill)) in zip(panels.flat, CLASSES.items(), strict=True):
        settings = [f"parameters.F={feed}", f"parameters.k={kill}", "output.every=1e4"]
        _, (v,) = final("gray_scott_2d", ["v"], settings + [SMALL_SEEDS] * (name == "zeta"))
        panel.imshow(v.T, origin="lower", vmin=0, vmax=0.45, cmap="magma")
        panel.set_title(rf"$\{name}$   F = {feed}, k = {kill}", fontsize=9)
        panel.set_axis_off()
    return figure


def transport():
    places = [[0, 1, 2, 4], [3, 5, 6, 4]]
    figure, panels = plt.subplot_mosaic(places, figsize=(9, 4.8), layout="constrained")
    for number, (name, fields) in enumerate(LAWS.items()):
        panel, (axes, found) = panels[number], final(name, fields)
        panel.set_title(f"{name}: {', '.join(fields)}", fontsize=9)
        if len(axes) == 1:
            panel.semilogy(1e9 * axes["x"].centres, found[0], 1e9 * axes["x"].centres, found[1])
            panel.set(xlim=(0, 40), xlabel="nm", ylabel="mM")
        else:
            panel.imshow(found[0].T, origin="lower", cmap="magma", aspect="auto")
            panel.set_axis_off()
    return figure


for draw in (gray_scott, transport):
    if draw.__name__ in (sys.argv[1:] or [draw.__name__]):
        draw().savefig(path := ROOT / f"docs/images/{draw.__name__}.png", dpi=100)
        Image.open(path).convert("RGB").quantize(64).save(path, optimize=True)
