"""What the search for eigenvalues relies on: SLEPc's estimates, and the bounds on where to look."""

import contextlib

import numpy as np
import pytest
from mpi4py import MPI

from mgsim.analysis.steady.instance import Instance
from mgsim.analysis.steady.start import Setting
from mgsim.registry import method_named
from mgsim.solvers.petsc.slepc import largest_eigenvalues
from mgsim.solvers.steady.enclosure import Enclosure
from mgsim.solvers.steady.equations import Factors
from mgsim.solvers.steady.following import Modes, follow
from mgsim.solvers.steady.problem import Sizes
from mgsim.solvers.steady.spectrum import Eigenproblem
from mgsim.solvers.steady.subspace import Subspace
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


@contextlib.contextmanager
def posed(text, method):
    """The problem at the initial state, that state, and its Jacobian by central differences."""
    case, setting = case_of("time.end = 0\n" + text), Setting(method_named(method), {}, 0)
    ranks = (1,) * (len(case.grid.shape) - 1)
    with contextlib.closing(Instance(case, setting, MPI.COMM_SELF, ranks)) as instance:
        state, rates = instance.initial(), instance.equations.rates
        instance.pose(state, Sizes(), state.copy)
        nudges = 1e-6 * np.eye(state.size).reshape(-1, *state.shape)
        columns = [(rates(state + n) - rates(state - n)).ravel() / 2e-6 for n in nudges]
        instance.problem.review(state)
        yield instance.problem, state, np.transpose(columns)


@pytest.mark.parametrize("method", ["exponential", "adi"])
def test_the_wedge_holds_every_eigenvalue(method):
    text = box(16) + species(
        "u", diffusivity=1, rate="u * v - 9 * v - div([9 * u])", initial="cos(2 * pi * x)"
    )
    text += species("v", rate="9 * u + v**3", initial="1 + sin(2 * pi * x)")
    with posed(text, method) as (problem, state, matrix):
        values, jacobian = np.linalg.eigvals(matrix), problem.linearise(state)
        assert (
            (values.real + abs(values.imag)).max() < jacobian.wedge() < jacobian.fastest_rate / 10
        )


@pytest.mark.parametrize("periodic", [True, False])
def test_stored_slopes_give_the_jacobian(periodic):
    """With odd fluxes, a function of another, a field and a mean."""
    text = 'field.V.equation = "V - laplacian(V) = u**2"\n' + box(7, 6, periodic=periodic)
    rate = "div(u * grad(V + sin(u))) + mean(u**3) * u + cos(2 * pi * y) * u**2"
    text += species("u", diffusivity=1, rate=rate, initial="1 + cos(2 * pi * x) * y / 2")
    with posed(text, "exponential") as (problem, state, matrix):
        change = problem.equations.random("change") * problem.equations.mass
        solve, defect, _ = problem.linearise(state).preconditioner(500.0, 1.0)
        image = solve(500 * change - (matrix @ change.ravel()).reshape(state.shape))
        assert problem.linearise(state)._tangent is not None
        assert defect(change) == pytest.approx(image - change, abs=1e-7)


def test_no_place_that_holds_an_eigenvalue_is_ruled_out():
    """Cross-diffusion, and a patch that oscillates at any speed."""
    random, ruled_out = np.random.default_rng(3), 0
    for _ in range(6):
        taxis, speed = random.uniform(-20, 20), 10 ** random.uniform(0, 4)
        turn = f"{speed} * exp(-400 * (x - 0.5)**2)"
        rate = f"{taxis} * div(u * grad(v)) + {turn} * (u / 2 - v) - u**3"
        text = box(48, periodic=False)
        text += species("u", diffusivity=0.3, rate=rate, initial="1 + cos(pi * x) / 30")
        text += species("v", diffusivity=1, rate=f"({turn} + 1) * u - v", initial="x * x / 9")
        with posed(text, "exponential") as (problem, state, matrix):
            values, jacobian = np.linalg.eigvals(matrix), problem.linearise(state)
            enclosure = Enclosure(problem, jacobian)
            for distance in [0, *4.0 ** np.arange(9)]:
                if not enclosure.may_reach(0.0, distance):
                    assert not (abs(values[values.real > 0]) >= distance).any()
                    ruled_out += distance < jacobian.fastest_rate
    assert ruled_out >= 6


