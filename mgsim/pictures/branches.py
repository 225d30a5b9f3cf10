"""The diagram of a branch: each series against the key."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from mgsim.analysis.steady.record import Record
from mgsim.pictures.canvas import extent, literal, panels, save

_LINES = {"stable": ("-", 2.0), "unstable": ("--", 1.2), "not known": (":", 1.2)}
_MARKERS = {"fold": ("o", "C3"), "hopf": ("^", "C2"), "branch-point": ("s", "C1")}


def draw_branch(record: Record, path: Path) -> None:
    rows, key, shown = record.rows, record.key, dict[str, Line2D]()
    columns = dict.fromkeys(name for row in rows for name in row)
    names = [n for n in columns if n != key and (n[:7] != "branch." or n[:14] == "branch.speeds.")]
    figure, axes = panels(len(names), 5, 3.8)
    values = np.array([row[key] for row in rows])
    kinds = list(itertools.starmap(_kind, itertools.pairwise(rows)))
    for name, panel in zip(names, axes, strict=True):
        series, start = np.array([row.get(name, 0) for row in rows], float), 0
        for kind, run in itertools.groupby(kinds):
            part = slice(start, (start := start + len(list(run))) + 1)
            style, width = _LINES[kind]
            (shown[kind],) = panel.plot(values[part], series[part], style, color="C0", lw=width)
        for event, (marker, colour) in _MARKERS.items():
            if chosen := [n for n, row in enumerate(rows) if row["branch.event"] == event]:
                (shown[event],) = panel.plot(
                    values[chosen], series[chosen], marker, color=colour, ms=5
                )
        panel.set(
            xlabel=literal(key.removeprefix("parameters.")),
            ylabel=literal(name.removeprefix("branch.")),
        )
        if (span := extent(series)) != (
            np.nanmin(series, initial=np.inf),
            np.nanmax(series, initial=-np.inf),
        ):
            panel.set_ylim(span)
        panel.locator_params(axis="x", nbins=6)  # or labels such as 0.0325 run into each other
        if record.is_logarithmic:
            panel.set_xscale("log" if values.min() > 0 else "linear")
    if shown:
        axes[0].legend(shown.values(), shown, fontsize="small")
    save(figure, path)


def _kind(first: dict[str, Any], second: dict[str, Any]) -> str:
    """Of the line between two points. An event has the smaller of the counts on its two sides."""
    counts = [row["branch.unstable"] for row in (first, second)]
    return "unstable" if any(counts) else "not known" if None in counts else "stable"
