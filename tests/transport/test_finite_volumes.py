"""General transport by finite volumes: its order, its bounds, its boundaries and its Jacobian."""

import contextlib

import numpy as np
import pytest
import sympy
from mpi4py import MPI
from scipy.special import erfc

from mgsim.errors import InputError
from mgsim.methods.finite_volume.general.equations import GeneralEquations
from mgsim.methods.finite_volume.general.upwinding import Upwind
from mgsim.model.model import model_of
from mgsim.parallel.domain import Domain
from tests.problems import CHANNEL
from tests.support import (
    advance,
    box,
    case_of,
    centres,
    final_series,
    orders,
    solve,
    species,
    started,
)

# Each is the vector inside a divergence, along the axes X (the first) and Y (the last).
FLUXES = [
    "{a} * u**2 * grad(u)",
    "grad(exp({a} * u))",
    "-{a} * u * grad(v)",
    "{a} * (1 + sin(Y + t)) * grad(v)",
    "-{a} * (1 + u) * u * grad(X**2 + Y**2 * t)",
    "{a} * dot(grad(u), grad(X**2 + Y**2)) * grad(X**2 + Y**2) / 9",
]
SOURCES = ["{a} * dot(grad(u), grad(v))", "-{a} * X * v * diff(u, X)", "{a} * u * laplacian(u)"]
GRIDS = [
    ("cartesian", "x", 40), ("cartesian", "xy", 16), ("cartesian", "xyz", 8),
    ("cylindrical", "r", 40), ("cylindrical", "rz", 16), ("spherical", "r", 40),
    ("cartesian", "xy", 16), ("cylindrical", "rz", 16),
]  # fmt: skip
AGAIN = [pytest.param(seed, marks=pytest.mark.long) for seed in (6, 7)]  # other laws on two of them


@pytest.mark.parametrize("seed", [*range(6), *AGAIN])
def test_random_laws_with_a_manufactured_solution_are_of_second_order(seed):
    """SymPy works out the sources and the boundaries' fluxes by itself."""
    random, (coordinates, names, cells) = np.random.default_rng(seed), GRIDS[seed]
    axes, t = [sympy.Symbol(name) for name in names], sympy.Symbol("t")
    spreading = {"cartesian": 0, "cylindrical": 1, "spherical": 2}[coordinates]

    def grad(f):
        return sympy.Matrix([f.diff(x) for x in axes])

    def div(v):
        return (
            sum(part.diff(x) for part, x in zip(v, axes, strict=True)) + spreading * v[0] / axes[0]
        )

    def picked(terms, count):
        texts = (
            term.format(a=random.integers(2, 9) / 10) for term in random.choice(terms, count, False)
        )
        return " + ".join(texts).replace("X", names[0]).replace("Y", names[-1])

    waves = [sympy.cos(2 * x + (x.name != "r") * (1 + a)) for a, x in enumerate(axes)]
    exact = {"u": 1 + sympy.prod(waves) * sympy.exp(-t) / 2, "v": sum(waves) * sympy.cos(t) / 4}
    known = {"grad": grad, "laplacian": lambda f: div(grad(f)), "dot": sympy.Matrix.dot} | exact
    laws = {"u": ("grad(u) + " + picked(FLUXES, 3), picked(SOURCES, 1)), "v": ("grad(v)", "u")}
    text, boundaries = "", ""
    for name, (vector, source) in laws.items():
        inflow, c = sympy.sympify(vector, known), exact[name]
        rest = c.diff(t) - div(inflow) - sympy.sympify(source, known)
        text += species(name, rate=f"div({vector}) + {source}", source=rest, initial=c)
        for (a, x), (end, sign) in (
            (p, q) for p in enumerate(axes) for q in [("min", -1), ("max", 1)]
        ):
            kind, given = [("value", c), ("flux", sign * inflow[a])][random.integers(2)]
            if (x.name, end) != ("r", "min"):
                boundaries += (
                    f"{name}_{x}_{end} = {{ side = '{x}_{end}', {kind}.{name} = '{given}' }}\n"
                )
    errors = []
    for count in (cells, 2 * cells):
        grid = f"[grid]\ncoordinates = '{coordinates}'\n"
        grid += "".join(
            f"{x} = {{ edges = [0, 1], cells = {count}, grading = {1 + seed % 2} }}\n"
            for x in names
        )
        whole, settings = (
            f"{grid}{text}[boundary]\n{boundaries}",
            ("time.end=0.2", "time.tolerance=1e-6"),
        )
        expected = sympy.lambdify([*axes, t], exact["u"])(*centres(whole, *settings), 0.2)
        errors.append(np.abs(solve(whole, *settings)[0] - expected).max())
    assert orders(errors) == pytest.approx(2, abs=0.3)


