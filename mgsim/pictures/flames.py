"""Figures of a closure: a flame along eta, and unconditional means in space."""

import numpy as np
from matplotlib.figure import Figure

from mgsim.pictures.canvas import colour_scale, extent, panels
from mgsim.pictures.results import Results

_MAJOR, _MOST_SPECIES = 5e-3, 6  # the least mass fraction of a main species; and curves in a panel
_MOST_MEANS = 6


def main_fields(results: Results) -> list[str]:
    """The temperature and the heat release, and then the species that the reactions change most."""
    last, eta = results.fields.isel(t=-1), results.axes["eta"].centres

    def change(name: str) -> float:
        values = last[name].values
        return np.abs(values - values[..., :1] * (1 - eta) - values[..., -1:] * eta).max()

    species = sorted((name for name in results.case.species if name in last), key=change)
    return [name for name in ("temperature", "heat_release") if name in last] + species[::-1]


def draw_flame(results: Results, snapshot: int) -> Figure | None:
    """On a grid in space, it is drawn where the temperature is highest."""
    fields = results.fields.isel(t=snapshot)
    if "temperature" not in fields:
        return None
    hottest = fields["temperature"].load().argmax(...)
    place = {axis: int(index) for axis, index in hottest.items() if axis != "eta"}
    line = fields.isel(place | ({"member": 0} if "member" in place else {}))
    species = {name: line[name].values for name in results.case.species if name in line}
    by_range = sorted(species, key=lambda name: -np.ptp(species[name]))
    major = [name for name in by_range if species[name].max() > _MAJOR][:_MOST_SPECIES]
    minor = [name for name in by_range if name not in major and species[name].max() > 1e-12]
    groups = [group for group in (major, minor[:_MOST_SPECIES]) if group]
    figure, axes = panels(1 + len(groups), 4.6, 3.8)
    eta = line["eta"].values
    axes[0].plot(eta, line["temperature"], "C3", label="flame")
    if "mixing_temperature" in line:
        axes[0].plot(eta, line["mixing_temperature"], "0.5", linestyle="--", label="unburnt")
    axes[0].set_ylabel("temperature (K)")
    for panel, group in zip(axes[1:], groups, strict=True):
        for name in group:
            panel.plot(eta, species[name], label=name)
        panel.set_ylabel("mass fraction")
        if group is not major:
            peak = max(species[name].max() for name in group)
            panel.set(yscale="log", ylim=(1e-4 * peak, 2 * peak))
    for panel in axes:
        panel.set_xlabel("eta")
        panel.legend(fontsize="small")
    where = [f"{axis} = {float(line[axis]):.4g}" for axis in place]
    is_steady = results.case.cmc and results.case.cmc.scheme == "steady" and results.clock == "t"
    when = "steady" if is_steady else f"{results.clock} = {results.times[snapshot]:.6g}"
    figure.suptitle(", ".join([when, *where]))
    return figure


def draw_means(results: Results, snapshot: int, names: list[str]) -> Figure | None:
    """With three axes of space, in the middle plane of the last."""
    fields = results.fields.isel(t=snapshot)
    means = [fields[key] for name in names if (key := f"unconditional_{name}") in fields]
    if not means:
        return None
    figure, axes = panels(len(means[:_MOST_MEANS]), 4.8, 3.4)
    for mean, panel in zip(means, axes, strict=False):
        mean = mean.isel({axis: mean.sizes[axis] // 2 for axis in mean.dims[2:]})
        points = [results.axes[str(axis)] for axis in mean.dims]
        if mean.ndim == 1:
            panel.plot(points[0].centres, mean)
        else:
            scale = colour_scale(*extent(mean.values))
            figure.colorbar(panel.pcolormesh(*(x.faces for x in points), mean.T, **scale))
            panel.set_ylabel(mean.dims[1])
        panel.set(title=str(mean.name).replace("_", " ", 1), xlabel=mean.dims[0])
    figure.suptitle(f"{results.clock} = {results.times[snapshot]:.6g}")
    return figure
