"""PETSc's KSP and SNES, for problems that are functions of NumPy arrays. All is collective."""

import contextlib
import math
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np
from mpi4py import MPI

from mgsim.errors import InputError
from mgsim.solvers.petsc.library import Objects, PETSc

Map = Callable[[np.ndarray], np.ndarray]

_NEWTON = {"snes_linesearch_type": "basic", "snes_stol": 1e-8, "snes_rtol": 0, "snes_atol": 0}
_FEWEST_VECTORS = 30
_CANCELLED = 0.01  # the solution over the right side
_STAGNANT = 300  # times the tolerance: an update that has stopped shrinking there is rounding error


class _Product:
    def __init__(self, apply: Map) -> None:
        self._apply, self.count = apply, 0

    def mult(self, _: Any, given: Any, result: Any) -> None:
        """Called by PETSc."""
        self.count += 1
        result.array_w[:] = self._apply(given.array_r)


def shell_matrix(comm: MPI.Comm, size: int, apply: Map) -> Any:
    """`apply` takes and gives this rank's `size` numbers."""
    sizes = [(size, comm.allreduce(size))] * 2
    matrix = PETSc.Mat().createPython(sizes, _Product(apply), comm)
    matrix.setUp()
    return matrix


class Krylov:
    """For a matrix that is preconditioned already. `iterations` counts its products in all solves.

    GMRES serves if it may keep many `vectors`. Otherwise BiCGStab, which needs seven, goes first.
    """

    def __init__(self, comm: MPI.Comm, size: int, apply: Map, vectors: int) -> None:
        self._objects, self._comm, self._apply = Objects({}, InputError), comm, apply
        self._matrix = matrix = self._objects.own(shell_matrix(comm, size, apply))
        self._solver = solver = self._objects.own(PETSc.KSP().create(comm))
        solver.setOperators(matrix)
        solver.getPC().setType("none")
        self._restart = max(vectors, _FEWEST_VECTORS)
        self._kinds = ["bcgs"] * (vectors < _FEWEST_VECTORS) + ["gmres"]

    @property
    def iterations(self) -> int:
        return self._matrix.getPythonContext().count

    def solve(
        self, right_side: np.ndarray, reduction: float, *, refines: bool = True
    ) -> np.ndarray:
        """NaN if it fails. If most of the right side cancels, it `refines` the solution, so that
        the `reduction` is still about the relative error.
        """
        solver, found = self._solver, np.zeros_like(right_side)
        with contextlib.closing(Objects({}, InputError)) as objects:
            given, solution = (
                objects.own(PETSc.Vec().createWithArray(array, comm=solver.comm))
                for array in (right_side, found)
            )
            if not 0 < (size := given.norm()) < math.inf:
                return found + size * 0
            for kind in list(self._kinds):
                solver.setType(kind)
                solver.setGMRESRestart(self._restart)
                most = 100 if kind == "bcgs" else max(600, 3 * self._restart)
                solver.setTolerances(reduction, 0, max_it=most)
                solver.solve(given, solution)
                # Rounding error in the products may stop it a little short.
                if solver.getResidualNorm() <= max(reduction, min(100 * reduction, 1e-4)) * size:
                    share = solution.norm() / size
                    if refines and 0 < share < _CANCELLED:
                        return self._refined(right_side, found, reduction * share * size)
                    return found
                self._kinds = ["gmres"]
        return found * np.nan

    def close(self) -> None:
        self._objects.close()

    def _refined(self, right_side: np.ndarray, found: np.ndarray, allowed: float) -> np.ndarray:
        residual = right_side - self._apply(found)
        size = math.sqrt(self._comm.allreduce(float(residual @ residual)))
        if size <= allowed:
            return found
        better = found + self.solve(residual, max(allowed / size, 1e-6), refines=False)
        return better if self._comm.allreduce(bool(np.isfinite(better).all()), MPI.LAND) else found


class NewtonProblem(Protocol):
    """F(x) = 0, for this rank's part of x as a flat array."""

    def residual(self, x: np.ndarray) -> np.ndarray: ...

    def linearise(self, x: np.ndarray) -> None: ...

    def correction(self, x: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """J^-1 F, or less where a whole step would overshoot. NaN if it cannot be found."""

    def size(self, x: np.ndarray, correction: np.ndarray) -> float:
        """Of a correction that has led to x, relative to the unknowns."""


class Newton:
    """SNES, which stops when the error that is left, as the updates show it, is below `snes_stol`.

    `objects` owns it, and may have options that replace the `defaults`. Some types of SNES need
    the assembled `matrix`.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        size: int,
        problem: NewtonProblem,
        objects: Objects,
        defaults: Mapping[str, object],
        matrix: Any = None,
    ) -> None:
        self._problem, self._objects, own = problem, objects, objects.own
        self._sizes: list[float] = []
        matrix = matrix or own(shell_matrix(comm, size, np.copy))
        self._x, residual = map(own, matrix.createVecs())
        self._solver = solver = own(PETSc.SNES().create(comm))
        solver.setFunction(self._function, residual)
        solver.setJacobian(lambda _, x, *__: problem.linearise(x.array_r), matrix)
        objects.configure(solver, {**_NEWTON, **defaults})
        linear = own(PETSc.KSP().createPython(_Correction(self._correction), comm))
        linear.getPC().setType("none")
        solver.setKSP(linear)
        if solver.getType() == "newtonls":
            solver.setConvergenceTest(self._verdict)

    @property
    def iterations(self) -> int:
        return self._solver.getIterationNumber()

    def root(self, start: np.ndarray) -> np.ndarray | None:
        self._x.array_w[:], self._sizes = start, []
        with self._objects.blaming_the_options(), np.errstate(all="ignore"):
            self._solver.solve(None, self._x)
        has_converged = self._solver.getConvergedReason() > 0 and np.isfinite(self._x.norm())
        return self._x.array_r.copy() if has_converged else None

    def _function(self, _: Any, x: Any, result: Any) -> None:
        result.array_w[:] = self._problem.residual(x.array_r)

    def _correction(self, residual: np.ndarray) -> np.ndarray:
        return self._problem.correction(self._x.array_r, residual)

    def _verdict(self, solver: Any, iteration: int, norms: tuple[float, float, float]) -> int:
        reasons, (relative, absolute, step, _) = PETSc.SNES.ConvergedReason, solver.getTolerances()
        if not math.isfinite(norms[2]):
            return reasons.DIVERGED_DTOL
        if iteration == 0:
            self._enough = max(relative * norms[2], absolute)
        if norms[2] <= self._enough:
            return reasons.CONVERGED_FNORM_RELATIVE
        if iteration:
            size = self._problem.size(self._x.array_r, solver.getSolutionUpdate().array_r)
            rate = size / self._sizes[-1] if self._sizes else 1.0
            self._sizes.append(size)
            is_stagnant = iteration > 2 and rate > 0.7 and size <= _STAGNANT * step
            if size * min(1, max(rate, 0.01)) <= step or is_stagnant:
                return reasons.CONVERGED_SNORM_RELATIVE
        return reasons.CONVERGED_ITERATING


class _Correction:
    def __init__(self, correction: Map) -> None:
        self._correction = correction

    def solve(self, solver: Any, residual: Any, result: Any) -> None:
        """Called by PETSc."""
        result.array_w[:], reasons = self._correction(residual.array_r), PETSc.KSP.ConvergedReason
        is_finite = np.isfinite(result.norm())
        solver.setConvergedReason(reasons.CONVERGED_RTOL if is_finite else reasons.DIVERGED_NULL)