def test_a_fourth_order_law_is_of_second_order_on_a_cylinder():
    """J0(k r) cos(pi z) decays at (k^2 + pi^2)^2, where k is a zero of J1."""
    from scipy.special import j0, jn_zeros

    k, errors = jn_zeros(1, 1)[0], []
    for cells in (16, 32):
        text = f"[grid]\ncoordinates = 'cylindrical'\nr = {{ edges = [0, 1], cells = {cells} }}\n"
        text += f"z = {{ edges = [0, 1], cells = {cells} }}\n" + species(
            "u", rate="-laplacian(laplacian(u))"
        )
        r, z = centres(text, "time.end=1")
        with started(text, "time.end=1e-3", "time.tolerance=1e-6") as simulation:
            simulation.replace_fields({"u": (start := j0(k * r) * np.cos(np.pi * z))})
            errors.append(
                np.abs(
                    advance(simulation)[0] - start * np.exp(-1e-3 * (k**2 + np.pi**2) ** 2)
                ).max()
            )
    assert orders(errors) == pytest.approx(2, abs=0.2)


CARRIED = {
    "flow": ["flow={ type = 'prescribed', velocity = [1] }"],
    "flux": ["species.c.rate=-div([c])"],
    "source": ["species.c.rate=-diff(c, x)"],
}
PIPE = (
    box(100, periodic=False)
    + species("c")
    + "[boundary]\noutlet = { side = 'x_max', open = ['c'] }\n"
)


@pytest.mark.parametrize("form", CARRIED)
@pytest.mark.parametrize("peclet", [0.5, 3, 30, np.inf])
def test_a_front_neither_oscillates_nor_goes_negative(form, peclet):
    """Ogata and Banks (1961) give its shape. First-order upwinding would miss it by 0.17 at 3."""
    text, d = PIPE + "inlet = { side = 'x_min', value.c = 1 }", 0.01 / peclet
    (x,), (c,) = (
        centres(text, "time.end=1"),
        solve(text, "time.end=0.5", f"species.c.diffusivity={d}", *CARRIED[form]),
    )
    assert c.min() >= 0
    assert np.diff([1, *c]).max() < 1e-4
    assert np.interp(0.5, c[::-1], x[::-1]) == pytest.approx(0.5 + d, abs=0.006)
    if peclet <= 3:
        width = np.sqrt(2 * d)
        assert c == pytest.approx(
            (erfc((x - 0.5) / width) + np.exp(x / d) * erfc((x + 0.5) / width)) / 2, abs=0.015
        )


@pytest.mark.parametrize("form", CARRIED)
def test_smooth_advection_with_no_diffusion_is_of_second_order(form):
    text, errors = PIPE + "inlet = { side = 'x_min', value.c = 'exp(-t)' }", []
    for cells in (40, 80):
        settings = (
            "time.end=1",
            f"grid.x.cells={cells}",
            "species.c.initial=exp(x)",
            "time.tolerance=1e-6",
        )
        (x,), (c,) = centres(text, *settings), solve(text, *settings, *CARRIED[form])
        errors.append(np.abs(c - np.exp(x - 1)).mean())
    assert orders(errors) == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize("peclet", [2, 50, 5000])
