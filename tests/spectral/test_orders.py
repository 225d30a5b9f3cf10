"""Each scheme's measured order, against exact solutions."""

import numpy as np
import pytest
import sympy

from tests.support import advance, box, centres, orders, solve, started

x, y, t = sympy.symbols("x y t")
EXACT = {
    "u": 1 + sympy.sin(x) * sympy.cos(y + t) / 2,
    "v": 2 + sympy.cos(x - 2 * t) * sympy.exp(-t) / 3,
}
DIFFUSIVITY = {"u": sympy.Rational(1, 10), "v": sympy.Rational(3, 10)}
RATES = {"u": "1 - 3*u + u**2*v/2", "v": "2*u - u**2*v/2"}


def manufactured():
    """A Brusselator whose sources make `EXACT` its solution."""
    text = box(16, 16, edges='0, "2 * pi"') + "[time]\nend = 1\n"
    for (name, exact), background in zip(EXACT.items(), [1, 2], strict=True):
        diffusion = DIFFUSIVITY[name] * (exact.diff(x, 2) + exact.diff(y, 2))
        source = exact.diff(t) - diffusion - sympy.sympify(RATES[name]).subs(EXACT)
        text += f"""
            [species.{name}]
            diffusivity = "{DIFFUSIVITY[name]}"
            background = {background}
            rate = "{RATES[name]}"
            source = "{source}"
            initial = "{exact}"
        """
    return text


def error(*settings):
    text = manufactured()
    exact = [sympy.lambdify((x, y, t), value)(*centres(text), 1.0) for value in EXACT.values()]
    return np.abs(solve(text, *settings) - (np.array(exact) - [[[1]], [[2]]])).max()


@pytest.mark.parametrize(
    ("settings", "order"),
    [
        ([], 4),
        (["solver.dealias=0.9"], 4),
        (["solver.method=split"], 2),
        (["solver.method=split", "solver.splitting=lie"], 1),
        (["solver.method=split", "solver.reaction=implicit"], 2),
    ],
)
def test_order_with_reaction_diffusion_and_sources(settings, order):
    errors = [error(*settings, f"time.step=1/{steps}") for steps in (20, 40, 80)]
    assert orders(errors) == pytest.approx(order, abs=0.12)


@pytest.mark.parametrize("method", ["exponential", "split"])
def test_error_follows_the_tolerance(method):
    errors = [error(f"solver.method={method}", f"time.tolerance={10.0**-n}") for n in (4, 7)]
    assert errors[0] < 2e-3
    assert errors[1] < errors[0] / 50


@pytest.mark.parametrize("method", ["exponential", "split"])
def test_single_precision(method):
    settings = [f"solver.method={method}", "time.step=0.02"]
    single = solve(manufactured(), *settings, "solver.precision=single")
    assert single.dtype == np.float32
    assert np.abs(single - solve(manufactured(), *settings)).max() < 2e-5


LOGISTIC = (
    box(4)
    + """
    [species.u]
    rate = "(1 + t) * u * (1 - u)"
    initial = "0.1 + x / 2"
    [solver]
    method = "split"
    [time]
    end = 1
"""
)


@pytest.mark.parametrize(
    ("reaction", "terms", "order"),
    [("rk4", 4, 4), ("implicit", 4, 2), ("taylor", 2, 2), ("taylor", 4, 4), ("taylor", 5, 5)],
)
def test_order_of_the_reaction_step(reaction, terms, order):
    start = 0.1 + centres(LOGISTIC)[0] / 2
    exact = 1 / (1 + (1 / start - 1) * np.exp(-1.5))
    settings = [f"solver.reaction={reaction}", f"solver.taylor_order={terms}"]
    errors = [
        np.abs(solve(LOGISTIC, *settings, f"time.step=1/{n}") - exact).max() for n in (16, 32)
    ]
    assert orders(errors) == pytest.approx(order, abs=0.15)


def test_the_implicit_reaction_damps_a_stiff_mode_in_one_step():
    settings = ["species.u.rate=-1e9 * (u - 2)", "solver.reaction=implicit", "time.step=1"]
    assert solve(LOGISTIC, *settings, "solver.splitting=lie") == pytest.approx(2, abs=1e-7)


@pytest.mark.parametrize("method", ["exponential", "split"])
@pytest.mark.parametrize(
    "shape",
    [(1,), (7,), (8, 1), (5, 2), (6, 9), (4, 6, 2), (5, 7, 9), (3, 1, 8), (45, 30, 25), (200, 192)],
)
def test_diffusion_is_exact_for_every_mode_of_any_grid(method, shape):
    spread = dict(zip("xyz", [0.001, 0.002, 0.004][: len(shape)], strict=False))
    table = ", ".join(f"{axis} = {value}" for axis, value in spread.items())
    text = box(*shape) + f'[species.u]\ndiffusivity = {{ {table} }}\ninitial = "noise()"'
    with started(text, f"solver.method={method}", "time.end=1", "time.step=0.5") as simulation:
        start = advance(simulation, 0)[0]
        end = advance(simulation)[0]
    waves = np.meshgrid(*(2 * np.pi * n * np.fft.fftfreq(n) for n in shape), indexing="ij")
    decay = np.exp(-sum(d * k**2 for d, k in zip(spread.values(), waves, strict=True)))
    assert end == pytest.approx(np.fft.ifftn(decay * np.fft.fftn(start)).real, abs=1e-14)


def test_dealiasing_keeps_a_product_from_folding_back():
    """cos^2(5x) has the mode 10, which 16 cells take for the mode 6."""
    text = (
        box(16, edges='0, "2 * pi"')
        + """
        [species]
        u = { initial = "cos(5 * x)" }
        v = { rate = "u**2" }
        [time]
        end = 1
    """
    )
    assert np.ptp(solve(text)[1]) > 0.9
    assert solve(text, "solver.dealias=true")[1] == pytest.approx(0.5, abs=1e-14)
