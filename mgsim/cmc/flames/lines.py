"""Solves (shift - dF/dY) x = b for a flame.

Each line along eta is factorised exactly. On a grid in space, symmetric Gauss-Seidel sweeps over a
rank's lines precondition GMRES. That needs no product with the Jacobian, whose blocks are therefore
overwritten by their inverses. Every method is collective.
"""

import math
from pathlib import Path

import numpy as np
from mpi4py import MPI

from mgsim.cmc.flames.equations import FlameEquations, Linearisation, rows
from mgsim.kernels.cache import Compiled, compile_module, vector_bytes
from mgsim.solvers.krylov import MOST_VECTORS, InnerProduct, gmres
from mgsim.solvers.stages import Inverse

_MOST_FOR_KERNEL = 160  # species. A larger block leaves the cache, and LAPACK is faster
_MOST_CYCLES = 30
_IN_A_STEP = 1e-3  # the reduction of the error in a solve. Newton's method does the rest
_HELD = 1e100  # a node that nothing reaches has no one steady state, so it is left as it is
_LEAST_SIZE = 1e-10  # of a species, in the norm of GMRES


def line_kernels() -> tuple[dict[str, Compiled], int]:
    """With the length of their vectors."""
    line, table, lanes = "float64[::1], ", "float64[:, ::1], ", max(4, vector_bytes() // 8)
    signatures = (
        ("factorise", f"float64({line}{table * 4}intp[::1])"),
        ("sweep", f"void({line}{table}intp[:, ::1], {table * 2}boolean, {table * 2})"),
    )
    path = Path(__file__).with_name("line_kernels.py")
    return compile_module(path, signatures, LANES=lanes), lanes


class Lines:
    """Also a `LinearSolver` for the implicit steps. `sign` is that of the lines' determinant."""

    is_direct, is_costly, patience = True, True, 4

    def __init__(self, equations: FlameEquations) -> None:
        self._equations, (self._kernels, lanes) = equations, line_kernels()
        count, *block = equations.shape
        cells, width = math.prod(block), -(-count // lanes) * lanes
        self._flat = np.zeros(cells * count**2 + lanes)
        self._blocks = self._flat[:-lanes].reshape(cells, count, count)
        self._work = np.zeros((count + 1, width)), np.zeros(count, np.intp)
        self._line, self._nothing = np.zeros((block[-1] + 1, width)), np.zeros((0, 1))
        self.are_coupled, self.sign = len(equations.stencil.places) > 2, 1.0
        #: The iterations of GMRES so far, and the count from which its solves are to fail.
        self.iterations, self.last_iteration = 0, math.inf

    def __call__(self, jacobian: Linearisation, tau: float) -> Inverse:
        self.factorise(jacobian.state, jacobian.time, 1 / tau)
        return lambda right_side: self.solve(right_side / tau, _IN_A_STEP)

    def factorise(self, state: np.ndarray, time: float, shift: float) -> None:
        equations, nodes = self._equations, self._equations.shape[-1]
        equations.update_coefficients(time)
        equations.gas.jacobian(rows(state), equations.enthalpy, self._blocks)
        self._weights, own = equations.stencil.weights[0].copy(), np.arange(len(self._blocks))
        self._weights[equations.stencil.places == own] = 0  # across an axis with one cell
        diagonal = shift + self._weights.sum(axis=0) + equations.drains.ravel()
        diagonal[diagonal == 0] = _HELD
        coefficients = [each.reshape(-1, nodes) for each in (diagonal, *self._weights[-2:])]
        if len(state) <= _MOST_FOR_KERNEL:
            self.sign = self._kernels["factorise"](self._flat, *coefficients, *self._work)
        else:
            self.sign = _by_lapack(
                self._blocks.reshape(-1, nodes, *self._blocks.shape[1:]), *coefficients
            )
        if self.are_coupled:
            sizes = np.nan_to_num(np.abs(rows(state)).max(axis=1)).clip(_LEAST_SIZE)
            equations.domain.comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
            self._product = InnerProduct(equations.domain, sizes)

    def solve(self, right_side: np.ndarray, reduction: float) -> np.ndarray:
        """As a new array. NaN if GMRES cannot cut its residual by the `reduction`."""
        x, given = np.zeros_like(right_side), rows(np.ascontiguousarray(right_side))
        if not self.are_coupled:
            return self._sweep(x, given, backwards=False)
        residual, wanted, last = self._relax(x.copy(), given), None, math.inf
        for cycles_left in range(_MOST_CYCLES, 0, -1):
            size = math.sqrt(self._product([residual], residual)[0])
            wanted = reduction * size if wanted is None else wanted
            if not size > 2 * wanted:
                return x + size * 0
            # Gas that is igniting amplifies downstream, and with a long step GMRES then stalls.
            if size > last or size * (size / last) ** cycles_left > 2 * wanted:
                break
            last = size
            before = self.iterations
            x += gmres(self._preconditioned, residual, self._product, wanted / size)
            if self.iterations - before < MOST_VECTORS:  # it has converged, or failed
                return x
            residual = self._relax(x.copy(), given) - x
        return x * np.nan

    def _preconditioned(self, vector: np.ndarray) -> np.ndarray:
        self.iterations += 1
        if self.iterations > self.last_iteration:
            return vector * np.nan
        return vector - self._relax(vector.copy(), self._nothing)

    def _relax(self, x: np.ndarray, given: np.ndarray) -> np.ndarray:
        for backwards in (False, True):
            self._equations.neighbourhood.exchange(x)
            self._sweep(x, given, backwards=backwards)
        return x

    def _sweep(self, x: np.ndarray, given: np.ndarray, *, backwards: bool) -> np.ndarray:
        neighbours = self._equations.stencil.places, self._equations.neighbourhood.halo
        arguments = self._flat, self._weights, *neighbours, given, backwards, self._line
        self._kernels["sweep"](*arguments, rows(x))
        return x


def _by_lapack(
    blocks: np.ndarray, diagonal: np.ndarray, below: np.ndarray, above: np.ndarray
) -> float:
    """As the kernel `factorise`, for blocks of the shape (lines, nodes, species, species)."""
    from scipy.linalg import lapack

    sign, count = 1.0, blocks.shape[-1]
    for line, node in np.ndindex(len(blocks), blocks.shape[1] - 1):
        if node:
            block = blocks[line, node]
            if node > 1:
                block += below[line, node] * above[line, node - 1] * blocks[line, node - 1]
            block.flat[:: count + 1] -= diagonal[line, node]
            factors, pivots, _ = lapack.dgetrf(-block.T, overwrite_a=True)
            sign *= np.sign(factors.diagonal()).prod() * (-1) ** (pivots != range(count)).sum()
            block[...] = lapack.dgetri(factors, pivots, lwork=64 * count, overwrite_lu=True)[0].T
    return sign