def test_a_steady_boundary_layer_is_exact(peclet):
    text = box(10, periodic=False) + species("c", diffusivity=1 / peclet, rate="-div([c])")
    text += "[boundary]\na = { side = 'x_min', value.c = 1 }\nb = { side = 'x_max', value.c = 0 }"
    (x,), (c,) = centres(text, "time.end=1"), solve(text, "time.end=30")
    assert c == pytest.approx(
        np.expm1(peclet * (x - 1)) / np.expm1(-peclet), abs=3e-3 if peclet == 2 else 1e-6
    )


def test_a_traffic_jam_has_its_shock_and_its_fan():
    """The cars move forward, but the waves on dense traffic run back."""
    text = box(200, edges="-2, 2") + species(
        "n", rate="-div([n * (1 - n)])", initial="0.3 + 0.6 * (abs(x) < 1)"
    )
    with started(text, "time.end=1") as simulation:
        (n,), (x,) = advance(simulation), centres(text, "time.end=1")
    exact = np.where(x < -1.2, 0.3, np.clip((2 - x) / 2, 0.3, 0.9))
    assert np.abs(n - exact).mean() < 3e-3
    assert (n.min(), n.max(), n.mean()) == pytest.approx((0.3, 0.9, 0.6), abs=1e-4)


def test_a_vortex_between_walls_keeps_a_uniform_dye_uniform():
    text = box(24, 17, periodic=False) + species("c", initial=1)
    text += "[flow]\ntype = 'prescribed'\nvelocity = ['sin(pi*x) * cos(pi*y)', '-cos(pi*x) * sin(pi*y)']"
    with started(text, "time.end=1") as simulation:
        assert advance(simulation) == pytest.approx(1, abs=1e-5)
        assert not simulation.stepper.warnings


def test_the_sherwood_number_of_graetz():
    """Far down a tube whose wall is at 0, the mixed mean falls as exp(-3.6568 z / Pe), in radii."""
    text = """
        grid = { coordinates = "cylindrical", r = { edges = [0, 1], cells = 24 }, z = { edges = [0, 1], cells = 100 } }
        species.c.diffusivity = { r = 1, z = 0 }
        flow = { type = "prescribed", velocity = [0, "2 * (1 - r**2)"] }
        output.series.rate = "log(at(c, 0, 0.6) / at(c, 0, 0.8)) / 0.2"
        [boundary]
        inlet = { side = "z_min", value.c = 1 }
        wall = { side = "r_max", value.c = 0 }
        outlet = { side = "z_max", open = ["c"] }
    """
    assert final_series(text, "time.end=10")["rate"] == pytest.approx(3.6568, rel=2e-3)


