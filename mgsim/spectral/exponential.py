"""The exponential method: diffusion and the linear reaction together and exactly, on spectra."""

import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np
from mpi4py import MPI
from sympy import Expr

from mgsim.case.case import Case
from mgsim.parallel.domain import Domain
from mgsim.parallel.pencils import Block
from mgsim.spectral.krogstad import Krogstad
from mgsim.spectral.operator import LinearOperator
from mgsim.spectral.probe import DefectCorrection
from mgsim.spectral.stepper import SpectralStepper
from mgsim.spectral.system import ReactionDiffusion, System
from mgsim.spectral.transform import Transform
from mgsim.stepper import Fields
from mgsim.symbolic.kinetics import analyse

_GROWTH_BETWEEN_CLEANINGS = 5.0  # as an exponent


class ExponentialStepper(SpectralStepper):
    """Sizes and errors are sums of |mode|. That bounds the largest value on the grid, so a small
    structure in a large box is held to the tolerance as firmly as one that fills it.
    """

    error_order = 4

    def __init__(self, case: Case, domain: Domain) -> None:
        super().__init__(case, domain)
        self.transform = Transform(domain, self.bases, case.dtype)
        self.kinetics = analyse(case)
        system = self._build_system()
        self._operator = LinearOperator(
            system.jacobian, system.diffusivities, self.transform, case.solver.dealias
        )
        adaptive = case.time.step is None
        self.scheme = Krogstad(system, self._operator, self.transform, adaptive=adaptive)
        self._growth_rate = domain.comm.allreduce(self._operator.largest_growth_rate(), MPI.MAX)

    def step(self, time: float, length: float) -> bool:
        sizes = self.domain.comm.allreduce(self.scheme.propose(time, length))
        finite = bool(np.isfinite(sizes).all())
        if finite:
            self._accept(time, length)
        return finite

    def attempt(self, time: float, length: float) -> float:
        sizes = self.domain.comm.allreduce(self.scheme.propose(time, length))
        if not np.isfinite(sizes).all():
            return math.inf
        error = self.relative_error(self.scheme.errors(), sizes)
        if error <= 1:
            self._accept(time, length)
        return error

    def field(self, symbol: Expr) -> np.ndarray:
        return self.transform.backward(self.scheme.state[self.kinetics.deviations.index(symbol)])

    def set_field(self, symbol: Expr, values: np.ndarray) -> None:
        spectrum = self.scheme.state[self.kinetics.deviations.index(symbol)]
        self.transform.forward(values, spectrum)
        self._drop_aliased(spectrum)

    def probe(self, point: Sequence[float], time: float, fields: Fields) -> Sequence[float]:
        if self._correction is None:
            return super().probe(point, time, fields)
        return list(
            self._correction(self.bases, list(map(fields, self.case.unknowns)), point, time)
        )

    def state(self) -> Mapping[str, Block]:
        self.scheme.state_changed()
        pairs = zip(self.kinetics.deviations, self.scheme.state, strict=False)
        return {f"spectrum_{phi}": Block(array, self.transform.layout) for phi, array in pairs}

    @functools.cached_property
    def _correction(self) -> DefectCorrection | None:
        applies = self.kinetics.remainders and self.case.diffusivities.all()
        if self.case.solver.dealias is not None or not applies:
            return None
        return DefectCorrection(self.domain, self.kinetics, self.case.diffusivities)

    def _build_system(self) -> System:
        return ReactionDiffusion(self.case, self.kinetics, self.transform)

    def _drop_aliased(self, spectrum: np.ndarray) -> None:
        if self.case.solver.dealias is not None:
            spectrum[self._operator.rows == self._operator.count] = 0
        self.scheme.state_changed()

    def _accept(self, time: float, length: float) -> None:
        self.scheme.accept()
        # Rounding gives a spectrum a part that belongs to no real field. The nonlinear terms cannot
        # see it, so where L is unstable it would grow until it swamped the solution.
        rate = self._growth_rate / _GROWTH_BETWEEN_CLEANINGS
        if math.floor(rate * (time + length)) > math.floor(rate * time):
            self._keep_real_part()

    def _keep_real_part(self) -> None:
        for spectrum in self.scheme.state:
            self.transform.apply(lambda _, a, b: np.copyto(b[0], a[0]), [spectrum], [spectrum])
            self._drop_aliased(spectrum)
