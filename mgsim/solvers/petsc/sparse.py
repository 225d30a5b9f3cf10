"""Solves (m - tau J) x = b for a sparse J whose rows lie on several ranks, by PETSc's GMRES.

Each rank's block has an incomplete LU as its preconditioner. Rows with no time derivative are
elliptic, so they get algebraic multigrid instead.
"""

from collections.abc import Callable, Sequence

import numpy as np
from mpi4py import MPI

from mgsim.errors import InputError
from mgsim.parallel.domain import Domain
from mgsim.solvers.petsc.library import Objects, PETSc

_REDUCTION = 1e-4  # Newton's method does the rest
_OPTIONS = {
    "ksp_type": "gmres",
    "ksp_gmres_restart": 50,
    "ksp_max_it": 400,
    "ksp_rtol": _REDUCTION,
    "ksp_atol": 0,
}
_INCOMPLETE = {"pc_type": "bjacobi", "sub_pc_type": "ilu", "sub_pc_factor_shift_type": "nonzero"}
_MULTIGRID = {"pc_type": "gamg", "mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor"}


class SparseKrylov:
    """For arrays of shape (count, *block). `numbers` has each unknown's number in PETSc, where
    those of a cell are together. Every method is collective.
    """

    def __init__(self, domain: Domain, count: int, elliptic: Sequence[int]) -> None:
        self._comm, self._count, self._elliptic = domain.comm, count, list(elliptic)
        self._size = size = count * int(np.prod(domain.shape))
        sizes = self._comm.allgather(size)
        self._first, self._total = sum(sizes[: self._comm.rank]), sum(sizes)
        self.numbers = np.moveaxis(
            self._first + np.arange(size).reshape(*domain.shape, count), -1, 0
        )
        self._objects = Objects({}, InputError)

    def set_pattern(self, rows: np.ndarray, columns: np.ndarray) -> None:
        """`rows` count this rank's flattened array, and `columns` are `numbers` on any rank."""
        own = self.numbers.ravel()
        keys = (np.concatenate([own[rows], own]) - self._first) * self._total + np.concatenate(
            [columns, own]
        )
        keys, self._places = np.unique(keys, return_inverse=True)
        self._starts = np.searchsorted(keys, self._total * np.arange(self._size + 1)).astype(
            PETSc.IntType
        )
        self._columns = (keys % self._total).astype(PETSc.IntType)

    def factorise(
        self, values: np.ndarray, tau: float, mass: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        """A function that solves in place, and is good until the next. It gives NaN if it fails."""
        data = np.bincount(self._places, np.concatenate([-tau * values, mass]))
        self._objects.close()
        own, sizes = self._objects.own, [(self._size, self._total)] * 2
        matrix = own(
            PETSc.Mat().createAIJ(sizes, csr=(self._starts, self._columns, data), comm=self._comm)
        )
        solver, (solution, given) = (
            own(PETSc.KSP().create(self._comm)),
            map(own, matrix.createVecs()),
        )
        solver.setOperators(matrix)
        self._configure(solver)

        def solve(right_side: np.ndarray) -> np.ndarray:
            given.array[:] = np.moveaxis(right_side, 0, -1).ravel()
            is_solved = self._comm.allreduce(bool(np.isfinite(right_side).all()), MPI.LAND)
            if is_solved:
                solver.solve(given, solution)
                is_solved = solver.getConvergedReason() > 0
            found = np.moveaxis(solution.array_r.reshape(*right_side.shape[1:], -1), -1, 0)
            right_side[...] = found if is_solved else np.nan
            return right_side

        return solve

    def close(self) -> None:
        self._objects.close()

    def _configure(self, solver: PETSc.KSP) -> None:
        if not self._elliptic or self._count == 1:
            self._objects.configure(
                solver, _OPTIONS | (_MULTIGRID if self._elliptic else _INCOMPLETE)
            )
            return
        others = [row for row in range(self._count) if row not in self._elliptic]
        groups = [([row], _MULTIGRID) for row in self._elliptic] + [(others, _INCOMPLETE)] * bool(
            others
        )
        options = _OPTIONS | {"pc_type": "fieldsplit"}
        solver.getPC().setType("fieldsplit")
        for number, (rows, chosen) in enumerate(groups):
            members = np.sort(self.numbers[rows], axis=None).astype(PETSc.IntType)
            part = self._objects.own(PETSc.IS().createGeneral(members, self._comm))
            solver.getPC().setFieldSplitIS((str(number), part))
            options |= {
                f"fieldsplit_{number}_{k}": v for k, v in ({"ksp_type": "preonly"} | chosen).items()
            }
        self._objects.configure(solver, options)