def test_layers_with_a_nonlinear_diffusivity_and_a_reacting_face():
    """With w = u + u^2 / 2, the flux is -k w', and 3 passes: w is 1.5 at x = 0.5 and 2 at x = 1."""
    text = "grid.x = { edges = [0, 0.5, 1], cells = [20, 30] }\n" + species(
        "u", diffusivity="1 + u"
    )
    text += """
        [region.outer]
        where = "x > 0.5"
        diffusivity = { u = "3 * (1 + u)" }
        [boundary]
        sink = { side = "x_min", value.u = 0 }
        feed = { side = "x_max", flux.u = "3 + 5 * (sqrt(5) - 1 - u)" }
        [output.series]
        between = "at(u, 0.5)"
        face = "at(u, 1)"
        flux = "outflow(u, sink)"
        slope = "at(diff(u, x), 1)"
        work = "integral(where(x > 0.5, 3, 1) * (1 + u) * diff(u, x))"
    """
    exact = {"between": 1, "face": 5**0.5 - 1, "flux": 3, "slope": 5**-0.5, "work": 3}
    assert final_series(text, "time.end=9") == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize(
    "plane",
    [
        "flux = { a = '-1e9 * a * b', b = '2 - b' }",
        "value.a = 0.2, flux.b = 'a'",
        "wall = ['a'], flux.a = '-a'",
        "flux.a = 1",
    ],
)
def test_the_general_equations_agree_with_the_linear_ones(plane):
    """A mean that changes nothing sends a problem of layers through the other discretisation."""
    text = (
        box(12, 6, periodic=False)
        + species("a", diffusivity=1, initial="x * y")
        + species("b", diffusivity=0.3, rate="a")
    )
    text += f"""
        [region]
        slow = {{ where = "x > 0.5", diffusivity.a = 0.1 }}
        gap = {{ where = "x < 0.5 and y > 0.5", absent = ["b"] }}
        [boundary]
        feed = {{ side = "x_min", value.a = "1 + t" }}
        plane = {{ side = "x = 0.5", where = "y > 1 / 6", {plane} }}
        [output.series]
        taken = "outflow(a, plane) + outflow(b, plane) / 7"
        probes = "at(a, 0.5, 0.6) + at(b, 0.48, 0.3) + at(b, 0.5, 0.9) + at(a, 0, 1)"
        total = "integral(a * b)"
    """
    settings = "time.end=0.2", "time.tolerance=1e-7"
    general = final_series(text, *settings, "species.a.rate=1e-30 * mean(a)")
    assert general == pytest.approx(final_series(text, *settings), rel=1e-5)


def test_derivatives_in_the_series_reach_the_boundaries():
    text = "grid = { coordinates = 'spherical', r = { edges = [0, 1], cells = 40 } }\n"
    text += (
        species("c", diffusivity=1, rate=-6)
        + "[boundary]\ns = { side = 'r_max', flux.c = '3 - c' }"
    )
    series = "output.series={ slope = 'at(diff(c, r), 1)', bend = 'mean(laplacian(c))', core = 'at(laplacian(c), 0)' }"
    assert final_series(text, "time.end=9", series) == pytest.approx(
        {"slope": 2, "bend": 6, "core": 6}, rel=1e-3
    )


def test_the_jacobian_is_that_of_differences():
    case, random = case_of(CHANNEL, "time.end=1", "grid.y.cells=4"), np.random.default_rng(0)
    with contextlib.closing(Domain(case.grid, MPI.COMM_SELF, (1, 1))) as domain:
        plan = GeneralEquations(model_of(case), domain).plan
        state, change = 1 + random.random((2, len(plan.inputs))) / 5

        def outputs(inputs):
            plan.inputs[:] = inputs
            plan(0.3)
            return np.concatenate([plan[symbol] for symbol in plan.outputs])

        expected = (outputs(state + 1e-7 * change**9) - outputs(state - 1e-7 * change**9)) / 2e-7
        outputs(state)
        rows, columns = plan.pattern
        found = np.bincount(rows, plan.slopes.values() * change[columns] ** 9, len(expected))
    assert found == pytest.approx(expected, abs=1e-6 * np.abs(expected).max())


