import platform

import numpy as np
import pytest
import sympy

from mgsim.expressions.evaluate import evaluate
from mgsim.expressions.functions import BY_NAME
from mgsim.expressions.horner import horner
from mgsim.expressions.nodes import TIME
from mgsim.expressions.parser import Scope, parse
from mgsim.kernels.cache import compile_source
from mgsim.kernels.program import Program
from mgsim.model.model import model_of
from tests.support import box, case_of

u, x = sympy.symbols("u x")
IS_X86 = platform.machine() == "x86_64"


@pytest.mark.parametrize("as_tape", [False, True])
@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float64, 1e-13), (np.float32, 1e-5)])
def test_every_function_compiles_to_what_numpy_gives(dtype, accuracy, as_tape):
    texts = [f"{name}(u)" for name, function in BY_NAME.items() if function.arguments == 1]
    texts += ["acosh(1 + u)", "atan2(u, x)", "min(u, x) - max(u, t)", "u**1.7 / sqrt(u + x) / u**3"]
    texts += ["where(u < x and not u >= 0.5 or u == t, log(u), exp(-x * t))", "max(log(-u), 1)"]
    texts += ["u**(3 / 2) + (u + x)**(-5 / 2)", "(-u)**(3 / 2)"]
    expressions = [parse(text, Scope({"u": u, "x": x, "t": TIME})) for text in texts]
    values, positions = np.random.default_rng(0).uniform(0.05, 0.95, (2, 300)).astype(dtype)

    program = Program(dtype, {x: positions})
    arguments = {u: program.load(), TIME: program.scalar()}
    program.store([expression.xreplace(arguments) for expression in expressions])
    results = np.empty((len(texts), len(values)), dtype)
    program.compile(is_small=as_tape)([values, *results], [0.3])

    for text, expression, result in zip(texts, expressions, results, strict=True):
        expected = evaluate(expression, {u: values, x: positions, TIME: 0.3})
        assert result == pytest.approx(expected, rel=accuracy, abs=accuracy, nan_ok=True), text


def test_model_g_needs_one_remainder_of_two_species_and_one_source():
    source = "species.X.source=-exp(-x**2 / 2) * exp(-(t - 10)**2 / 18)"
    kinetics = model_of(case_of('model = "model-g"' + box(4), "time.end=1", source)).kinetics
    (remainder,), (_,) = kinetics.remainders, kinetics.sources
    assert remainder.direction == (0, 1, -1)
    assert remainder.expression.free_symbols == set(kinetics.deviations[1:])


RATES = [
    "a / (1 + a + b) - a**3 * b",
    "exp(-2 / a) * sqrt(b) + log(a * b)",
    "tanh(a) * sin(b) - cos(a) + abs(a - b)",
    "(x + t) * a * b + sin(x * t) + exp(-x**2 - t**2) + where(t < x, a, 2)",
]


def two_species(rate):
    settings = ["species.a.background=1.5", "species.b.background=0.7", "time.end=1"]
    return case_of(box(4), *settings, f"species.a.rate={rate}", "species.b.rate=a * b - 1.05")


@pytest.mark.parametrize("rate", RATES)
def test_the_parts_add_up_to_the_rates(rate):
    case = two_species(rate)
    points = np.random.default_rng(1).uniform(-0.5, 0.5, (4, 50))
    values = dict(zip([*case.unknowns, x, TIME], points, strict=True))
    for whole, parts in zip(
        model_of(case).rates.values(), model_of(case).kinetics.rates, strict=True
    ):
        assert evaluate(parts, values) == pytest.approx(evaluate(case.centred(whole), values))


@pytest.mark.parametrize("rate", RATES[:3])
def test_a_tiny_deviation_keeps_its_digits(rate):
    at_rest = (
        rate.replace("abs", "ABS").replace("tanh", "TANH").replace("a", "1.5").replace("b", "0.7")
    )
    case = two_species(f"{rate} - ({at_rest.lower()})")
    exact = sympy.sympify(rate.replace("abs", ""), rational=True)
    background = {"a": sympy.Rational(3, 2), "b": sympy.Rational(7, 10)}
    slope = float((exact.diff("a") + 2 * exact.diff("b")).subs(background))
    found = evaluate(
        model_of(case).kinetics.rates[0], dict(zip(case.unknowns, [1e-14, 2e-14], strict=True))
    )
    assert found == pytest.approx(slope * 1e-14, rel=1e-12, abs=0)


def test_horners_form_is_equal_and_shorter():
    given = 2 * u**2 + 3 * u * x + u**2 * x + u * sympy.exp(x) + x / u
    found = horner(given, [x, u])
    assert sympy.expand(found) == given
    assert sympy.count_ops(found) < sympy.count_ops(given)


@pytest.mark.parametrize("early", [False, True])
def test_subnormal_numbers_are_flushed_only_inside_a_kernel(early):
    source = (
        "def f(a, early):\n    a[1] = a[0] * a[0]\n    if early:\n        return\n    a[0] += 0\n"
    )
    values = np.full(2, 1e-160)
    compile_source(source, "f", "(float64[::1], boolean)")(values, early)
    assert values[1] == 0 or not IS_X86
    assert values[0] * values[0] > 0
