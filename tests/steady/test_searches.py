"""What the search for eigenvalues relies on: SLEPc's estimates, and the bound on where to look."""

import contextlib

import numpy as np
import pytest
from mpi4py import MPI

from mgsim.analysis.steady.instance import Instance
from mgsim.analysis.steady.start import Setting
from mgsim.registry import method_named
from mgsim.solvers.petsc.slepc import largest_eigenvalues
from mgsim.solvers.steady.problem import Sizes
from tests.support import box, case_of, species


def test_the_estimates_are_ritz_values_with_their_residuals():
    """They are read from SLEPc's own matrix, whose layout a new version might change."""
    random = np.random.default_rng(0)
    matrix, start = random.standard_normal((40, 40)) / 6, random.standard_normal(40)
    basis = np.linalg.qr(
        np.transpose([np.linalg.matrix_power(matrix, n) @ start for n in range(8)])
    )[0]
    values, vectors = np.linalg.eig(basis.T @ matrix @ basis)
    errors = np.linalg.norm(matrix @ basis @ vectors - basis @ vectors * values, axis=0)
    options = {"count": 2, "vectors": 8, "restarts": 1, "tolerance": 1e-9}
    with largest_eigenvalues(MPI.COMM_SELF, matrix.dot, start, **options) as search:
        assert len(search.estimates) == 8
        for value, error in search.estimates:
            nearest = np.argmin(np.abs(values - value))
            assert (value, error) == pytest.approx((values[nearest], errors[nearest]))


@pytest.mark.parametrize("method", ["exponential", "adi"])
def test_the_wedge_holds_every_eigenvalue(method):
    text = "time.end = 0" + box(16)
    text += species(
        "u", diffusivity=1, rate="u * v - 9 * v - div([9 * u])", initial="cos(2 * pi * x)"
    )
    text += species("v", rate="9 * u + v**3", initial="1 + sin(2 * pi * x)")
    setting = Setting(method_named(method), {}, 0)
    with contextlib.closing(Instance(case_of(text), setting, MPI.COMM_SELF, ())) as instance:
        state, rates = instance.initial(), instance.equations.rates
        instance.pose(state, Sizes(), state.copy)
        jacobian = instance.problem.linearise(state)
        nudges = 1e-6 * np.eye(32).reshape(32, 2, 16)
        values = np.linalg.eigvals(
            [(rates(state + n) - rates(state - n)).ravel() / 2e-6 for n in nudges]
        )
    assert (values.real + abs(values.imag)).max() < jacobian.wedge() < jacobian.fastest_rate / 10
