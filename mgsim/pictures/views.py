"""The fields at one time: profiles on a line, and maps of a plane or of slices through more."""

import abc
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from mgsim.errors import InputError
from mgsim.pictures.canvas import colour_scale, extent, panels
from mgsim.pictures.results import Cut, Results

_ARROWS = 18  # along each side of a map
_MOST_HISTORY = 1000  # snapshots in a space-time diagram


class View(abc.ABC):
    """A figure whose scales suit some snapshots, any of which it can show."""

    figure: Figure

    def __init__(self, results: Results) -> None:
        self._results = results

    def show(self, snapshot: int) -> None:
        self._fill(snapshot)
        self.figure.suptitle(f"{self._results.clock} = {self._results.times[snapshot]:.6g}")

    @abc.abstractmethod
    def _fill(self, snapshot: int) -> None: ...


def _range(results: Results, name: str, snapshots: Sequence[int], cuts: Sequence[Cut]) -> tuple:
    ends = []
    for snapshot, cut in itertools.product(snapshots, cuts):
        values = results.values(name, snapshot, cut).ravel()
        ends += [np.fmin.reduce(values), np.fmax.reduce(values)]
    return extent(np.array(ends))


class Profiles(View):
    def __init__(self, results: Results, names: Sequence[str], snapshots: Sequence[int]) -> None:
        super().__init__(results)
        ((label, axis),) = results.axes.items()
        self.figure, axes = panels(len(names))
        self._lines = {}
        for name, panel in zip(names, axes, strict=True):
            (self._lines[name],) = panel.plot(axis.centres, 0 * axis.centres)
            low, high = _range(results, name, snapshots, [{}])
            margin = (high - low) / 20
            panel.set(title=name, xlabel=label, xlim=axis.faces[[0, -1]])
            panel.set_ylim(low - margin, high + margin)
            _mark_layers(panel, results)

    def _fill(self, snapshot: int) -> None:
        for name, line in self._lines.items():
            line.set_ydata(self._results.values(name, snapshot, {}))


def draw_history(results: Results, names: Sequence[str]) -> Figure:
    """Space-time diagrams of a run with one axis."""
    ((label, axis),) = results.axes.items()
    chosen = slice(None, None, -(-len(results.times) // _MOST_HISTORY))
    times = results.times[chosen]
    edges = np.array([times[0], *(times[:-1] + times[1:]) / 2, times[-1]])
    figure, axes = panels(len(names))
    for name, panel in zip(names, axes, strict=True):
        values = results.values(name, chosen, {})
        figure.colorbar(
            panel.pcolormesh(axis.faces, edges, values, **colour_scale(*extent(values)))
        )
        panel.set(title=name, xlabel=label, ylabel=results.clock)
        _mark_layers(panel, results)
    return figure


def _mark_layers(panel: Any, results: Results) -> None:
    (axis,) = results.axes.values()
    for face in axis.faces[1:-1][np.diff(results.regions({})) != 0]:
        panel.axvline(face, color="black", linewidth=0.8, linestyle="--")


class Maps(View):
    """With more than two axes there is a slice for each pair, through the cell `centre`."""

    def __init__(
        self,
        results: Results,
        names: Sequence[str],
        snapshots: Sequence[int],
        centre: Mapping[str, int],
        *,
        arrows: bool = False,
    ) -> None:
        super().__init__(results)
        pairs = list(itertools.combinations(results.axes, 2))[:3]
        cuts = [{a: i for a, i in centre.items() if a not in pair} for pair in pairs]
        columns = len(pairs) if len(pairs) > 1 else None
        self.figure, axes = panels(len(names) * len(pairs), 4.2, 3.5, columns)
        self._images, self._arrows = [], []
        for number, name in enumerate(names):
            scale = colour_scale(*_range(results, name, snapshots, cuts))
            row = axes[number * len(pairs) : (number + 1) * len(pairs)]
            for panel, pair, cut in zip(row, pairs, cuts, strict=True):
                image = draw_map(panel, results, pair, cut, results.values(name, 0, cut), scale)
                place = (f"{a} = {results.axes[a].centres[i]:.4g}" for a, i in cut.items())
                panel.set(title=", ".join([name, *place]), xlabel=pair[0], ylabel=pair[1])
                self._images.append((image, name, cut))
                if arrows:
                    self._arrows.append(_Arrows(panel, results, pair, cut, snapshots))
            self.figure.colorbar(image, ax=row)

    def _fill(self, snapshot: int) -> None:
        for image, name, cut in self._images:
            image.set_array(self._results.values(name, snapshot, cut).T)
        for arrows in self._arrows:
            arrows.show(snapshot)


def draw_map(
    panel: Any, results: Results, pair: Sequence[str], cut: Cut, values: np.ndarray, scale: dict
) -> Any:
    """Each cell at its true place. The two axes share a scale unless that would leave a sliver."""
    across, up = (results.axes[name] for name in pair)
    if across.uniform and up.uniform and "eta" not in pair:
        box = (*across.faces[[0, -1]], *up.faces[[0, -1]])
        image = panel.imshow(values.T, origin="lower", extent=box, **scale)
    else:
        image = panel.pcolormesh(across.faces, up.faces, values.T, **scale)
    is_alike = 1 / 4 <= across.length / up.length <= 4 and "eta" not in pair
    panel.set_aspect("equal" if is_alike else "auto")

    regions, x, y = results.regions(cut), across.faces, up.faces
    upright = [
        [(x[i + 1], y[j]), (x[i + 1], y[j + 1])] for i, j in np.argwhere(np.diff(regions, axis=0))
    ]
    level = [
        [(x[i], y[j + 1]), (x[i + 1], y[j + 1])] for i, j in np.argwhere(np.diff(regions, axis=1))
    ]
    for colour, width in [("white", 1.8), ("black", 0.8)]:
        outline = LineCollection(upright + level, colors=colour, linewidths=width)
        panel.add_collection(outline, autolim=False)
    return image


class _Arrows:
    """The velocity in a map's plane, on one scale for all the snapshots."""

    def __init__(
        self, panel: Any, results: Results, pair: Sequence[str], cut: Cut, snapshots: Sequence[int]
    ) -> None:
        self._results, self._names = results, [f"velocity_{axis}" for axis in pair]
        if not set(self._names) <= set(results.fields):
            needed = " and ".join(self._names)
            raise InputError(f"--arrows: needs {needed} among the run's output.fields.")
        strides = {name: -(-results.axes[name].size // _ARROWS) for name in pair}
        thinned = {name: slice(stride // 2, None, stride) for name, stride in strides.items()}
        self._cut = {**cut, **thinned}
        speeds = np.array([np.hypot(*self._components(snapshot)) for snapshot in snapshots])
        fastest = float(np.nan_to_num(speeds).max())
        points = (results.axes[name].centres[part] for name, part in thinned.items())
        style = {"color": "white", "edgecolor": "black", "linewidth": 0.4, "width": 0.006}
        size = {"angles": "xy", "scale_units": "width", "scale": _ARROWS * (fastest or 1)}
        self._quiver = panel.quiver(*points, *self._components(0), pivot="mid", **size, **style)
        panel.set_xlabel(f"{pair[0]}    (longest arrow: {fastest:.3g})")

    def show(self, snapshot: int) -> None:
        self._quiver.set_UVC(*self._components(snapshot))

    def _components(self, snapshot: int) -> list[np.ndarray]:
        return [self._results.values(name, snapshot, self._cut).T for name in self._names]
