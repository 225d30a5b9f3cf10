"""Definitions, vectors, and the functions that jump."""

import h5py
import numpy as np
import pytest
from scipy.integrate import quad

from mgsim.errors import InputError
from mgsim.model.model import model_of
from tests.support import box, case_of, centres, final_series, run, series, solve

PLAIN = "time.end = 1\nspecies.c.diffusivity = 1" + box(8, 6)


def test_a_definition_stands_wherever_its_contents_could(tmp_path):
    text = """
        parameters = { k = "twice / 4", div = 2 }
        grid.x = { edges = [0, "twice * pi"], cells = "8 * twice", periodic = true }
        species.c = { rate = "loss - div(flux)", initial = "wave" }
        time.end = 1
        output = { fields = ["loss", "steepness"], series.largest = "size" }
        [definitions]
        flux = "-k * grad(c)"
        loss = "-twice * c"
        twice = "div"
        wave = "cos(x) * exp(-2.5 * t)"
        steepness = "dot(flux, flux) / size**2"
        size = "at(c, 0)"
    """
    found, (x,) = run(text, tmp_path), centres(text)
    assert found["warnings"] == []
    assert found["series"]["largest"] == pytest.approx(np.exp(-2.5))
    with h5py.File(max(tmp_path.glob("fields/*.h5"))) as file:
        assert file["loss"][()] == pytest.approx(-2 * np.exp(-2.5) * np.cos(x))
        assert file["steepness"][()] == pytest.approx(np.sin(x) ** 2 / 4)


def test_a_free_parameter_stays_free_inside_a_definition():
    case = case_of(PLAIN, "parameters.k=2", "definitions.loss=k * c", "species.c.rate=-loss")
    assert str(model_of(case).with_free(["k"]).rates["c"]) == "-c*k"


def test_an_unused_definition_gets_a_warning():
    (warning,) = case_of(PLAIN, "definitions.spare=2 * c").warnings
    assert warning.startswith("definitions.spare: has no effect")


DOUBLING = [f"definitions.d{n + 1}=d{n} * sin(d{n})" for n in range(30)]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["definitions={ a = 'b', b = '2 * a' }"], "definitions.[ab]: is defined by itself"),
        (["definitions.a=2 * k", "parameters.k=a"], "is defined by itself"),
        (["definitions.a=2 * cc"], "definitions.a: unknown name 'cc'"),
        (["definitions.c=2"], "already means a species"),
        (["definitions.a=[1, 2]"], "must be a number, or an expression"),
        (["definitions.a=c", "time.end=a"], "time.end: in definitions.a, 'c' cannot be used"),
        (["definitions.a=mean(c)", "species.c.initial=a"], "in definitions.a, 'mean' cannot be"),
        (["definitions.a=grad(c)", "output.fields=a"], "'a' is not a field"),
        (["definitions.a=at(c, 2, 0)", "output.fields=a"], "outside the grid"),
        (["definitions.d0=x", *DOUBLING], "when written out"),
        (["species.c.rate=grad(c)"], "a vector stands where a number must"),
        (["species.c.rate=exp(grad(c))"], "a vector stands"),
        (["species.c.rate=div(1 / grad(c))"], "a vector stands"),
        (["species.c.rate=div(grad(c) + 1)"], "added only to one as long"),
        (["species.c.rate=grad(c) * grad(c)"], r"Write dot\(v, w\)"),
        (["species.c.rate=div(c)"], r"\[v_x, v_y\]"),
        (["species.c.rate=div([c, c, c])"], "takes a vector along the axes"),
        (["species.c.rate=div([c, c)"], "has no '\\('"),
        (["species.c.rate=diff(c, t)"], "needs an axis"),
        (["species.c.initial=laplacian(x)"], "belongs in a rate"),
        (["species.c.rate=mod(t)"], "takes 2 arguments"),
    ],
)
def test_a_mistake_is_named(settings, message):
    with pytest.raises(InputError, match=message):
        case_of(PLAIN, *settings)


