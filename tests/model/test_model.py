"""The model: its unknowns, its terms, its parameters, and what is derived from them."""

import numpy as np
import pytest
import sympy

from mgsim.errors import InputError
from mgsim.expressions.evaluate import evaluate
from mgsim.expressions.nodes import Partial
from mgsim.model import statement, terms
from mgsim.model.depletion import depletion_of
from mgsim.model.kinetics import separate_reactions, sparse_jacobian
from mgsim.model.model import model_of
from tests.problems import PROBLEMS
from tests.support import ROOT, box, case_of, centres, cli, shipped, solve, written

x, y = sympy.symbols("x y")


def test_a_pressure_is_an_unknown_with_no_time_derivative():
    model = model_of(case_of(PROBLEMS["incompressible"].text))
    found = [(e.unknown.kind, e.unknown.has_time_derivative) for e in model.equations]
    assert found == [("species", True), *[("velocity", True)] * 3, ("pressure", False)]
    assert [e.unknown.symbol for e in model.held] == model.case.unknowns


def test_the_compressible_terms_add_up_to_the_stress_that_they_expand():
    """For any fields, they are -(u . grad) u - c_s^2 grad(ln rho) + div(2 nu rho S) / rho."""
    flow = (
        "flow={ type = 'compressible', density = '2 + c**2', viscosity = 0.3, sound_speed = 1.5 }"
    )
    model = model_of(case_of(box(4, 4), "species.c.diffusivity=1", "time.end=1", flow))
    given = [sympy.sin(x + 2 * y), x**2 * y + sympy.cos(y), sympy.exp(x - y**2)]
    fields = dict(zip(model.case.unknowns, given, strict=True))

    def filled(term):
        axes = lambda labels: [sympy.Symbol(label.name[1:]) for label in labels]  # noqa: E731
        return term.xreplace(
            {p: fields[p.args[0]].diff(*axes(p.args[1:])) for p in term.atoms(Partial)}
        ).xreplace(fields)

    density, velocity = 2 + given[0] ** 2, sympy.Matrix(given[1:])
    gradient = velocity.jacobian([x, y])
    stress = 0.3 * density * (gradient + gradient.T - 2 * sympy.eye(2) * gradient.trace() / 3)
    for i, equation in enumerate(model.equations[1:]):
        expected = -(gradient * velocity)[i] - 2.25 * density.diff([x, y][i]) / density
        expected += (stress[i, 0].diff(x) + stress[i, 1].diff(y)) / density
        found = filled(equation.source) - sum(
            filled(f).diff(a) for f, a in zip(equation.flux, (x, y), strict=True)
        )
        assert float((found - expected).subs({x: 0.3, y: 0.7})) == pytest.approx(0, abs=1e-12)


def parts(model):
    found = [
        p for e in model.equations for p in (*e.flux, e.source, model.case.centred(e.reaction))
    ]
    return found + model.boundary_terms


@pytest.mark.parametrize(
    ("name", "parameter"),
    [
        ("soliton_in_fluid_2d", "B"),
        ("mediator_sensor", "k3"),
        ("mediator_sensor", "S0"),
        ("gray_scott_2d", "D_u"),
        ("cmc_counterflow", "r"),
    ],
)
def test_a_free_parameter_gives_the_equations_of_any_value(name, parameter):
    free = model_of(case_of(shipped(name))).with_free([parameter])
    assert any(part.has(*free.parameters) for part in parts(free))
    other = model_of(case_of(shipped(name), f"parameters.{parameter}=1.75"))
    random = np.random.default_rng(0)
    for symbolic, plain in zip(parts(free), parts(other), strict=True):
        leaves = sorted(
            {*symbolic.atoms(Partial), *symbolic.free_symbols, *plain.free_symbols}, key=str
        )
        values = {leaf: random.uniform(0, 2e-7 if str(leaf) in "rz" else 1, 20) for leaf in leaves}
        values[free.parameters[0]] = 1.75
        assert evaluate(symbolic, values) == pytest.approx(
            evaluate(plain, values), rel=1e-9, abs=1e-20
        )


def test_a_parameter_that_shapes_the_grid_cannot_be_free():
    with pytest.raises(InputError, match=r"grid.z.edges: needs a number, so z1"):
        model_of(case_of(shipped("mediator_sensor"))).with_free(["z1"])


def add_term(monkeypatch, term_of):
    known = statement._in_space
    monkeypatch.setattr(
        statement, "_in_space", lambda case, c, *rest: [*known(case, c, *rest), term_of(c)]
    )


