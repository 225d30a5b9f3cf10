"""Figures of lines: series, an S-curve, spectra, and a closure beside its simulation."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mgsim.errors import InputError, suggestion
from mgsim.expressions import nodes
from mgsim.pictures.canvas import extent, literal, panels
from mgsim.pictures.results import Results
from mgsim.storage.dataset import open_dataset

_MOST_CURVES = 5  # times in one panel
_SPIKE = 20  # a start this many times the later values would flatten them


def draw_series(results: Results) -> Figure | None:
    series = open_dataset(results.path, "series")
    if not series.data_vars or len(series["t"]) < 2:
        return None
    figure, axes = panels(len(series.data_vars))
    times = series["t"].values
    for (name, values), panel in zip(series.data_vars.items(), axes, strict=True):
        panel.plot(times, values, ".-" if len(times) < 40 else "-")
        panel.set(title=literal(str(name)), xlabel=results.clock)
        later = np.abs(np.nan_to_num(values.values[times > times[0] + np.ptp(times) / 100])).max()
        if 0 < _SPIKE * later < np.abs(np.nan_to_num(values.values)).max():
            panel.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(later)))
        elif (span := extent(values.values)) != (values.min(), values.max()):
            panel.set_ylim(span)
    return figure


def draw_against(results: Results, across: str) -> Figure | None:
    """Each other series against one, in the order of time, which an arrow shows."""
    series = open_dataset(results.path, "series")
    names = list(map(str, series.data_vars))
    if across not in names:
        raise InputError(
            f"--against: the run has no series '{across}'. {suggestion(across, names)}"
        )
    if len(names) < 2:
        raise InputError(f"--against: {across} is the only series. Add one to [output.series].")
    if len(series["t"]) < 2:
        return None
    figure, axes = _against(series, across)
    for panel in axes:
        points = panel.lines[0].get_xydata()
        points = points[np.isfinite(points).all(axis=1)]
        if len(points) > 1:
            moves = np.hypot(*(np.diff(points, axis=0) / (np.ptp(points, axis=0) + 1e-300)).T)
            place = int(np.searchsorted(np.cumsum(moves), moves.sum() / 5))
            style = {"arrowstyle": "-|>", "color": "C0", "shrinkA": 0, "shrinkB": 0}
            panel.annotate("", points[place + 1], points[place], arrowprops=style)
    return figure


def _against(series: Any, across: str) -> tuple[Figure, list[Any]]:
    others = [str(name) for name in series.data_vars if name != across]
    figure, axes = panels(len(others), 5, 3.8)
    for name, panel in zip(others, axes, strict=True):
        panel.plot(series[across], series[name])
        panel.set(xlabel=literal(across), ylabel=literal(name))
    return figure, axes


def draw_s_curve(results: Results) -> Figure | None:
    """Each other series against the first that depends on the scale of N alone."""
    given = results.case.output.series
    across = next((name for name in given if given[name].free_symbols == {nodes.SCALE}), None)
    series = open_dataset(results.path, "series")
    if across is None or len(series.data_vars) < 2:
        return None
    figure, axes = _against(series, across)
    for name, panel in zip((n for n in series.data_vars if n != across), axes, strict=True):
        panel.set_xscale("log" if (series[across] > 0).all() else "linear")
        for turn in results.summary.get("turning_points", ()):
            if across in turn and name in turn:
                panel.plot(turn[across], turn[name], "o", label=f"turns at {turn[across]:.5g}")
                panel.legend(fontsize="small")
    return figure


def draw_spectra(results: Results, until: float) -> Figure | None:
    spectra = open_dataset(results.path, "spectra")
    if not spectra.data_vars or not (spectra["t"] <= until).any():
        return None
    spectra = spectra.sel(t=spectra["t"] <= until).isel(wavenumber=slice(1, None))
    chosen = np.unique(np.linspace(0, len(spectra["t"]) - 1, _MOST_CURVES).round().astype(int))
    figure, axes = panels(len(spectra.data_vars), 5, 3.8)
    for (name, energies), panel in zip(spectra.data_vars.items(), axes, strict=True):
        floor = 1e-20 * float(energies.max())  # below it is rounding error
        for curve in energies.isel(t=chosen):
            shown, label = curve.where(curve > floor), f"t = {curve.t:.4g}"
            panel.plot(curve["wavenumber"], shown, ".-", markersize=3, label=label)
        panel.set(title=f"spectrum of {name}", xlabel="wavenumber", xscale="log")
        panel.set_yscale("log" if floor else "linear")
    axes[0].legend(fontsize="small")
    return figure


def draw_closure(results: Results, time: float) -> Figure | None:
    profiles = open_dataset(results.path, "closure")
    if not profiles.data_vars:
        return None
    now, species = profiles.sel(t=time, method="nearest"), list(results.case.species)
    eta, columns = now["eta"], len(species) + 1
    figure, axes = panels(2 * columns, 3.6, 3, columns)
    for name, above, below in zip(species, axes, axes[columns:], strict=False):
        above.plot(eta, now[f"simulated_{name}"], "k.", label="simulation")
        above.plot(eta, now[f"modelled_{name}"], label="closure")
        above.set_title(f"conditional mean of {name}")
        below.plot(eta, now[f"epsilon_{name}"], "k", label="sum")
        for term in ("correlation", "dissipation", "reaction"):
            below.plot(eta, now[f"epsilon_{term}_{name}"], linewidth=1, label=term)
        below.set_title(f"neglected terms for {name}")
    for panel, name in [(axes[columns - 1], "density"), (axes[-1], "dissipation")]:
        panel.plot(eta, now[name], "k")
        panel.set(title=name, ylim=(0, None))
    for panel in axes:
        panel.set_xlabel("eta")
    for panel in axes[::columns]:
        panel.legend(fontsize="small")
    figure.suptitle(f"t = {now.t:.6g}")
    return figure
