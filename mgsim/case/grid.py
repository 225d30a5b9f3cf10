"""The `[grid]` table: a tensor product of axes, with values at the cell centres."""

import itertools
import math
from functools import cached_property
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import model_validator

from mgsim.case.names import AXIS_NAMES
from mgsim.case.values import AsList, Count, Number, Positive, Table

MOST_CELLS = 10_000_000  # along one axis
_FEWEST_NODES = 32  # for each rank that shares a lone eta axis
_ALLOWED_AXES = {"cartesian": ("x", "y", "z"), "cylindrical": ("r", "z"), "spherical": ("r",)}


class Axis(Table):
    """Layers between successive `edges`. In each, cell widths form a geometric progression."""

    edges: tuple[Number, ...]
    cells: Annotated[tuple[Count, ...], AsList]
    grading: Annotated[tuple[Positive, ...], AsList] | None = None
    periodic: bool = False

    @model_validator(mode="after")
    def _check_layers(self) -> Self:
        layers = len(self.edges) - 1
        if layers < 1 or any(a >= b for a, b in itertools.pairwise(self.edges)):
            raise ValueError("edges must be two or more increasing numbers, as in [0, 1]")
        for key, values in [("cells", self.cells), ("grading", self.grading)]:
            if values is not None and len(values) != layers:
                raise ValueError(
                    f"the edges make {layers} layer(s), but {key} has {len(values)} value(s). "
                    "Give one for each layer"
                )
        if sum(self.cells) > MOST_CELLS:
            raise ValueError(f"has more than {MOST_CELLS:,} cells. Use fewer")
        with np.errstate(all="ignore"):
            widths = np.diff(self.faces)
        if not (np.isfinite(widths).all() and widths.min() > 0):
            raise ValueError("has cells too thin or wide for floating point. Rescale the axis")
        return self

    @property
    def size(self) -> int:
        return sum(self.cells)

    @property
    def length(self) -> float:
        return self.edges[-1] - self.edges[0]

    @property
    def uniform(self) -> bool:
        spacings = np.diff(self.edges) / self.cells
        ungraded = all(ratio == 1 for ratio in self.grading or ())
        return ungraded and bool(np.ptp(spacings) <= 1e-12 * spacings[0])

    @cached_property
    def faces(self) -> np.ndarray:
        """The `size + 1` positions that bound the cells."""
        faces = [np.array(self.edges[:1])]
        ratios = self.grading or [1.0] * len(self.cells)
        layers = zip(itertools.pairwise(self.edges), self.cells, ratios, strict=True)
        for (start, stop), cells, ratio in layers:
            reach = np.cumsum(ratio ** np.linspace(0, 1, cells))
            faces += [start + (stop - start) * reach[:-1] / reach[-1], np.array([stop])]
        return np.concatenate(faces)

    @cached_property
    def centres(self) -> np.ndarray:
        return (self.faces[:-1] + self.faces[1:]) / 2

    @property
    def centres_and_ends(self) -> np.ndarray:
        """With one more point each way: the next centre if it is periodic, and else its end."""
        wrapped = self.centres[-1] - self.length, self.centres[0] + self.length
        low, high = wrapped if self.periodic else self.faces[[0, -1]]
        return np.concatenate([[low], self.centres, [high]])


class NodalAxis(Axis):
    """Values sit on the cells' edges, ends included, and stand for the half cells beside them."""

    @property
    def size(self) -> int:
        return sum(self.cells) + 1

    @cached_property
    def centres(self) -> np.ndarray:
        return Axis.model_construct(**{key: getattr(self, key) for key in Axis.model_fields}).faces

    @cached_property
    def faces(self) -> np.ndarray:
        nodes = self.centres
        return np.concatenate([nodes[:1], (nodes[:-1] + nodes[1:]) / 2, nodes[-1:]])


class Grid(Table):
    coordinates: Literal["cartesian", "cylindrical", "spherical"] = "cartesian"
    x: Axis | None = None
    y: Axis | None = None
    r: Axis | None = None
    z: Axis | None = None

    @model_validator(mode="after")
    def _check_axes(self) -> Self:
        allowed = _ALLOWED_AXES[self.coordinates]
        for name in self.axes:
            if name not in allowed:
                raise ValueError(
                    f"{self.coordinates} coordinates have no axis {name}. "
                    f"Use {', '.join(allowed)}, or change grid.coordinates"
                )
        if not self.axes or ("r" in allowed and self.r is None):
            raise ValueError(
                f"an axis is missing. Add {allowed[0]} = {{ edges = [0, 1], cells = 64 }}"
            )
        if self.r is not None and (self.r.edges[0] < 0 or self.r.periodic):
            raise ValueError("a radius is neither negative nor periodic. Correct grid.r")
        return self

    @property
    def axes(self) -> dict[str, Axis]:
        """The axes that are present, in the order of every array's dimensions."""
        return {name: getattr(self, name) for name in AXIS_NAMES if getattr(self, name)}

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes.values())

    @property
    def halved_axis(self) -> str | None:
        """The last periodic axis. A real field's spectrum needs only half the modes along it."""
        return next((name for name, axis in reversed(self.axes.items()) if axis.periodic), None)

    @property
    def most_ranks(self) -> tuple[int, ...]:
        """The limit along each axis of the process grid, which has one axis fewer than the grid.

        Process axis i splits grid axis i, and after a transpose grid axis i + 1. No block may be
        empty, in a spectrum either.
        """
        modes = [a.size // 2 + 1 if n == self.halved_axis else a.size for n, a in self.axes.items()]
        return tuple(min(pair) for pair in zip(self.shape, modes[1:], strict=False))

    def face_measures(self, name: str) -> np.ndarray:
        """One axis's factor of the area of each face across it."""
        faces = self.axes[name].faces
        if name != "r":
            return np.ones_like(faces)
        return 2 * math.pi * faces if self.coordinates == "cylindrical" else 4 * math.pi * faces**2

    def cell_measures(self, name: str) -> np.ndarray:
        """One axis's factor of each cell's volume: its width, or the ring or shell it spans."""
        inner, outer = self.axes[name].faces[:-1], self.axes[name].faces[1:]
        if name != "r":
            return outer - inner
        if self.coordinates == "cylindrical":
            return math.pi * (outer - inner) * (outer + inner)
        return 4 / 3 * math.pi * (outer - inner) * (outer**2 + outer * inner + inner**2)


class ClosureGrid(Grid):
    """A closure's own grid: the axes of space or the members of a study, and then eta."""

    member: Axis | None = None
    eta: NodalAxis
    keeps_eta_whole: bool = False  # even if it is the only axis

    @classmethod
    def around(
        cls, space: Grid | None, eta: NodalAxis, members: int = 0, keeps_eta_whole: bool = False
    ) -> Self:
        member = Axis.model_construct(edges=(-0.5, members - 0.5), cells=(members,))
        own: dict = {"member": member if members else None, "keeps_eta_whole": keeps_eta_whole}
        return cls.model_construct(**dict(space or {}) | own, eta=eta)

    @property
    def axes(self) -> dict[str, Axis]:
        return super().axes | ({"member": self.member} if self.member else {}) | {"eta": self.eta}

    @property
    def most_ranks(self) -> tuple[int, ...]:
        """It needs no transposes, so every axis but eta may be split. So may eta, if alone."""
        alone = 1 if self.keeps_eta_whole else max(1, self.shape[0] // _FEWEST_NODES)
        return self.shape[:-1] or (alone,)
