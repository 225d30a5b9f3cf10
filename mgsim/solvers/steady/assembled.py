"""Preconditioners for a Jacobian that is mostly a sparse matrix: LU, or algebraic multigrid."""

import abc
import cmath
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from mgsim.errors import InputError
from mgsim.parallel.collective import summed
from mgsim.solvers.petsc.library import Objects, PETSc
from mgsim.solvers.steady.equations import (
    Factors,
    Frame,
    Linearised,
    Map,
    Preconditioner,
    SteadyEquations,
    in_parts,
)
from mgsim.solvers.steady.pattern import Pattern
from mgsim.solvers.woodbury import with_scalars

_LEAST_SHIFT = 0.01  # of the slow rate. It keeps P regular where J is singular
_MULTIGRID = {
    "pc_type": "gamg",
    "pc_gamg_coarse_eq_limit": 1000,
    "pc_gamg_esteig_ksp_type": "gmres",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "sor",
}


class Outer(NamedTuple):
    """A part of J that takes v to `column` times the sum of `row` v over all ranks."""

    column: np.ndarray
    row: np.ndarray


class Assembled(NamedTuple):
    """J at one state, without a frame's terms."""

    product: Map  # J v
    values: np.ndarray  # of a sparse matrix that is near J, at the equations' `places`
    outer: Sequence[Outer] = ()


class AssembledEquations(SteadyEquations):
    #: Whether the sparse matrix, with any `outer` products, is J itself.
    is_whole: bool
    #: Whether the first rank factorises it.
    is_direct: bool
    _last: tuple[np.ndarray, Assembled] | None = None

    @property
    @abc.abstractmethod
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """Of this rank's entries. Rows count its flattened array, and columns are `numbers` on any
        rank. Entries that share a place add up.
        """

    @abc.abstractmethod
    def assemble(self, state: np.ndarray) -> Assembled: ...

    def linearise(
        self, state: np.ndarray, scales: np.ndarray, frame: Frame, factors: Factors
    ) -> "SparseJacobian":
        assembled, terms = self._assembled(state), self._of_frame(frame)
        if (key := np.append(*frame).astype(bool).tobytes()) not in self.patterns:
            given = self.places, *(term[:2] for term in terms)
            rows, columns = map(np.concatenate, zip(*given, strict=True))
            own = self.numbers.ravel()
            self.patterns.clear()
            self.patterns[key] = Pattern(self.domain.comm, self.shape, own[rows] - own[0], columns)
        pattern = self.patterns[key]
        entries = pattern.entries(np.concatenate([assembled.values, *(term[2] for term in terms)]))
        return SparseJacobian(self, assembled, pattern, entries, scales, frame, factors)

    @functools.cached_property
    def patterns(self) -> dict[bytes, Pattern]:
        """The last one, by which terms its frame has."""
        return {}

    @functools.cached_property
    def numbers(self) -> np.ndarray:
        """Each unknown's number among those of all ranks. Those of a cell are together."""
        size, (rows, *block), comm = math.prod(self.shape), self.shape, self.domain.comm
        own = sum(comm.allgather(size)[: comm.rank]) + np.arange(size)
        return np.ascontiguousarray(np.moveaxis(own.reshape(*block, rows), -1, 0))

    def _assembled(self, state: np.ndarray) -> Assembled:
        """A point of a branch needs it three times. Only the values last, so they must be all
        that is used.
        """
        if not (self.is_whole and self.is_direct):
            return self.assemble(state)
        if self._last is None or summed(self.domain.comm, (state != self._last[0]).sum()):
            self._last = state.copy(), self.assemble(state)
        return self._last[1]

    def _of_frame(self, frame: Frame) -> list[list[np.ndarray]]:
        """The rows, columns and values of each of its terms."""
        own, found = self.numbers, []
        rows, ones = np.arange(own.size).reshape(own.shape), np.ones(own.shape)
        for axis in np.flatnonzero(frame.velocity).tolist():
            line = list(self.domain.grid.axes.values())[axis]
            weights = ones * self.mass * frame.velocity[axis] * line.size / line.length
            for side in (0, 1):
                found.append((rows, self.beside(own, axis, side), (side - 0.5) * weights))
        for a, b in np.argwhere(frame.rotation):
            found.append((rows[a], own[b], frame.rotation[a, b] * ones[a]))
        return [list(map(np.ravel, parts)) for parts in found]


