"""What the spectral steppers share."""

from collections.abc import Sequence

import numpy as np
from sympy import Expr

from mgsim.case.case import Case
from mgsim.parallel.domain import Domain
from mgsim.spectral.basis import Basis
from mgsim.stepper import Stepper


class SpectralStepper(Stepper):
    """A stepper whose fields are trigonometric polynomials."""

    def __init__(self, case: Case, domain: Domain) -> None:
        super().__init__(case, domain)
        self.bases = [
            Basis(axis, halved=name == case.grid.halved_axis)
            for name, axis in case.grid.axes.items()
        ]

    def probe(self, symbol: Expr, values: np.ndarray, point: Sequence[float]) -> float:
        for basis, position, part in zip(self.bases, point, self.domain.layout.slices, strict=True):
            values = np.einsum("i,i...->...", basis.interpolation_weights(position)[part], values)
        return self.domain.comm.allreduce(float(values))
