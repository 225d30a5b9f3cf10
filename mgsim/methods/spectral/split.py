"""The split method: exact diffusion and pointwise reaction, in turn, on the grid's values.

    Lie       diffuse(h) react(h)                    first order
    Strang    react(h / 2) diffuse(h) react(h / 2)   second order

The rightmost acts first.
"""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from mgsim.methods.reaction import ReactionStep, reaction_order
from mgsim.methods.spectral.step_check import check_step, is_check_due
from mgsim.methods.spectral.stepper import SpectralStepper
from mgsim.model.model import Model
from mgsim.parallel.domain import Domain
from mgsim.parallel.sweeps import Sweeps
from mgsim.stepping.doubling import DoublingStepper, largest_size

_CHECK_INTERVAL = 64  # fixed steps


class Splitting(SpectralStepper, DoublingStepper):
    """The reaction's side of a split step."""

    def __init__(self, model: Model, domain: Domain) -> None:
        super().__init__(model, domain)
        case = self.case
        self.is_strang = case.solver.splitting == "strang"
        self.error_order = 1 + min(2 if self.is_strang else 1, reaction_order(case.solver))
        if case.species:
            self._reaction = ReactionStep(model, domain)

    def react(self, time: float, length: float) -> Callable[[slice], bool]:
        """A function that advances a chunk, and returns whether any cell failed."""
        species = list(self.fields.values())[: len(self.case.species)]
        return self._reaction.over(species, time, length)

    def check_reaction(self, time: float, length: float) -> None:
        """Now and then, compares a fixed step's reaction with two halves, a chunk at a time."""
        if not (self.case.species and is_check_due(self, time, length, _CHECK_INTERVAL)):
            return
        species = list(self.fields.values())[: len(self.case.species)]
        part, found = length / 2 if self.is_strang else length, np.zeros((2, len(species)))
        for chunk in self.domain.slabs:
            whole, halves = ([field[chunk].copy() for field in species] for _ in range(2))
            self._reaction(whole, time, part, chunk)
            for start in (time, time + part / 2):
                self._reaction(halves, start, part / 2, chunk)
            pairs = [
                (largest_size(b), largest_size(a - b)) for a, b in zip(whole, halves, strict=True)
            ]
            np.fmax(found, np.transpose(pairs), out=found)
        self.domain.comm.Allreduce(MPI.IN_PLACE, found, MPI.MAX)
        check_step(self, time, *found)


class SplitStepper(Splitting):
    def __init__(self, model: Model, domain: Domain) -> None:
        super().__init__(model, domain)
        case = self.case
        # The factors are real and even in k, so real lines can go in pairs, as complex ones.
        last = len(self.bases) - 1
        bases = [
            dataclasses.replace(b, halved=b.halved and a == last) for a, b in enumerate(self.bases)
        ]
        self._lines = self.planner.lines(bases, [case.dtype] * len(bases), filters=True)
        self._factors = functools.lru_cache(maxsize=256)(self._tabulate)
        self._sweeps = Sweeps(domain, case.dtype)
        self.fields = {symbol: self._sweeps.zeros() for symbol in self.fields}

    def step(self, time: float, length: float) -> bool:
        first = length / 2 if self.is_strang else length
        fields = list(self.fields.values())
        diffusers = [
            functools.partial(self._diffuse, row * length) for row in self.model.diffusivities
        ]
        failed, react, react_again = (
            False,
            self.react(time, first),
            self.react(time + first, first),
        )
        with np.errstate(all="ignore"):
            self.check_reaction(time, length)
            for chunk in self.domain.slabs:
                failed |= react(chunk)
                for field, diffuse in zip(fields, diffusers, strict=True):
                    for axis in self._sweeps.inner:
                        diffuse(field[chunk], axis)
            jobs = zip(fields, diffusers, self.model.diffusivities, strict=True)
            self._sweeps.along_outer(
                *((field, diffuse) for field, diffuse, row in jobs if row.any())
            )
        for chunk in self.domain.slabs:
            if self.is_strang:
                failed |= react_again(chunk)
            else:
                failed |= not all(np.isfinite(field[chunk]).all() for field in fields)
        return not self.domain.comm.allreduce(failed, MPI.LOR)

    def _diffuse(self, spreads: np.ndarray, array: np.ndarray, axis: int) -> None:
        if spreads[axis]:
            self._lines()[axis].filter(array, axis, self._factors(axis, spreads[axis]))

    def _tabulate(self, axis: int, spread: float) -> np.ndarray:
        """exp(-D h k^2) for `spread` = D h, with the transforms' normalisation."""
        basis = dataclasses.replace(self.bases[axis], halved=False)
        factors = np.exp(-spread * basis.wavenumbers**2) / basis.round_trip
        factors[factors < np.sqrt(np.finfo(self.case.dtype).tiny)] = 0  # subnormal numbers are slow
        return factors.astype(self.case.dtype)
