"""du/dt = F(u, t), with the wide stencil in place of the finite volumes' diffusion."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from mgsim.expressions.nodes import Absolute, Maximum
from mgsim.fft.basis import Basis
from mgsim.fft.local_basis import REACH, images
from mgsim.kernels.program import compile_terms
from mgsim.kernels.statements import Kernel
from mgsim.methods.differences.advection import Advection
from mgsim.methods.differences.ghosts import Ghosts
from mgsim.methods.differences.operator import WideOperator
from mgsim.methods.differences.stencil import FIRST_DERIVATIVE, RADIUS, SECOND_DERIVATIVE
from mgsim.methods.finite_volume.equations import Action, Equations
from mgsim.methods.finite_volume.medium import Medium
from mgsim.methods.finite_volume.stencil import Entries
from mgsim.methods.finite_volume.surfaces import Surface
from mgsim.model.kinetics import fastest_rate
from mgsim.model.model import Model
from mgsim.model.traces import trace_growth_rates
from mgsim.parallel.domain import Domain

# No estimate of the error sees a trace that dies away and later regrows. Counting its rate so many
# times keeps the substeps short enough to follow it.
_TRACE_WEIGHT = 8


class WideEquations(Equations):
    """The stencil's mirrors stand for the boundaries, so there are no surfaces."""

    def __init__(self, model: Model, domain: Domain, bases: Sequence[Basis]) -> None:
        super().__init__(model, domain)
        self._bases, dtype = bases, model.case.dtype
        # Explicit substeps are so many that fused kernels repay their compilation on any grid.
        self.is_small, self._is_tuned = False, len(bases) > 1
        self._ghosts = [Ghosts(domain, a, basis, dtype) for a, basis in enumerate(bases[:-1])]
        self._densities = np.array([basis.axis.size / basis.axis.length for basis in bases])
        self._rates = model.diffusivities * self._densities**2  # D / h^2, shape (species, axes)
        self.diffusion_radius = RADIUS * float(self._rates.sum(axis=1).max())
        self.advection = Advection(model, domain, bases, self._ghosts) if model.case.flow else None

    def transport_entries(self, time: float) -> Iterator[Entries]:
        """For a grid that is wholly on this rank."""
        domain, own = self.domain, np.arange(self.neighbourhood.count)
        cells = [np.broadcast_to(i, domain.shape).ravel() for i in domain.layout.cells]
        for axis, basis in enumerate(self._bases):
            stride, speeds = int(np.prod(domain.shape[axis + 1 :])), np.zeros(len(own))
            if self.advection:
                speeds = self._densities[axis] * self.advection.flow(time)[axis].ravel()
            for distance in (*range(-REACH, 0), *range(1, REACH + 1)):
                index, signs = images(basis, cells[axis] + distance)
                places, far = own + stride * (index - cells[axis]), abs(distance) - 1
                carried = -np.sign(distance) * FIRST_DERIVATIVE[far] * speeds[places]
                for n, rate in enumerate(self._rates[:, axis]):
                    yield Entries(
                        n, n, own, places, rate * SECOND_DERIVATIVE[far] * signs + carried
                    )
        for n, rate in enumerate(self._rates.sum(axis=1)):
            yield Entries(n, n, own, own, np.full(len(own), -2 * rate * SECOND_DERIVATIVE.sum()))

    def transport_product(self, change: np.ndarray, time: float) -> np.ndarray:
        result = np.empty_like(change)
        self._bind_deviations(change, result)(time)
        return result

    def update_coefficients(self, time: float) -> None:
        """Only the flow changes, and that looks after itself."""

    def sweeping_medium(self) -> Medium:
        """Sweeps of order 2 must damp the shortest waves as the wide stencil does."""
        return Medium(self.model, RADIUS / 4)

    def reaction_radius(self, fields: np.ndarray, time: float) -> float:
        """The largest `fastest_rate` of any cell, or more for the sake of a trace. Collective."""
        largest = self._reaction_radius(list(fields), [time])[0]
        return self.domain.comm.allreduce(float(np.nan_to_num(largest, nan=np.inf)), MPI.MAX)

    def _find_surfaces(self) -> list[Surface]:
        return []

    def _transport(self, fields: np.ndarray, time: float, result: np.ndarray) -> list[Action]:
        if self.advection:
            self._bind_transport(fields, result)(time)
            return []
        return self._stencils(fields, result)

    def _bind_transport(self, fields: np.ndarray, result: np.ndarray) -> Callable[[float], None]:
        deviations = self._bind_deviations(fields, result)

        def move(time: float) -> None:
            deviations(time)
            if self.advection:
                self.advection.add_backgrounds(time, result)

        return move

    def _bind_deviations(self, fields: np.ndarray, result: np.ndarray) -> Callable[[float], None]:
        """The part of the transport that is linear in the fields."""
        whole, kept = (
            slice(0, fields.shape[1]),
            None if self._ghosts else self._stencils(fields, result),
        )

        def move(time: float) -> None:
            for stencil in kept or self._stencils(fields, result):
                stencil(whole)
            if self.advection:
                self.advection.add_deviations(fields, time, result)

        return move

    def _halo(self, fields: np.ndarray) -> list[Any]:
        return [ghosts(fields) for ghosts in self._ghosts]

    @functools.cached_property
    def _diffusions(self) -> list[Any]:
        shape, dtype = self.domain.shape, self.case.dtype
        return [WideOperator(2, rates, self._bases[-1], shape, dtype) for rates in self._rates]

    @functools.cached_property
    def _reaction_radius(self) -> Kernel:
        case, rate = self.case, fastest_rate(self.kinetics.jacobian)
        for growth in filter(None, trace_growth_rates(self.model)):
            rate = Maximum(rate, _TRACE_WEIGHT * Absolute(case.centred(growth)))
        return compile_terms(
            case.unknowns, [], [rate], dtype=case.dtype, coordinates=self.domain.coordinates
        )
