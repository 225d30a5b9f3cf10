"""The method of differences: explicit substeps while they are cheap, and implicit steps beyond."""

import functools
import math

import numpy as np
from mpi4py import MPI

from mgsim.fft.local_basis import REACH, LocalBasis
from mgsim.methods.differences.equations import WideEquations
from mgsim.methods.differences.method import is_direct
from mgsim.methods.finite_volume.implicit import ImplicitStepper
from mgsim.methods.spectral.stepper import SpectralStepper
from mgsim.model.model import Model
from mgsim.parallel.domain import Domain
from mgsim.stepping.abilities import LimitsSteps
from mgsim.stepping.explicit import STABLE, STABLE_ANGLE, Explicit
from mgsim.stepping.stepper import Stepper, floored_sizes, relative_error
from mgsim.stepping.times import inside

_ACCUMULATION = 10  # many substeps add their errors up. This keeps the sum near the tolerance
_MOST_SUBSTEPS = 80  # an implicit step costs about as much as these
_LARGEST_CHANGE = 0.1  # of a species in a run of substeps, so that the series can follow it
# After an implicit step that was hardly worth trying has failed, so many steps may be explicit with
# so many times the usual substeps.
_PAUSE, _STRETCH = 32, 4
# The substeps of a fixed step: their share of the fastest reaction's time, and their largest error.
_FIXED_SHARE, _FIXED_ERROR = 0.25, 1e-3


class DifferenceStepper(SpectralStepper, ImplicitStepper, LimitsSteps):
    """Its points and ends are those of a spectral method, so it shares their measurements."""

    is_monotone, order_in_space = False, 2 * REACH
    equations: WideEquations

    def __init__(self, model: Model, domain: Domain) -> None:
        super().__init__(model, domain)
        self.bases = [LocalBasis(basis.axis, basis.ends, basis.halved) for basis in self.bases]
        self._longest, self.history_arrays = math.inf, int(is_direct(model))

    def discretise(self, domain: Domain) -> WideEquations:
        return WideEquations(self.model, domain, self.bases)

    @property
    def has_been_implicit(self) -> bool:
        return self.memory.get("has_been_implicit", False)

    def step(self, time: float, length: float) -> bool:
        """Substeps are more accurate than one implicit step, so many more are allowed here."""
        count = self._substeps(time, length, _FIXED_SHARE)
        while count <= 8 * _MOST_SUBSTEPS:
            error, _ = self._try_explicit(time, length, count)
            if error * self.case.time.tolerance <= _FIXED_ERROR:
                np.copyto(self._fields, self._explicit.state)
                return True
            count = 4 * math.ceil(count)
        self.memory["has_been_implicit"] = True
        return super().step(time, length)

    def attempt(self, time: float, length: float) -> float:
        count, self._longest = self._substeps(time, length, STABLE), math.inf
        pause = self.memory.get("implicit_pause", 0)
        if count > _MOST_SUBSTEPS * (_STRETCH if pause else 1):
            error = super().attempt(time, length)
            if error <= 1:
                self.memory["has_been_implicit"] = True
            if error <= 1 or count > _STRETCH * _MOST_SUBSTEPS:
                return error
            pause = _PAUSE
        self.memory["implicit_pause"] = max(0, pause - 1)
        self.growth = Stepper.growth
        error, change = self._try_explicit(time, length, count)
        if (error := _ACCUMULATION * error) <= 1:
            np.copyto(self._fields, self._explicit.state)
            self._longest = length * max(1 / count, _LARGEST_CHANGE / max(change, 1e-9))
        return error

    def longest_step(self) -> float:
        return self._longest

    def _try_explicit(self, time: float, length: float, count: float) -> tuple[float, float]:
        """A substep's error over the tolerance, and the relative change in all of them."""
        errors = self._explicit.advance(self._fields, time, length, math.ceil(count))
        found = np.array([errors, *self._explicit.distances(self._fields)], np.float64)
        found = np.nan_to_num(found, nan=np.inf, posinf=np.inf)
        self.domain.comm.Allreduce(MPI.IN_PLACE, found, MPI.MAX)
        errors, changes, self.sizes = found
        with np.errstate(all="ignore"):
            sizes = np.maximum(self.sizes, self.floors)
            scales = floored_sizes(sizes, self.case.dtype, self.case.time.tolerance)
            return relative_error(self.case, errors, sizes), float((changes / scales).max())

    def _substeps(self, time: float, length: float, reaction_share: float) -> float:
        """How many a step would take, before rounding up."""
        reaction = self.equations.reaction_radius(self._fields, inside(time, length)[0])
        rate = self.equations.diffusion_radius / STABLE + reaction / reaction_share
        if advection := self.equations.advection:
            rate += max(map(advection.frequency, inside(time, length))) / STABLE_ANGLE
        return max(length * rate, 1e-9)

    @functools.cached_property
    def _explicit(self) -> Explicit:
        return Explicit(self.equations)
