"""The figures of a sweep: each result against the keys, and each run's last map."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mgsim.analysis.members import COMPLETE
from mgsim.analysis.sweep import Row, Sweep
from mgsim.analysis.variation import Variation
from mgsim.case.case import Case
from mgsim.pictures.canvas import colour_scale, extent, literal, panels, save

_MOST_MAPS = 150
_MOST_CURVES = 4  # with more values of a second key, results are drawn as a map


def draw_sweep(sweep: Sweep, rows: list[Row]) -> list[Path]:
    paths = []
    for name, figure in [("sweep", _results(sweep, rows)), ("fields", _maps(sweep, rows))]:
        if figure is None:
            (sweep.path / f"{name}.png").unlink(missing_ok=True)
        else:
            paths.append(save(figure, sweep.path / f"{name}.png"))
    return paths


def _results(sweep: Sweep, rows: list[Row]) -> Figure | None:
    columns = list(rows[0])
    if not (names := columns[columns.index("t") + 1 : columns.index("run.folder")]):
        return None
    first, *others = sweep.variations
    figure, axes = panels(len(names), 4.8, 3.7)
    for name, panel in zip(names, axes, strict=True):
        values = np.array([row[name] for row in rows], dtype=float).reshape(len(first.values), -1)
        panel.set(title=literal(name), xlabel=literal(first.name))
        if len(others) == 1 and min(values.shape) > _MOST_CURVES:
            figure.colorbar(
                panel.imshow(
                    values.T, origin="lower", aspect="auto", **colour_scale(*extent(values))
                )
            )
            _label(panel.xaxis, first)
            _label(panel.yaxis, others[0])
            continue
        places = np.array(first.numbers or range(len(values)))
        order = np.argsort(places)
        for curve, combination in zip(values.T, sweep.combinations, strict=False):
            label = ", ".join(
                f"{v.name} = {x}" for v, x in zip(others, combination[1:], strict=True)
            )
            style = "o-" if first.numbers else "o"
            panel.plot(places[order], curve[order], style, markersize=4, label=literal(label))
        if first.numbers is None:
            _label(panel.xaxis, first)
        elif first.is_logarithmic:
            low, high = extent(values)
            panel.set(xscale="log", yscale="log" if high > 30 * low > 0 else "linear")
    if others and axes[0].lines and len(axes[0].lines) <= 12:
        axes[0].legend(fontsize="small")
    return figure


def _label(axis: Any, variation: Variation) -> None:
    stride = -(-len(variation.values) // 8)
    axis.set_ticks(range(0, len(variation.values), stride), _short(variation)[::stride])
    axis.set_label_text(literal(variation.name))


def _short(variation: Variation) -> list[str]:
    if variation.numbers is None:
        return list(map(literal, variation.values))
    return [f"{number:.4g}" for number in variation.numbers]


def _maps(sweep: Sweep, rows: list[Row]) -> Figure | None:
    """The last field of each run with two axes. The first key rises to the right, the second up."""
    cases = [member.case for member in sweep.members if isinstance(member.case, Case)]
    done = [number for number, row in enumerate(rows) if row["run.status"] in COMPLETE]
    is_flat = all(len(case.grid.shape) == 2 and case.output_fields for case in cases)
    if not (is_flat and done and len(rows) <= _MOST_MAPS and len(sweep.variations) <= 2):
        return None
    from mgsim.pictures.results import Results
    from mgsim.pictures.views import draw_map

    name, (first, *others) = cases[0].output_fields[-1], sweep.variations
    runs = {number: Results(sweep.members[number].path) for number in done}
    maps = {n: run.values(name, -1, {}) for n, run in runs.items() if name in run.fields}
    if not maps:
        return None
    scale, height = colour_scale(*extent(*maps.values())), len(rows) // len(first.values)
    figure, axes = panels(len(rows), 1.7, 1.7, len(first.values) if others else min(len(rows), 6))
    figure.set_figwidth(figure.get_figwidth() + 1)
    for number in range(len(rows)):
        column, row = divmod(number, height)
        panel = axes[(height - 1 - row) * len(first.values) + column]
        if number in maps:
            image = draw_map(panel, runs[number], list(runs[number].axes), {}, maps[number], scale)
        panel.set(xticks=[], yticks=[])
        if row == 0:
            panel.set_xlabel(f"{literal(first.name)} = {_short(first)[column]}")
        if others and column == 0:
            panel.set_ylabel(f"{literal(others[0].name)} = {_short(others[0])[row]}")
    figure.colorbar(image, ax=axes, label=name, shrink=0.6)
    return figure
