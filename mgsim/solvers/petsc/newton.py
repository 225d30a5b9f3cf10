"""When Newton's method has converged, for species of very different sizes."""

import functools
from typing import Any

import numpy as np

from mgsim.solvers.newton import NOISE
from mgsim.solvers.petsc.library import PETSc
from mgsim.solvers.petsc.linear import checked
from mgsim.solvers.petsc.system import PetscSystem

_NEGLIGIBLE = 1e-30  # of a species' size


def safeguard(solver: Any, system: PetscSystem) -> None:
    """Make a SNES, whose options have been set, check its linear solves and judge each species."""
    solver.setKSP(checked(solver.getKSP(), system))
    _judge_each_species(solver, system)
    if system.steep and solver.getType() == "newtonls":
        solver.setLineSearchPreCheck(functools.partial(approach_zero, system))


def approach_zero(system: PetscSystem, state: Any, update: Any) -> bool:
    """Let a species that is under a root fall a thousandfold at most, until it is negligible.

    From above, Newton's method overshoots the zero of a root, and from below zero it jumps back.
    """
    values, falls = system.view(state, readonly=True), system.view(update)
    sizes, backgrounds = system.sizes(state), system.equations.model.backgrounds
    for n in system.steep:
        left = values[..., n] + backgrounds[n]
        is_limited = (left > _NEGLIGIBLE * sizes[n]) & (falls[..., n] > 0.999 * left)
        np.copyto(falls[..., n], 0.999 * left, where=is_limited)
    return True


def _judge_each_species(solver: Any, system: PetscSystem) -> None:
    """Give a SNES PETSc's own test, but for each species: its residual has fallen by `snes_rtol`,
    or its update is below `snes_stol` of its size. In one norm, a temperature would hide a radical.
    """
    species, reasons = system.shape[-1], PETSc.SNES.ConvergedReason
    if species == 1 or solver.getType() != "newtonls":
        return
    first = np.zeros(species)

    def verdict(snes: Any, iteration: int, _: tuple) -> int:
        vectors = snes.getFunction()[0], snes.getSolutionUpdate(), snes.getSolution()
        arrays = np.array([vector.getArray(readonly=True) for vector in vectors])
        squares = np.square(arrays).reshape(3, -1, species).sum(axis=1)
        residuals, updates, sizes = np.sqrt(system.domain.comm.allreduce(squares))
        relative, absolute, step, most = snes.getTolerances()
        if not np.isfinite(residuals).all():
            return reasons.DIVERGED_DTOL
        if iteration == 0:
            first[:], updates = residuals, np.full(species, np.inf)
        done = (residuals <= np.maximum(relative * first, absolute)) | (updates <= step * sizes)
        if iteration >= most:
            done |= updates <= NOISE * sizes.max()
        return reasons.CONVERGED_FNORM_RELATIVE if done.all() else reasons.CONVERGED_ITERATING

    solver.setConvergenceTest(verdict)