def test_the_functions_that_jump_are_those_of_numpy():
    law = (
        "floor(s) + 10 * ceil(s) + 100 * sign(s) + 1000 * mod(s, 0.7) + mod(0.3, 0.1) + mod(s, -2)"
    )
    text = box(11, edges="-2.75, 2.75") + f'[definitions]\ns = "x"\n[species.c]\nsource = "{law}"'
    (s,) = centres(text, "time.end=1")
    exact = np.floor(s) + 10 * np.ceil(s) + 100 * np.sign(s) + 1000 * (s % 0.7) + s % -2
    assert solve(text, "time.end=1")[0] == pytest.approx(exact)


@pytest.mark.parametrize("method", ["exponential", "split", "differences", "adi"])
@pytest.mark.parametrize(
    ("law", "total"),
    [
        ("floor(t / 0.7)", 0.7 * 91 + 14 * 0.2),
        ("1000 * (mod(t, 3) > 2.999)", 3),
        ("mod(t, 3)", 14),
        ("sign(sin(t))", 4 * np.pi - 10),
        ("exp(-1e4 * (mod(t, 3) - 2)**2)", 3 * np.sqrt(np.pi) / 100),
        ("ceil(t - x)", 50),
    ],
)
def test_steps_land_on_their_jumps(law, total, method):
    text = box(4) + f'[species.c]\nsource = "{law}"'
    found = solve(text, "time.end=10", f"solver.method={method}").mean()
    assert found == pytest.approx(total, rel=1e-3 if "exp" in law else 1e-9)


def test_a_staircase_in_a_species_is_not_taken_for_linear():
    text = box(4) + '[species.c]\nrate = "1 + floor(c)"'
    found = solve(text, "time.end=2", "solver.method=adi")
    assert quad(lambda c: 1 / (1 + np.floor(c)), 0, found[0, 0], points=[1, 2, 3])[
        0
    ] == pytest.approx(2, rel=1e-3)


def test_a_sink_with_a_sign_stops_at_zero():
    text = (
        box(8)
        + '[species.c]\ndiffusivity = 0.1\nrate = "-sign(c)"\ninitial = "1 + sin(2 * pi * x) / 2"'
    )
    assert final_series(text, "time.end=3", "output.series.c=max(abs(c))")["c"] < 1e-20


def test_an_outflow_at_a_jump_is_that_from_before_it(tmp_path):
    text = "time.end = 3\nspecies.c.diffusivity = 1" + box(4, periodic=False)
    text += """
        [boundary.b]
        side = "x_min"
        flux.c = "1 + floor(t)"
        [output]
        series_every = 1
        series.out = "outflow(c, b)"
    """
    run(text, tmp_path)
    assert list(series(tmp_path)["out"]) == pytest.approx([-1, -1, -2, -3])


def test_the_noise_in_a_definition_is_shared():
    settings = (
        "species.c.initial=noise() * 0 + n",
        "species.d.initial=-n",
        "species.e.initial=noise()",
    )
    c, d, e = solve(PLAIN, "definitions.n=noise()", "time.end=0", *settings)
    assert c == pytest.approx(-d)
    assert 0.5 < c.std() < (c - e).std()


@pytest.mark.parametrize("slope", ["diff(c > 0, x)", "laplacian(abs(c))", "diff(floor(4 * x), x)"])
def test_the_chain_rule_does_not_drop_a_jump_in_silence(slope):
    (warning,) = case_of(PLAIN, f"output.series.s=mean({slope})").warnings
    assert "leaves out the spike" in warning
    assert not case_of(PLAIN, "output.series.s=mean(diff(abs(c) * (t > 1), x))").warnings
    with pytest.raises(InputError, match="derivative of a jump"):
        case_of(PLAIN, "flow.type=incompressible", f"flow.force=['{slope}', 0]")