@pytest.mark.parametrize(("gain", "is_bounded"), [(30, True), (300, True), (-30, False)])
def test_a_cooperative_system_is_bounded_by_one_positive_vector(gain, is_bounded):
    text = 'boundary.end = { side = "x_min", value = { u = 0, v = 0 } }\n'
    text += box(9, 7, periodic=False)
    text += species("u", diffusivity=1, rate=f"{gain} * y * v - 10 * u")
    text += species("v", diffusivity="1 + x", rate="2 * u - 5 * v")
    with posed(text, "adi") as (problem, state, matrix):
        problem.factors = Factors(serves_nearby=True)
        jacobian, true = problem.linearise(state), np.linalg.eigvals(matrix).real.max()
        jacobian.preconditioner(0.0, problem.slow_rate)
        assert true < jacobian.abscissa()
        assert (jacobian.abscissa() < 0 < jacobian.wedge()) == (is_bounded and true < 0)


@pytest.mark.parametrize("method", ["exponential", "adi"])
def test_rough_modes_are_followed_to_the_rightmost_eigenvalues(method):
    """Among them are real ones, conjugate pairs, and copies from the square's symmetry."""
    wave = "(cos(pi * x) * cos(pi * y))**2"
    text = box(12, 12, periodic=False)
    text += species("u", diffusivity=0.1, rate="4 * u - u**3 - 3 * v", initial=f"0.4 * {wave}")
    text += species("v", diffusivity=0.5, rate="3 * u - v")
    with posed(text, method) as (problem, state, matrix):
        values, vectors = np.linalg.eig(matrix)
        chosen = np.argsort(-values.real)[:5]
        rough = np.where(values.imag < 0, vectors.imag, vectors.real).T[chosen]
        rough += np.random.default_rng(0).normal(0, 0.005, rough.shape)
        near = Modes(list(values[chosen] + 0.1), list(rough.reshape(-1, *state.shape)))
        pairs = follow(problem, problem.linearise(state), near, lambda _: 1e-8)
    expected = values[chosen][values[chosen].imag > -1e-6]
    assert 0 < np.count_nonzero(expected.imag > 0.1) < len(expected)
    assert [value for value, _ in pairs] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("method", ["exponential", "adi"])
@pytest.mark.parametrize("growth", [0.08, 0.16, 0.32])
def test_a_slow_eigenvalue_is_not_replaced_by_its_neighbour(method, growth):
    """At one of these sizes, only the second is so slow that it is found again."""
    text = box(32, periodic=False) + species("u", diffusivity=1, rate=f"{growth} * u - u**3")
    text += species("v", diffusivity=1, rate=f"{-growth / 3} * v - v**3")
    with posed(text, method) as (problem, state, _):
        found = Eigenproblem(problem, state, lambda: None).leading(2).values
    assert found == pytest.approx([growth, -growth / 3], 1e-5)


def test_an_inexact_copy_of_a_mode_is_not_deflated():
    """Its error would be, and that makes up further unstable eigenvalues."""
    with posed(box(16) + species("u", diffusivity=1, rate="u"), "exponential") as (problem, *_):
        mode, other = np.linalg.qr(np.random.default_rng(0).normal(size=(16, 2)))[0].T
        found = Subspace(problem.equations)
        vectors = mode, mode + 1e-3 * other, mode + other
        assert [found.add(1, [vector.copy()], 1e-5) for vector in vectors] == [True, False, True]


@pytest.mark.parametrize("periodic", [True, False])
def test_the_preconditioner_of_a_uniform_state_holds_its_nonlinear_fluxes(periodic):
    """The equations are expanded about 0, so L has none of them."""
    text = box(12, 10, periodic=periodic)
    text += species("u", rate="laplacian(u**3 - laplacian(u) / 99) - div(u * grad(v))", initial=2)
    text += species("v", diffusivity=1, rate="u**2 - v", initial=4)
    with posed(text, "exponential") as (problem, state, _):
        defect = problem.linearise(state).preconditioner(5.0, 1.0).defect
        assert np.abs(defect(np.random.default_rng(0).normal(size=state.shape))).max() < 1e-9