class SparseJacobian(Linearised):
    """The `entries` are the `assembled` values, with the frame's terms."""

    def __init__(
        self,
        equations: AssembledEquations,
        assembled: Assembled,
        pattern: Pattern,
        entries: np.ndarray,
        scales: np.ndarray,
        frame: Frame,
        factors: Factors,
    ) -> None:
        self._factors, self._mark = factors, object()
        self._equations, self._frame = equations, frame
        self._product, _, self._outer = assembled
        self._pattern, self._scales, units = pattern, scales, scales.ravel()
        self.is_direct = self.takes_complex_shifts = equations.is_direct
        self._is_exact = self.may_be_kept = equations.is_whole and equations.is_direct
        ratios = (units / units[:, None]).ravel()
        self._entries = np.multiply(entries, ratios[pattern.pairs], out=entries)
        sums = self._row_sums(np.abs(entries))
        self.fastest_rate = float(equations.largest(sums * equations.mass).max())
        self.noise = 1e-15 * self.fastest_rate
        if equations.model.constraints and equations.mass.any():
            masses = np.tile(equations.mass.ravel(), len(units))[pattern.pairs]
            others = self._row_sums(np.abs(entries) * masses)
            own_sums = self._unpacked(np.abs(entries[pattern.diagonal]))
            ratios = others / np.where(own_sums > 0, own_sums, np.inf) * (1 - equations.mass)
            self.least_sizes = np.nan_to_num(scales * equations.largest(ratios), posinf=0)

    def wedge(self) -> float:
        """With the cells' volumes V and W = V J, it is the largest over the rows i of

            (W_ii + sum over j other than i of sqrt((W_ij^2 + W_ji^2) / 2)) / V_i.

        That is Gershgorin's bound for the Hermitian part of (1 - i) W, and is 0 for diffusion.
        """
        equations, pattern = self._equations, self._pattern
        model = equations.model
        if not equations.is_whole or self._outer or model.constraints or model.variables:
            return math.inf
        own = self._entries * (volumes := self._volumes())[pattern.rows]
        mirrored, others = pattern.transposed(own)
        sizes = np.hypot(own, mirrored, out=mirrored)
        sizes[pattern.diagonal] = math.sqrt(2) * own[pattern.diagonal]
        sums = self._row_sums(sizes) + self._unpacked(others)
        return float(equations.largest(sums / self._unpacked(volumes)).max()) / math.sqrt(2)

    @np.errstate(all="ignore")
    def abscissa(self) -> float:
        """Collatz's: the largest (J x)_i / x_i, for any x > 0, if no entry off the diagonal is
        negative. Two solves with factors that are at hand give a good x.
        """
        equations, solve = self._equations, self._nearby()
        if self._outer or not (solve and self._is_exact and equations.mass.all()):
            return math.inf
        least = np.delete(self._entries, self._pattern.diagonal).min(initial=0)
        acts = self._row_sums(np.abs(self._entries)) > 0
        x = solve(solve(acts * self._scales) * acts) * acts
        ratios = np.where((x > 0) & (least >= 0), self._whole(x) / x, np.inf)
        return float(equations.largest(np.where(acts, ratios, -np.inf)).max()) + 10 * self.noise

    @np.errstate(all="ignore")
    def slow_rate(self, project: Map, neutral: int) -> float:
        """From a few vectors that inverse iteration has turned towards the slowest modes."""
        fallback = 1 / (self._equations.time or 1)
        if not 0 < self.fastest_rate < np.inf:
            return fallback
        if solve := self._nearby():
            rates = self._slowest(solve, project, neutral + 3)
            if rates.max(initial=0) > 30 * self._factors.shift.real:
                return float(rates.max())
        solve, _, close = self._inverse(shift := min(1e-12 * self.fastest_rate, 1e-6 * fallback))
        rates = self._slowest(solve, project, neutral + 3)
        close()
        return float(rates.max()) if rates.max(initial=0) > 10 * shift else fallback

    def preconditioner(self, shift: complex, slow_rate: float) -> Preconditioner:
        own = shift if abs(shift) >= _LEAST_SHIFT * slow_rate else _LEAST_SHIFT * slow_rate
        nearby, mass = None if shift else self._nearby(), self._equations.mass
        inverse = Preconditioner(nearby, None) if nearby else self._inverse(own)
        if not (shift or nearby):
            self._factors.is_for_newton = True
        if self._outer:
            columns = (part.column.astype(type(own + 0.0)) for part in self._outer)
            solve = with_scalars(inverse.solve, columns, self._sums, np.eye(len(self._outer)))
            inverse = inverse._replace(solve=solve)
        if self._is_exact and not nearby:
            defect = None if own == shift else lambda v: inverse.solve((shift - own) * mass * v)
            return inverse._replace(defect=defect)
        return inverse._replace(
            defect=lambda v: inverse.solve(shift * mass * v - in_parts(self._whole, v)) - v
        )

    def _nearby(self) -> Map | None:
        """The last Newton step's factors, if they may serve. On a line, new ones cost as little."""
        factors = self._factors
        serves = factors.serves_nearby and factors.is_for_newton and len(self._equations.shape) > 2
        return factors.solve if serves else None

    def _slowest(self, solve: Map, project: Map, count: int) -> np.ndarray:
        """About the distances from a solve's shift to so many eigenvalues that are nearest."""
        equations, scales = self._equations, self._scales
        block = np.array([equations.random(f"slow {n}") for n in range(count)])
        for _ in range(3):
            for vector in block:
                vector[...] = project(solve(project(vector * scales * equations.mass))) / scales
            lengths = _orthonormalise(equations.domain.comm, block.reshape(count, -1))
        return 1 / lengths[lengths > 1e-10 * lengths.max(initial=0)]

    def _row_sums(self, entries: np.ndarray) -> np.ndarray:
        return self._unpacked(np.add.reduceat(entries, self._pattern.starts[:-1]))

    def _volumes(self) -> np.ndarray:
        """The weights of the rows that make diffusion symmetric."""
        equations = self._equations
        found = _packed(np.broadcast_to(equations.measures[0], equations.shape))
        return np.where(found > 0, found, 1)

    def _sums(self, change: np.ndarray) -> np.ndarray:
        """Its products with the rows of the `outer` parts."""
        own = np.array([np.vdot(part.row, change) for part in self._outer])
        return summed(self._equations.domain.comm, own) if len(own) else own

    def _whole(self, change: np.ndarray) -> np.ndarray:
        if self._is_exact:  # its `product` may not have lasted
            scaled = self._pattern.product(self._entries, _packed(change / self._scales))
            result = self._unpacked(scaled) * self._scales
            for weight, part in zip(self._sums(change), self._outer, strict=True):
                result += weight * part.column
            return result
        equations, result = self._equations, self._product(change)
        for axis in np.flatnonzero(self._frame.velocity).tolist():
            result += (
                self._frame.velocity[axis] * equations.mass * equations.derivative(change, axis)
            )
        if self._frame.rotation.any():
            result += np.tensordot(self._frame.rotation, change, 1)
        return result

    def _inverse(self, shift: complex) -> Preconditioner:
        """Of shift M less the sparse matrix, whose rows are first given like sizes."""
        equations, pattern, factors = self._equations, self._pattern, self._factors
        if (
            factors.solve
            and factors.mark is self._mark
            and cmath.isclose(factors.shift, shift, rel_tol=1e-13)
        ):
            return Preconditioner(factors.solve, None)
        factors.clear()  # first, so that the new ones can have its memory
        diagonal = np.tile(shift * equations.mass.ravel(), math.prod(equations.shape[1:]))
        if self.is_direct:
            largest = np.maximum.reduceat(np.abs(self._entries), pattern.starts[:-1])
            largest = np.maximum(largest, np.abs(diagonal))
            weights = 1 / np.where(largest > 0, largest, 1)
        else:
            # Multigrid adds up rows of different species, so the fastest would drown the others.
            sizes = equations.largest(self._row_sums(np.abs(self._entries)))
            sizes = np.maximum(sizes, abs(shift) * equations.mass)
            sizes = np.broadcast_to(np.where(sizes > 0, sizes, 1), equations.shape)
            weights = self._volumes() / _packed(sizes)
        inverse = (_factorised if self.is_direct else _multigrid)(
            equations, pattern, self._entries * weights[pattern.rows], diagonal * weights
        )
        weights, scales = self._unpacked(weights) / self._scales, self._scales

        def solve(right_side: np.ndarray) -> np.ndarray:
            return _unpacked(weights.shape, inverse.solve(_packed(right_side * weights))) * scales

        if self.is_direct:
            factors.solve, factors.shift, factors.mark = solve, shift, self._mark
        return inverse._replace(solve=solve)

    def _unpacked(self, flat: np.ndarray) -> np.ndarray:
        return _unpacked(self._equations.shape, flat)


