"""A case on some of its cells, for a look at a grid that is too large to hold."""

import numpy as np

from mgsim.case.case import Case
from mgsim.case.grid import Axis

_MOST_CELLS = 1 << 21


class _SampledAxis(Axis):
    points: np.ndarray

    @property
    def centres(self) -> np.ndarray:
        return self.points


def sampled(case: Case) -> Case:
    """Cells spread evenly, with those at the ends, in the middle and nearest to 0."""
    axes, count = {}, round(_MOST_CELLS ** (1 / len(case.grid.axes))) | 1
    for name, axis in case.grid.axes.items():
        if axis.size > count:
            spread = np.linspace(0, axis.size - 1, count).round().astype(int)
            points = axis.centres[np.union1d(spread, np.abs(axis.centres).argmin())]
            axes[name] = _SampledAxis.model_construct(
                edges=(axis.edges[0], axis.edges[-1]), cells=(len(points),), points=points
            )
    return case.changed(grid=case.grid.model_copy(update=axes))
