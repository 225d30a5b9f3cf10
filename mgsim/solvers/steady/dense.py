"""All the eigenvalues of a small steady problem, by LAPACK on the first rank."""

import math

import numpy as np

from mgsim.solvers.steady.equations import Linearised
from mgsim.solvers.steady.problem import SteadyProblem

Pair = tuple[complex, list[np.ndarray]]


def price_of_all(unknowns: int) -> float:
    """In Krylov iterations."""
    return 1.5 * unknowns + unknowns**3 / 2e5


def all_eigenvalues(
    problem: SteadyProblem, linearised: Linearised, shift: float, *, has_modes: bool
) -> list[Pair] | None:
    """From those of (shift M - J)^-1 M, with only the upper one of two conjugates. None if a solve
    has failed. Collective.

    A real one has one part of its vector, and a complex one also the imaginary part. The parts are
    this rank's, flat and in units of the scales. Unless it `has_modes`, they are empty.
    """
    equations, comm = problem.equations, problem.equations.domain.comm
    with problem.system(linearised, shift) as system:
        matrix = system.dense(problem.moving)
    if not np.isfinite(matrix).all():
        return None
    solve = np.linalg.eig if has_modes else lambda a: (np.linalg.eigvals(a), a[:0])
    inverses, vectors = comm.bcast(solve(matrix) if comm.rank == 0 else None)
    sizes = comm.allgather(math.prod(equations.shape))
    vectors = vectors[sum(sizes[: comm.rank]) :][: sizes[comm.rank]]
    is_finite = np.abs(inverses) * (3 * linearised.fastest_rate + shift) > 1
    found = []
    for n in np.flatnonzero(is_finite & (inverses.imag >= 0)):
        parts = [vectors[:, n].real, *([vectors[:, n].imag] if inverses[n].imag else [])]
        found.append((complex(shift - 1 / inverses[n]), parts))
    return found