def _packed(array: np.ndarray) -> np.ndarray:
    """With the unknowns of a cell together."""
    return array.reshape(len(array), -1).T.ravel()


def _unpacked(shape: tuple[int, ...], flat: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(flat.reshape(-1, shape[0]).T).reshape(shape)


def _factorised(
    equations: SteadyEquations, pattern: Pattern, entries: np.ndarray, diagonal: np.ndarray
) -> Preconditioner:
    """Of the `diagonal` less the `entries`. It pivots, since J need not be definite."""
    comm, (entries, diagonal) = equations.domain.comm, map(pattern.gathered, (entries, diagonal))
    inverse = pattern.factoriser.factorise(entries, 1, diagonal) if pattern.factoriser else np.copy
    if comm.size == 1:
        return Preconditioner(inverse, None)
    counts = None if comm.rank else pattern.sizes

    def solve(right_side: np.ndarray) -> np.ndarray:
        whole, found = np.empty(sum(counts or [0]), right_side.dtype), np.empty_like(right_side)
        comm.Gatherv(right_side, counts and (whole, counts))
        comm.Scatterv(counts and (inverse(whole), counts), found)
        return found

    return Preconditioner(solve, None)


def _multigrid(
    equations: SteadyEquations, pattern: Pattern, entries: np.ndarray, diagonal: np.ndarray
) -> Preconditioner:
    """One cycle of PETSc's smoothed aggregation, which treats a cell's unknowns together."""
    from scipy.sparse import csr_matrix

    objects, comm, rows = Objects({}, InputError), equations.domain.comm, equations.shape[0]
    entries[pattern.diagonal] -= diagonal
    matrix = csr_matrix((-entries, pattern.columns, pattern.starts), (len(diagonal), pattern.total))
    blocks = matrix.tobsr((rows, rows)).tocsr()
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
            vector -= summed(comm, vectors[:number] @ vector) @ vectors[:number]
        square = summed(comm, vector @ vector)
        lengths[number] = math.sqrt(square) if square < math.inf else 0
        vector[...] = vector / lengths[number] if lengths[number] else 0
    return lengths