def test_the_upwind_kernel_is_its_formula():
    random = np.random.default_rng(0)
    inputs = np.vstack(
        [10 ** random.uniform(-2, 2, (3, 999)), random.normal(1, 1, (3, 999)), np.ones((1, 999))]
    )

    def formula(up, down, d, below, own, above, gap):
        a = np.maximum(up, down)
        q = 1 / np.expm1(np.minimum(a * gap / d, 600))

        def limited(behind, ahead):
            u, v = behind - q * (own - behind), own - q * (ahead - own)
            return np.where(u * v > 0, 2 * u * v / (u + v), 0)

        mean = (up * limited(below, above) + down * limited(above, below)) / (up + down)
        return -(a * gap * (0.5 + q) - d) * (own - mean)

    Upwind(999).bind(list(inputs), found := np.zeros((1, 999)), float)()
    assert found[0] == pytest.approx(formula(*inputs), rel=1e-6, abs=1e-9)
    Upwind(999).differentiate(list(inputs), found := np.ones((1, 7, 999)))
    for number, slopes in enumerate(found[0, :-1]):
        step = 1e-4 * inputs * np.eye(7)[number, :, None]
        expected = (formula(*inputs + step) - formula(*inputs - step)) / (2 * step[number])
        assert (
            np.isclose(slopes, expected, rtol=1e-3, atol=1e-6).mean() > 0.98
        )  # a few straddle a kink


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            ["flow.velocity=[1]"],
            "runs into a wall near x = 1, where c will pile up. Give that side open",
        ),
        (
            ["flow.velocity=[1]", "boundary.b={ side = 'x_max', open = ['c'] }"],
            "comes out of a wall near x = 0",
        ),
        (
            [
                "species.c.rate=laplacian(p)",
                "field.p.equation=p = c",
                "boundary.b={ side = 'x_max', value.p = 1 }",
            ],
            "fixes p, which drives c",
        ),
        (["flow.velocity=['-x**2']"], 'write rate = "-u * diff(c, x)"'),
        (
            [
                "species.c.rate=x * laplacian(c)",
                "boundary.b={ side = 'x_max', value.c = 1 }",
                "output.series.q=outflow(c, b)",
            ],
            "is no flux",
        ),
    ],
)
def test_warnings(settings, message):
    with started(
        box(8, periodic=False) + species("c"), "time.end=1", "flow.type=prescribed", *settings
    ) as simulation:
        assert any(message in warning for warning in simulation.stepper.warnings)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("{ side = 'x_min', open = ['c'], value.c = 1 }", "is open, which rules out"),
        ("{ side = 'x_min', gradient.c = 1, open = ['c'] }", "is open, which rules out"),
        ("{ side = 'x_min', flux.c = 'diff(c, x)' }", "belongs inside at"),
        ("{ side = 'x_min', value.c = 'c' }", "position and time only"),
        ("{ side = 'x_min', value.c = 'at(c, 2)' }", "outside the grid"),
    ],
)
def test_a_condition_that_makes_no_sense_is_refused(setting, message):
    with pytest.raises(InputError, match=message):
        case_of(box(8, periodic=False) + species("c"), "time.end=1", f"boundary.b={setting}")


def test_sediment_has_its_value_on_the_floor_however_thin_its_layer():
    text = box(20, periodic=False) + species("c", diffusivity=1e-3, rate="div([c])", initial=1)
    assert final_series(text, "time.end=9", "output.series.c=at(c, 0)")["c"] == pytest.approx(
        1000, rel=1e-4
    )


def test_a_string_with_fixed_ends():
    text = (
        box(40, periodic=False)
        + species("u", rate="v", initial="sin(pi * x)")
        + species("v", rate="laplacian(u)")
    )
    text += "[boundary.ends]\nside = ['x_min', 'x_max']\nvalue.u = 0\n"
    with started(text, "time.end=1") as simulation:
        assert "fixes u, which drives v" in simulation.stepper.warnings[0]
    assert solve(text + "open = ['v']", "time.end=1")[0].min() == pytest.approx(-1, abs=2e-3)


def test_a_law_that_overflows_at_a_concentration_of_one():
    """In the steady state, Kirchhoff's potential exp(c / 1e-6) is a straight line."""
    text = box(20, periodic=False) + species("c", diffusivity="exp(c / 1e-6)")
    text += (
        "[boundary]\na = { side = 'x_min', value.c = 0 }\nb = { side = 'x_max', value.c = 1e-6 }"
    )
    found, (x,) = solve(text, "time.end=9")[0], centres(text, "time.end=0")
    assert np.expm1(found / 1e-6) == pytest.approx(np.expm1(1) * x, rel=1e-5)
