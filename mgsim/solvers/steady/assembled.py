"""Preconditioners for a Jacobian that is mostly a sparse matrix: LU, or algebraic multigrid."""

import contextlib
import functools
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from mgsim.errors import InputError
from mgsim.solvers.petsc.library import Objects, PETSc
from mgsim.solvers.steady.equations import (
    Frame,
    Linearised,
    Map,
    Preconditioner,
    SteadyEquations,
    in_parts,
)

_LEAST_SHIFT = 0.01  # of the slow rate. It keeps P regular where J is singular
_MULTIGRID = {
    "pc_type": "gamg",
    "pc_gamg_coarse_eq_limit": 1000,
    "pc_gamg_esteig_ksp_type": "gmres",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "sor",
}


class Triplets(NamedTuple):
    """This rank's rows of a sparse matrix. `rows` count its flattened array, and `columns` are
    `numbers` on any rank. Entries that share a place add up.
    """

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def numbers(equations: SteadyEquations) -> np.ndarray:
    """Each unknown's number among those of all ranks. Those of a cell are together."""
    size, (rows, *block) = int(np.prod(equations.shape)), equations.shape
    first = sum(equations.domain.comm.allgather(size)[: equations.domain.comm.rank])
    return np.ascontiguousarray(np.moveaxis(first + np.arange(size).reshape(*block, rows), -1, 0))


class SparseJacobian(Linearised):
    """`product` is J v without the frame's terms. The `sparse` matrix is that same J if it
    `is_whole`, and otherwise near it. With `is_direct`, the first rank factorises it.
    """

    def __init__(
        self,
        equations: SteadyEquations,
        product: Map,
        sparse: Triplets,
        scales: np.ndarray,
        frame: Frame,
        *,
        is_whole: bool,
        is_direct: bool,
    ) -> None:
        from scipy.sparse import csr_matrix

        self._equations, self._product, self._frame = equations, product, frame
        self._is_exact, self.is_direct, self._scales = is_whole and is_direct, is_direct, scales
        self.takes_complex_shifts = is_direct
        own, comm = numbers(equations), equations.domain.comm
        self._first, self._total = int(own.flat[0]), comm.allreduce(own.size)
        rows, columns, values = map(np.concatenate, zip(sparse, *self._of_frame(own), strict=True))
        rows, units = own.ravel()[rows], scales.ravel()
        values = values * units[columns % len(units)] / units[rows % len(units)]
        self._matrix = csr_matrix((values, (rows - self._first, columns)), (own.size, self._total))
        sums = self._sums(np.ones(len(units)))
        self.fastest_rate = float(equations.largest(sums * equations.mass).max())
        self.noise = 1e-15 * self.fastest_rate
        if equations.model.constraints and equations.mass.any():
            others = self._sums(equations.mass.ravel())
            own_sums = self._unpacked(np.abs(self._matrix.diagonal(self._first)))
            ratios = others / np.where(own_sums > 0, own_sums, np.inf) * (1 - equations.mass)
            self.least_sizes = np.nan_to_num(scales * equations.largest(ratios), posinf=0)

    def slow_rate(self, project: Map, neutral: int) -> float:
        """From a few vectors that inverse iteration has turned towards the slowest modes."""
        equations, scales, count = self._equations, self._scales, neutral + 3
        fallback = 1 / (equations.time or 1)
        if not 0 < self.fastest_rate < np.inf:
            return fallback
        shift, comm = min(1e-12 * self.fastest_rate, 1e-6 * fallback), equations.domain.comm
        block = np.array([equations.random(f"slow {n}") for n in range(count)])
        solve, _, close = self._inverse(shift)
        for _ in range(3):
            for vector in block:
                vector[...] = project(solve(project(vector * scales * equations.mass))) / scales
            lengths = _orthonormalise(comm, block.reshape(count, -1))
        close()
        found = lengths[lengths > 1e-10 * lengths.max(initial=0)]
        rates = 1 / found[found < 0.1 / shift]
        return float(rates.max()) if len(rates) else fallback

    def preconditioner(self, shift: complex, slow_rate: float) -> Preconditioner:
        own = shift if abs(shift) >= _LEAST_SHIFT * slow_rate else _LEAST_SHIFT * slow_rate
        inverse, mass = self._inverse(own), self._equations.mass
        if self._is_exact:
            defect = None if own == shift else lambda v: inverse.solve((shift - own) * mass * v)
            return inverse._replace(defect=defect)
        return inverse._replace(
            defect=lambda v: inverse.solve(shift * mass * v - in_parts(self._whole, v)) - v
        )

    def _sums(self, weights: np.ndarray) -> np.ndarray:
        """Of the sizes of each row's entries, with a weight for each unknown that they multiply."""
        found = abs(self._matrix)
        found.data *= weights[found.indices % len(weights)]
        return self._unpacked(np.asarray(found.sum(axis=1)))

    def _whole(self, change: np.ndarray) -> np.ndarray:
        equations, result = self._equations, self._product(change)
        for axis in np.flatnonzero(self._frame.velocity).tolist():
            result += (
                self._frame.velocity[axis] * equations.mass * equations.derivative(change, axis)
            )
        if self._frame.rotation.any():
            result += np.tensordot(self._frame.rotation, change, 1)
        return result

    def _of_frame(self, own: np.ndarray) -> list[Triplets]:
        equations, found = self._equations, []
        rows, ones = np.arange(own.size).reshape(own.shape), np.ones(own.shape)
        for axis in np.flatnonzero(self._frame.velocity).tolist():
            line = list(equations.domain.grid.axes.values())[axis]
            weights = ones * equations.mass * self._frame.velocity[axis] * line.size / line.length
            for side in (0, 1):
                found.append((rows, equations.beside(own, axis, side), (side - 0.5) * weights))
        for a, b in np.argwhere(self._frame.rotation):
            found.append((rows[a], own[b], self._frame.rotation[a, b] * ones[a]))
        return [Triplets(*map(np.ravel, parts)) for parts in found]

    def _inverse(self, shift: complex) -> Preconditioner:
        """Of shift M less the sparse matrix, whose rows are first given like sizes."""
        from scipy.sparse import diags

        equations, matrix = self._equations, self._matrix
        mass = self._packed(np.broadcast_to(equations.mass, equations.shape))
        matrix = diags(shift * mass, self._first, matrix.shape, "csr") - matrix
        if self.is_direct:
            largest = abs(matrix).max(axis=1).toarray().ravel()
            weights = 1 / np.where(largest > 0, largest, 1)
        else:  # which makes diffusion symmetric
            weights = self._packed(np.broadcast_to(equations.measures[0], equations.shape))
            weights = np.where(weights > 0, weights, 1)
        matrix = (diags(weights) @ matrix).tocsr()
        inverse = (_factorised if self.is_direct else _multigrid)(equations, matrix)

        def solve(right_side: np.ndarray) -> np.ndarray:
            found = inverse.solve(self._packed(right_side / self._scales) * weights)
            return self._unpacked(found) * self._scales

        return inverse._replace(solve=solve)

    def _packed(self, array: np.ndarray) -> np.ndarray:
        return array.reshape(len(array), -1).T.ravel()

    def _unpacked(self, flat: np.ndarray) -> np.ndarray:
        shape = self._equations.shape
        return np.ascontiguousarray(flat.reshape(-1, shape[0]).T).reshape(shape)


