"""The figure that goes with a study's table."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mgsim.storage.files import drafting

_VARIED = ("truncation", "strain", "thickness")


def draw_study(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """A column for each quantity that varies, with the others at their middle values."""
    from matplotlib.figure import Figure  # slow to import

    values = {
        key: sorted({row[key] for row in rows if row["model"] != "uniform"}) for key in _VARIED
    }
    varied = [key for key in _VARIED if len(values[key]) > 1] or ["truncation"]
    species = [
        key.removeprefix("largest_error_") for key in rows[0] if key.startswith("largest_error_")
    ]
    measures = {
        f"largest_error_{species[-1]}": f"largest error in Q of {species[-1]}",
        f"time_of_error_{species[-1]}": "time of that error",
        f"largest_mean_error_{species[0]}": f"largest error in the mean of {species[0]}",
    }
    figure = Figure(figsize=(1.5 + 3.5 * len(varied), 8), layout="constrained")
    panels = figure.subplots(len(measures), len(varied), sharex="col", squeeze=False)
    for column, key in zip(panels.T, varied, strict=True):
        held = {other: found[len(found) // 2] for other, found in values.items() if other != key}
        curves = defaultdict(list)
        for row in rows:
            # The uniform model with no tails is the same at every truncation.
            for b in values["truncation"] if row["model"] == "uniform" else [row["truncation"]]:
                if all((point := {**row, "truncation": b})[k] == v for k, v in held.items()):
                    curves[row["model"]].append(point)
        for panel, (measure, label) in zip(column, measures.items(), strict=True):
            for model, points in curves.items():
                points.sort(key=lambda point: point[key])
                panel.plot(
                    [p[key] for p in points], [p[measure] for p in points], ".-", label=model
                )
            is_positive = any(p[measure] > 0 for points in curves.values() for p in points)
            is_log = is_positive and not measure.startswith("time")
            panel.set(ylabel=label, yscale="log" if is_log else "linear")
        column[0].set_title(", ".join(f"{k} {v}" for k, v in held.items()), fontsize="small")
        column[-1].set_xlabel(key)
    panels[0, 0].legend(fontsize="small")
    with drafting(path) as draft:
        figure.savefig(draft, format="png")
