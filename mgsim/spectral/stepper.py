"""What the spectral steppers share."""

from collections.abc import Sequence

from sympy import Expr

from mgsim.case.case import Case
from mgsim.parallel.domain import Domain
from mgsim.spectral.basis import Basis
from mgsim.spectral.probe import line_through
from mgsim.stepper import Fields, Stepper


class SpectralStepper(Stepper):
    """A stepper whose fields are trigonometric polynomials."""

    def __init__(self, case: Case, domain: Domain) -> None:
        super().__init__(case, domain)
        self.bases = [
            Basis(axis, halved=name == case.grid.halved_axis)
            for name, axis in case.grid.axes.items()
        ]

    def probe(self, symbol: Expr, point: Sequence[float], time: float, fields: Fields) -> float:
        weights = [b.interpolation_weights(x) for b, x in zip(self.bases, point, strict=True)]
        return float(line_through(self.domain, weights, fields(symbol), 0) @ weights[0])
