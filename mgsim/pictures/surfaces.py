"""Species that live on a boundary, drawn on it and not in the cells that hold them."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from mgsim.geometry.faces import Geometry
from mgsim.pictures.canvas import colour_scale, extent, panels
from mgsim.pictures.results import Results


def draw_surfaces(results: Results, names: Sequence[str], snapshot: int) -> Figure:
    """Against time on a point, as a profile along a straight line, and otherwise in colours."""
    figure, axes = panels(len(names))
    cells = np.ix_(*(range(axis.size) for axis in results.axes.values()))
    for name, panel in zip(names, axes, strict=True):
        species = results.case.surface_species_in(results.case.fields[name])[0]
        areas, place = Geometry(results.case).surface(species, cells)
        points = {str(x): along[areas > 0] for x, along in place.items()}
        varying = [x for x, axis in results.axes.items() if np.ptp(points[x]) > 1e-6 * axis.length]
        values = results.values(name, snapshot, {})[areas > 0]
        panel.set_title(f"{name} on {results.case.surface_species[species]}")
        if not varying:
            history = results.values(name, slice(None), {})[:, areas > 0]
            panel.plot(results.times, history, "o")
            panel.set_xlabel(results.clock)
        elif len(varying) == 1:
            panel.plot(points[varying[0]], values)
            panel.set_xlabel(varying[0])
        else:
            if len(varying) == 3:
                title, position = panel.get_title(), panel.get_subplotspec()
                panel.remove()
                panel = figure.add_subplot(position, projection="3d", title=title)
            dots = panel.scatter(
                *map(points.get, varying), c=values, **colour_scale(*extent(values))
            )
            panel.set(**{f"{label}label": x for label, x in zip("xyz", varying, strict=False)})
            figure.colorbar(dots, ax=panel)
    figure.suptitle(f"{results.clock} = {results.times[snapshot]:.6g}")
    return figure
