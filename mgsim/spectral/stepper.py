"""What the spectral steppers share."""

from collections.abc import Sequence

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

    def probe(self, point: Sequence[float], time: float, fields: Fields) -> Sequence[float]:
        weights = [b.interpolation_weights(x) for b, x in zip(self.bases, point, strict=True)]
        lines = (line_through(self.domain, weights, fields(u), 0) for u in self.case.unknowns)
        return [float(line @ weights[0]) for line in lines]
