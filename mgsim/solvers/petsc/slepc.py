"""SLEPc's Krylov-Schur method, for the largest eigenvalues of a function of NumPy arrays."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from mgsim.errors import InputError
from mgsim.solvers.petsc.library import Objects
from mgsim.solvers.petsc.shells import Map, shell_matrix

try:
    from slepc4py import SLEPc
except ImportError as error:
    raise InputError(
        f"Steady states and branches need slepc4py, which cannot be loaded: {error}. "
        'Run `make setup`, or `pip install ".[steady]"` in the project\'s folder.'
    ) from None


class Estimate(NamedTuple):
    """A Ritz value that has not converged, and the size of its residual."""

    value: complex
    error: float


class Search(NamedTuple):
    """`pairs` gives each converged eigenvalue, but of conjugates only one, with a function that
    gives the real and the imaginary part of its vector.
    """

    pairs: list[tuple[complex, Callable[[], list[np.ndarray]]]]
    estimates: list[Estimate]


@contextlib.contextmanager
def largest_eigenvalues(
    comm: MPI.Comm,
    apply: Map,
    start: np.ndarray,
    *,
    count: int,
    vectors: int,
    restarts: int,
    tolerance: float,
    goes_on: Callable[[list[Estimate]], bool] = lambda _: True,
) -> Iterator[Search]:
    """It also ends one restart after `goes_on` says False. Collective."""
    with contextlib.closing(Objects({}, InputError)) as objects:
        matrix = objects.own(shell_matrix(comm, len(start), apply))
        real, imaginary = map(objects.own, matrix.createVecs())
        solver, estimates = objects.own(SLEPc.EPS().create(comm)), list[Estimate]()

        def note(_: Any, __: int, converged: int, values: list, errors: list) -> None:
            pairs = list(zip(values, errors, strict=True))[converged:]
            estimates[:] = [Estimate(complex(v), error * abs(v)) for v, error in pairs]

        def verdict(_: Any, iteration: int, most: int, converged: int, wanted: int) -> int:
            reasons = SLEPc.EPS.ConvergedReason
            is_over = converged >= wanted or iteration >= most
            is_over = is_over or (iteration > 1 and not goes_on(estimates))
            return reasons.CONVERGED_USER if is_over else reasons.CONVERGED_ITERATING

        def parts(number: int, is_complex: bool) -> list[np.ndarray]:
            solver.getEigenvector(number, real, imaginary)
            return [part.array_r.copy() for part in (real, imaginary)[: 1 + is_complex]]

        solver.setOperators(matrix)
        solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        solver.setDimensions(min(count, real.size), min(vectors, real.size))
        solver.setTolerances(tolerance, restarts)
        solver.setTrackAll(True)
        solver.setMonitor(note)
        solver.setStoppingTest(verdict)
        real.array_w[:] = start
        solver.setInitialSpace(real)
        solver.solve()
        values = [complex(solver.getEigenvalue(n)) for n in range(solver.getConverged())]
        pairs = [
            (value, lambda n=n, value=value: parts(n, bool(value.imag)))
            for n, value in enumerate(values)
            if value.imag >= 0
        ]
        yield Search(pairs, estimates)  # type: ignore[arg-type]