def _factorised(equations: SteadyEquations, matrix: object) -> Preconditioner:
    """SuperLU with pivoting, since J need not be definite. A singular matrix gives NaN."""
    from scipy.sparse import vstack
    from scipy.sparse.linalg import splu

    comm, blocks = equations.domain.comm, equations.domain.comm.gather(matrix)
    inverse: Map = functools.partial(np.full_like, fill_value=np.nan)
    if blocks is not None:
        with contextlib.suppress(RuntimeError):
            options = {"SymmetricMode": True}
            inverse = splu(vstack(blocks, "csc"), "MMD_AT_PLUS_A", 0.01, options=options).solve
    if comm.size == 1:
        return Preconditioner(inverse, None)
    counts = blocks and [block.shape[0] for block in blocks]

    def solve(right_side: np.ndarray) -> np.ndarray:
        whole, found = np.empty(sum(counts or [0]), right_side.dtype), np.empty_like(right_side)
        comm.Gatherv(right_side, counts and (whole, counts))
        comm.Scatterv(counts and (inverse(whole), counts), found)
        return found

    return Preconditioner(solve, None)


def _multigrid(equations: SteadyEquations, matrix: object) -> Preconditioner:
    """One cycle of PETSc's smoothed aggregation, which treats a cell's unknowns together."""
    objects, comm, rows = Objects({}, InputError), equations.domain.comm, equations.shape[0]
    blocks = matrix.tobsr((rows, rows)).tocsr()  # type: ignore[attr-defined]
    blocks.sort_indices()
    parts = blocks.indptr.astype(PETSc.IntType), blocks.indices.astype(PETSc.IntType), blocks.data
    own = objects.own(PETSc.Mat().createAIJ([blocks.shape] * 2, rows, csr=parts, comm=comm))
    solver, (found, given) = (
        objects.own(PETSc.PC().create(comm)),
        map(objects.own, own.createVecs()),
    )
    solver.setOperators(own)
    objects.configure(solver, _MULTIGRID)
    is_finite = comm.allreduce(bool(np.isfinite(blocks.data).all()), MPI.LAND)

    def solve(right_side: np.ndarray) -> np.ndarray:
        given.array_w[:] = right_side
        if not (is_finite and np.isfinite(given.norm())):
            return right_side * np.nan
        solver.apply(given, found)
        return found.array_r.copy()

    return Preconditioner(solve, None, objects.close)


def _orthonormalise(comm: MPI.Comm, vectors: np.ndarray) -> np.ndarray:
    """In place. Returns the length that each had at right angles to the earlier ones."""
    lengths = np.zeros(len(vectors))
    for number, vector in enumerate(vectors):
        for _ in range(2):
            vector -= comm.allreduce(vectors[:number] @ vector) @ vectors[:number]
        lengths[number] = np.nan_to_num(np.sqrt(comm.allreduce(float(vector @ vector))), posinf=0)
        vector[...] = vector / lengths[number] if lengths[number] else 0
    return lengths
