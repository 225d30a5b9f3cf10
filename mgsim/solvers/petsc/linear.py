"""PETSc's linear solves, none of which counts as converged until its residual shows it.

PETSc's own verdict may rest on a preconditioned norm, or with `preonly` on nothing at all.
"""

from typing import Any

import numpy as np
from mpi4py import MPI

from mgsim.solvers.newton import NOISE
from mgsim.solvers.petsc.library import PETSc
from mgsim.solvers.petsc.system import PetscSystem

_REDUCTION = 1e-8  # of each species' residual
_ROUNDING = 1e-12  # of the terms that make up a residual
_MOST_PASSES = 10
_DIRECT: dict[str, object] = {"ksp_type": "preonly", "pc_type": "redundant"}
_MOST_FOR_DIRECT = 50_000  # unknowns on a grid, all of which every rank would factorise


def linear_options(system: PetscSystem) -> dict[str, object]:
    """Direct where the system is one line, or many separate ones; otherwise GMRES."""
    if len(system.domain.shape) == 1 and system.domain.comm.size > 1:
        return _DIRECT
    return {
        "ksp_type": "gmres" if system.couples_lines else "preonly",
        "ksp_rtol": 1e-10,
        "ksp_max_it": 1000,
        "pc_type": "bjacobi",
        "sub_pc_type": "ilu",
        # One level of fill couples each species to all those of the next node. That completes the
        # factorisation of a line.
        "sub_pc_factor_levels": int(system.shape[-1] > 1),
    }


def linear_solver(system: PetscSystem) -> Any:
    """A checked KSP for the system's matrix."""
    solver = PETSc.KSP().create(system.domain.comm)
    system.objects.configure(solver, linear_options(system))
    return checked(solver, system)


def checked(solver: Any, system: PetscSystem) -> Any:
    """A KSP that stands in for another, whose options have been set, and owns it."""
    own = system.objects.own
    outer = own(PETSc.KSP().createPython(_Checked(solver, system), system.domain.comm))
    outer.getPC().setType("none")
    outer.setOperators(system.matrix)
    return outer


class _Checked:
    """Refines a solver's answer. Failing that, it tries the default options and a direct solve."""

    def __init__(self, solver: Any, system: PetscSystem) -> None:
        self._system, self._solvers = system, [solver]
        self._residual, self._correction = system.vector(), system.vector()
        fallbacks = [linear_options(system)] * system.objects.has_options
        fallbacks += [_DIRECT] * (system.couples_lines and self._residual.size <= _MOST_FOR_DIRECT)
        for options in fallbacks:
            self._solvers.append(PETSc.KSP().create(system.domain.comm))
            system.objects.configure(self._solvers[-1], options, alone=True)

    def solve(self, outer: Any, right_side: Any, solution: Any) -> None:
        """Called by PETSc."""
        objects, reasons = self._system.objects, PETSc.KSP.ConvergedReason
        for number, solver in enumerate(self._solvers):
            if self._refine(solver, outer.getOperators(), right_side, solution):
                objects.options_have_failed |= number > 0 and objects.has_options
                return outer.setConvergedReason(reasons.CONVERGED_RTOL)
            if self._on_any_rank(solver.getConvergedReason() < 0):
                self._solvers[number] = _renewed(solver)
        return outer.setConvergedReason(reasons.DIVERGED_BREAKDOWN)

    def destroy(self, *_: Any) -> None:
        """Called by PETSc."""
        while self._solvers:
            self._solvers.pop().destroy()

    def _refine(self, solver: Any, operators: tuple, right_side: Any, solution: Any) -> bool:
        residual, previous = self._residual, np.inf
        solver.setOperators(*operators)
        solver.solve(right_side, solution)
        for _ in range(_MOST_PASSES):
            operators[0].mult(solution, residual)
            residual.aypx(-1, right_side)
            if (excess := self._excess(right_side, solution)) <= 1:
                return True
            if not excess < previous / 2 or self._on_any_rank(solver.getConvergedReason() < 0):
                break
            solver.solve(residual, self._correction)
            solution.axpy(1, self._correction)
            previous = excess
        return False

    def _on_any_rank(self, holds: bool) -> bool:
        return self._system.domain.comm.allreduce(holds, MPI.LOR)

    def _excess(self, right_side: Any, solution: Any) -> float:
        """The worst species' residual, over what is allowed."""
        residuals, targets = self._largest(self._residual, right_side)
        allowed = _REDUCTION * targets + 1e-300
        if not (residuals <= allowed).all():
            terms = self._system.term_sizes(solution)
            allowed += _ROUNDING * terms + NOISE * _ROUNDING * terms.max()
        with np.errstate(all="ignore"):
            return float((residuals / allowed).max()) if np.isfinite(allowed).all() else np.inf

    def _largest(self, *vectors: Any) -> np.ndarray:
        species = self._system.shape[-1]
        arrays = [vector.getArray(readonly=True).reshape(-1, species).T for vector in vectors]
        sizes = np.abs(np.array(arrays, order="C")).max(axis=-1)
        sizes[np.isnan(sizes)] = np.inf
        self._system.domain.comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
        return sizes


def _renewed(solver: Any) -> Any:
    """After one zero pivot, block Jacobi reports a failure for every later matrix too."""
    fresh = PETSc.KSP().create(solver.comm)
    fresh.setOptionsPrefix(solver.getOptionsPrefix())
    fresh.setFromOptions()
    solver.destroy()
    return fresh
