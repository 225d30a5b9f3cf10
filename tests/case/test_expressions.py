import pytest
import sympy

from mgsim.expressions.evaluate import evaluate
from mgsim.expressions.nodes import slope_of
from mgsim.expressions.parser import Scope, parse
from mgsim.expressions.tokens import ExpressionError

NAMES = {name: sympy.Symbol(name) for name in ["x", "S", "N", "E", "I", "O", "beta", "lambda"]}


def value(text, x=0.5):
    return evaluate(parse(text, Scope(NAMES)), dict.fromkeys(NAMES.values(), x))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x**2", -0.25),
        ("2^3^2", 512),
        ("2**-1 / 4 / x", 0.25),
        ("1d-3 + 1E2 + .5", 100.501),
        ("\N{MINUS SIGN}x", -0.5),
        ("S + N + E + I * I + O + beta + lambda", 3.25),
        ("0 < x <= 0.5", 1),
        ("not x > 1 and (x == 2 or x != 2)", 1),
        ("where(x > 1, log(-x), 7)", 7),
        ("min(3, x, 2) + max(x, -1) + abs(-x)", 1.5),
        ("erfinv(erf(x)) + erfc(0)", 1.5),
        ("sqrt(x**2) * sech(x) * cosh(x) * cos(pi)", -0.5),
    ],
)
def test_value(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2x", r"2 \* x"),
        ("0,5", "decimals"),
        ("Beta", "Did you mean 'beta'"),
        ("exp(x", "never closed"),
        ("x +", "missing"),
        ("", "missing"),
        ("1 / 0", "not a finite"),
        ("9**9**9**9", "not a finite"),
        ("x(2)", "not a function"),
        ("x.real", "no meaning"),
        ("__import__('os')", "no meaning"),
        ("eval(x)", "unknown function"),
        ("(" * 500 + "x" + ")" * 500, "nested"),
    ],
    ids=lambda text: text[:20],
)
def test_mistake(text, cause):
    with pytest.raises(ExpressionError, match=cause):
        value(text)


@pytest.mark.parametrize(
    "text",
    [
        *(f"S * {name}(x / 3 + S * x**2)" for name in ("exp", "tan", "asin", "atanh", "erfinv")),
        "x**x * 2**x / (1 + x * S)**1.5",
        "atan2(x**2, 1 - x) * log(x) * floor(3 * x)",
        "abs(1 - 3 * x) * min(x, 1) * max(x**2, 0.1) + where(x > 1, x, sqrt(x))",
    ],
)
def test_a_slope_is_the_limit_of_differences(text):
    expression, x, values = parse(text, Scope(NAMES)), NAMES["x"], {NAMES["S"]: 0.7}
    low, high = (evaluate(expression, values | {x: 0.5 + step}) for step in (-1e-6, 1e-6))
    found = evaluate(slope_of(expression, x), values | {x: 0.5})
    assert found == pytest.approx((high - low) / 2e-6, rel=1e-8)