@pytest.fixture
def with_a_new_term(monkeypatch):
    """Burgers's flux, added as the architecture page says."""
    add_term(monkeypatch, lambda c: terms.Term(f"-d({c.name}**2 / 2)/dx", [c.symbol**2 / 2]))


BURGERS = (
    box(64)
    + '[species.c]\ndiffusivity = 0.1\ninitial = "0.4 * pi * sin(2 * pi * x) / (2 + cos(2 * pi * x))"\n[time]\nend = 0.2\n'
)


@pytest.mark.parametrize("method", ["split", "differences"])
@pytest.mark.usefixtures("with_a_new_term")
def test_a_method_refuses_a_term_that_it_would_have_to_ignore(method):
    with pytest.raises(InputError, match=r"cannot solve its -d\(c\*\*2 / 2\)/dx term"):
        solve(BURGERS, f"solver.method={method}")


def test_so_does_stability(monkeypatch, tmp_path):
    add_term(monkeypatch, lambda c: terms.Term("focusing", [x * c.symbol]))
    assert "cannot linearise" in cli("stability", written(tmp_path, BURGERS), status=2)


@pytest.mark.parametrize("flow", ["", '[flow]\ntype = "prescribed"\nvelocity = [1]'])
def test_a_velocity_that_is_not_the_flow_is_not_taken_for_it(monkeypatch, flow):
    add_term(monkeypatch, lambda c: terms.Term("settling", [2 * c.symbol]))
    with pytest.raises(InputError, match="cannot solve its settling term"):
        solve(BURGERS + flow, "solver.method=differences")


@pytest.mark.usefixtures("with_a_new_term")
@pytest.mark.parametrize(
    "settings", [[], ["flow.type=prescribed"], ["solver.method=adi", "grid.x.cells=256"]]
)
def test_each_discretisation_takes_any_flux(settings):
    """Against the solution that the transformation of Cole and Hopf gives."""
    (position,), decay = centres(BURGERS, *settings), np.exp(-0.4 * np.pi**2 * 0.2)
    waves = decay * np.sin(2 * np.pi * position), decay * np.cos(2 * np.pi * position)
    found = solve(BURGERS, *settings)[0]
    assert found == pytest.approx(0.4 * np.pi * waves[0] / (2 + waves[1]), abs=1e-4)


def test_check_prints_each_region_with_its_own_terms(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = cli("check", ROOT / "input/mediator_sensor.toml")
    assert "in tubes: dS/dt = div(diag(7.5e-11, 1.5e-10) grad S) - 690*Eo*S\n" in text
    assert "in film: dS/dt = div(6e-10 grad S)\n" in text


@pytest.mark.parametrize(
    ("settings", "kept"),
    [
        ([], "ab"),
        (["species.a.source=exp(-t) * x**2"], "ab"),
        (["species.a.source=sin(t)"], ""),  # and b is made from a
        (["species.b.source=-1e-9 * (abs(t - 1e5) < 1)"], "a"),
        (["species.b.rate=exp(-1 / b) / b"], "ab"),
        (["boundary.w={ side = 'x_min', value = { b = 'x - 1' } }"], "a"),
        (["boundary.w={ side = 'x_min', flux = { b = '-a' } }"], "a"),
        (["boundary.w={ side = 'x_min', flux = { b = 'a - 3 * b' } }"], "ab"),
    ],
)
def test_which_species_cannot_go_negative(settings, kept):
    text = "species = { a = {}, b = {} }\nreaction.r = { equation = 'a -> b', rate_constant = 2 }"
    model = model_of(case_of(text + box(4, periodic=False), "time.end=1", *settings))
    assert "".join("ab"[n] for n in sorted(depletion_of(model).positivity.kept())) == kept


@pytest.mark.parametrize("seed", range(5))
def test_separate_reactions_and_their_jacobian(seed):
    random, symbols = np.random.default_rng(seed), sympy.symbols("a b c d")
    case = case_of(box(4), "time.end=1", *(f"species.{s}.diffusivity=1" for s in symbols))
    laws = [10 ** int(random.integers(9)) * a * b - c for a, b, c in random.choice(symbols, (3, 3))]
    stoichiometry = sympy.Matrix(random.integers(-2, 3, (4, 3)))
    rates = stoichiometry * sympy.Matrix(laws)
    found = separate_reactions(case, list(rates))
    total = sum((sympy.Matrix(part.direction) * part.expression for part in found), 0 * rates)
    assert (total - rates).expand().is_zero_matrix
    assert len(found) <= stoichiometry.rank()
    jacobian = sympy.SparseMatrix(4, 4, sparse_jacobian(list(rates), symbols))
    assert (jacobian - rates.jacobian(symbols)).expand().is_zero_matrix
