"""The figure of a fit: for each series, the data with the fitted curve, and the residuals below."""

from pathlib import Path

import numpy as np

from mgsim.analysis.fitting.observations import Observations
from mgsim.analysis.fitting.search import Optimum
from mgsim.pictures.canvas import literal, panels, save


def draw_fit(observations: Observations, optimum: Optimum, path: Path) -> Path:
    count, points = len(observations.series), observations.points
    figure, axes = panels(2 * count, 5, 2.8, count)
    is_wide = observations.key is not None and 0 < 100 * points[0] <= points[-1]
    rows = zip(observations.series, observations.parts, axes, axes[count:], strict=False)
    for series, part, above, below in rows:
        x, modelled, order = points[series.places], optimum.modelled[part], series.places.argsort()
        bars = series.deviations if len(x) <= 200 else None
        style = {
            "fmt": "o",
            "color": "0.25",
            "markersize": 3 if len(x) <= 200 else 1,
            "linewidth": 0.7,
        }
        above.errorbar(x, series.values, bars, label="data", **style)
        above.plot(x[order], modelled[order], "C3", label="fit", zorder=3)
        above.set_ylabel(literal(series.heading))
        below.axhline(0, color="C3")
        residuals, label = series.values - modelled, "data - fit"
        if series.deviations is not None:
            residuals, label = residuals / series.deviations, "(data - fit) / standard deviation"
        below.errorbar(x, residuals, **style)
        below.set(xlabel=literal(observations.heading), ylabel=label)
        below.sharex(above)
        if is_wide:
            above.set_xscale("log")
            if 0 < 100 * np.minimum(series.values, modelled).min() <= modelled.max():
                above.set_yscale("log")
    axes[0].legend(fontsize="small")
    return save(figure, path)
