"""What the spectral steppers share."""

import dataclasses
from collections.abc import Sequence

from sympy import Expr

from mgsim.case.case import Case
from mgsim.expressions.nodes import deviation
from mgsim.parallel.domain import Domain
from mgsim.spectral.basis import Basis
from mgsim.spectral.limits import EVEN, ODD, ends
from mgsim.spectral.probe import line_through
from mgsim.stepper import Fields, Stepper


class SpectralStepper(Stepper):
    """A stepper whose fields are trigonometric polynomials."""

    def __init__(self, case: Case, domain: Domain) -> None:
        super().__init__(case, domain)
        self.bases = [
            Basis(axis, ends(case, name), halved=name == case.grid.halved_axis)
            for name, axis in case.grid.axes.items()
        ]

    def probe(self, point: Sequence[float], time: float, fields: Fields) -> Sequence[float]:
        values = []
        for symbol in self.case.unknowns:
            pairs = zip(self._bases_of(symbol), point, strict=True)
            weights = [basis.interpolation_weights(position) for basis, position in pairs]
            values.append(line_through(self.domain, weights, fields(symbol), 0) @ weights[0])
        return values

    def outflow(self, species: str, boundary: str, time: float, fields: Fields) -> float:
        grid, total = self.case.grid, 0.0
        widths = [grid.cell_measures(name) for name in grid.axes]
        for number, face in self._sides(boundary):
            basis = self.bases[number]
            line = line_through(self.domain, widths, fields(deviation(species)), number)
            slope = line @ basis.interpolation_weights(basis.axis.faces[face], derivative=1)
            assert basis.ends is not None
            if basis.ends[face > 0] == ODD:
                diffusivity = self.case.diffusivities[
                    list(self.case.species).index(species), number
                ]
                total += diffusivity * slope * (-1 if face else 1)
        return total

    def area(self, boundary: str) -> float:
        return sum(self.domain.volume / self.bases[n].axis.length for n, _ in self._sides(boundary))

    def _sides(self, boundary: str) -> list[tuple[int, int]]:
        """The number of the axis and of the face, for each side."""
        axes, sides = self.case.grid.axes, self.case.boundary[boundary].side
        return sorted({(list(axes).index(side.axis), side.face(axes[side.axis])) for side in sides})

    def _bases_of(self, symbol: Expr) -> list[Basis]:
        """A species that does not diffuse along an axis is not bound by the values at its ends."""
        number = self.case.unknowns.index(symbol)
        if number >= len(self.case.species):
            return self.bases
        return [
            basis if mobile or not basis.ends else dataclasses.replace(basis, ends=(EVEN, EVEN))
            for basis, mobile in zip(self.bases, self.case.diffusivities[number], strict=True)
        ]
