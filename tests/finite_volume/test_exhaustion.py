"""Rates that are singular or jump where a species runs out, and concentrations that stay positive."""

import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp

from mgsim.errors import InputError, RunError
from tests.problems import DEAD_CORE
from tests.support import advance, box, case_of, final_series, run, series, solve, started

# For c'' = k c^p with c(1) = 1, k is such that c is 0 below x = 1/2. The uptake is then 4 / (1 - p).
LAWS = {
    "-48 * sqrt(c)": 8,
    "-48 * max(c, 0)**0.5": 8,
    "-8 * (c > 0)": 4,
    "where(c <= 0, 0, -8)": 4,
    "-8 * (c >= 0 and x < 2)": 4,
    "-8 * c / (1e-9 + abs(c))": 4,
    "-8 * 1.1 / 0.81 * c**0.1": 4 / 0.9,
}
ACROSS = "grid.y={ edges = [0, 1], cells = 3 }", "grid.x.cells=100"


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(
    "settings",
    [
        [],
        ["species.c.initial=0"],
        ["species.c.background=1"],
        ["time.step=0.5"],
        ["solver.precision=single"],
        [*ACROSS],
        pytest.param([*ACROSS, "solver.linear=iterative"], marks=pytest.mark.long),
    ],
    ids=["plain", "filling", "background", "fixed", "single", "2D", "iterative"],
)
def test_a_dead_core_has_its_exact_uptake(law, settings):
    with started(DEAD_CORE, f"species.c.rate={law}", *settings) as simulation:
        while simulation.time < 5:
            simulation.step(5)
            assert simulation.field("c").min() >= 0
            assert simulation.steps < 600
        found = simulation.measure().series(simulation.case.output.series)
    assert found["uptake"] == pytest.approx(LAWS[law], rel=1e-3)


@pytest.mark.parametrize("law", ["-48 * sqrt(c)", "-8 * (c > 0)"])
def test_a_dead_core_by_iterations(law):
    test_a_dead_core_has_its_exact_uptake(law, [*ACROSS, "solver.linear=iterative"])


def test_the_profile_of_a_half_order_reaction():
    x = (np.arange(200) + 0.5) / 200
    assert solve(DEAD_CORE)[0] == pytest.approx(16 * np.maximum(x - 0.5, 0) ** 4, abs=2e-4)


@pytest.mark.parametrize("law", ["2 * sqrt(a)", "a > 0"])
@pytest.mark.parametrize("method", [[], ["solver.method=adi"]])
def test_a_batch_runs_out_at_its_time_and_loses_nothing(tmp_path, law, method):
    """Both laws take until t = 1. By default a spectral method starts, and is relieved."""
    text = f"""
        species = {{ a = {{ diffusivity = 1, initial = 1 }}, b.diffusivity = 2 }}
        reaction.r = {{ equation = "a -> 2 b", rate = "{law}" }}
        time.end = 3
        output = {{ series_every = 0.3, series = {{ a = "mean(a)", b = "mean(b)" }} }}
    """
    result, table = run(text + box(8), tmp_path, *method), series(tmp_path)
    left = np.maximum(1 - table["t"], 0) ** (2 if "sqrt" in law else 1)
    assert table["a"] == pytest.approx(left, abs=2e-4)
    assert table["a"].min() >= 0
    assert table["a"] + table["b"] / 2 == pytest.approx(1, abs=1e-8)
    assert (result["method"], result["warnings"]) == ("adi", [])
    assert result["steps"] < 300


def test_a_run_that_has_been_relieved_restarts(tmp_path):
    text = box(8) + '[species.c]\ndiffusivity = 0.01\nrate = "0.2 - (c > 0)"\ninitial = "1 + x"'
    assert run(text, tmp_path, "time.end=2", "output.series.c=max(c)")["method"] == "adi"
    later = run(text, tmp_path, "time.end=1e6", "output.series.c=max(c)", restart=True)
    assert later["series"]["c"] < 1e-20


@pytest.mark.parametrize(("km", "method"), [(1e-8, "adi"), (0.05, "exponential")])
def test_a_saturating_sink_counts_as_a_jump_if_its_constant_is_tiny(tmp_path, km, method):
    text = box(16) + '[species.c]\ndiffusivity = 0.01\ninitial = "2 + sin(2 * pi * x)"\n'
    text += f'[reaction.r]\nequation = "c ->"\nvmax = 1\nkm = {km}'
    assert run(text, tmp_path, "time.end=4")["method"] == method


def test_the_oregonator_is_no_saturating_sink():
    """At the peak, its autocatalysis all but cancels what the first traces of u take away."""
    text = """
        species.u = { diffusivity = 0.01, initial = "0.012 + 0.78 * sin(pi * x)**8" }
        species.v = { initial = 0.075, rate = "u - v" }
        time.end = 1
    """
    law = "species.u.rate=20 * (u - u**2 - 1.4 * v * (u - 0.002) / (u + 0.002))"
    with started(text + box(64), law) as simulation:
        advance(simulation, 1)
        assert simulation.selection.plan.method.name != "adi"


def test_a_species_that_never_runs_out_keeps_the_spectral_method(tmp_path):
    text = (
        box(16)
        + '[species.c]\ndiffusivity = 1\nrate = "1 - sqrt(c)"\ninitial = "2 + sin(2 * pi * x)"'
    )
    assert run(text, tmp_path, "time.end=5")["method"] == "exponential"


def test_a_sink_that_stops_at_a_threshold():
    """Greenspan's tumour: consumption stops at c = 1/2, which is held below x = 1/2."""
    found = solve(DEAD_CORE, "species.c.rate=-4 * (c > 0.5)")[0]
    x = (np.arange(200) + 0.5) / 200
    assert found == pytest.approx(0.5 + 2 * np.maximum(x - 0.5, 0) ** 2, abs=1e-4)


def test_a_source_that_starts_at_a_threshold_is_passed_through():
    text = box(4) + '[species.c]\nrate = "1 + 9 * (c > 0.5)"'
    assert solve(text, "time.end=1", "solver.method=adi") == pytest.approx(5.5, rel=1e-3)


def test_gompertz_growth_from_a_trace():
    text = box(50, periodic=False) + '[species.c]\nrate = "-c * log(c)"\ninitial = "exp(-40 * x)"'
    expected = np.exp(-40 * (np.arange(50) + 0.5) / 50 * np.exp(-5))
    assert solve(text, "time.end=5", "solver.method=adi")[0] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(("start", "sign"), [(1e-10, -1), (1, 1)], ids=["grows", "dies out"])
def test_gompertz_kinetics_far_below_a_background(start, sign):
    text = box(4) + f'[species.c]\nrate = "{sign} * c * log(c / 3e12)"\nbackground = 1e12\n'
    with started(text, f"species.c.initial={start * 1e12}", "time.end=9", "solver.method=adi") as s:
        while s.time < 9 and s.steps < 1000:
            s.step(9)
        expected = 3 * (start / 3) ** np.exp(9 * sign)
        assert (s.time, s.field("c") / 1e12) == (9, pytest.approx(expected, abs=1e-3))


@pytest.mark.parametrize(
    "law", ["-c * log(c)", "c * abs(log(1 / c))", "-c**1.5", "c**2.5 / (0.1 + c**2.5) - c"]
)
@pytest.mark.parametrize("seed", ["exp(-x**2)", "exp(-x**2) * (abs(x) < 6)"])
def test_a_rate_that_is_undefined_below_zero_with_a_seed_in_empty_space(law, seed):
    """The transforms' rounding would take the far field negative."""
    text = f"""
        grid.x = {{ edges = [-10, 10], cells = 100 }}
        species.c = {{ diffusivity = 1, rate = "{law}", initial = "{seed}" }}
        time.end = 0.5
    """
    rate = sympy.lambdify("c", law)

    def slopes(t, c):
        return 25 * np.diff(np.r_[c[0], c, c[-1]], 2) + rate(np.maximum(c, 1e-200))

    start = np.exp(-(np.linspace(-9.9, 9.9, 100) ** 2))
    expected = solve_ivp(slopes, (0, 0.5), start, rtol=1e-8, atol=1e-14).y[:, -1]
    assert solve(text)[0] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("law", ["-sqrt(c)", "-c * log(c)"])
def test_but_it_may_not_start_below_zero(tmp_path, law):
    with pytest.raises(InputError, match="not finite at t = 0"):
        run(DEAD_CORE, tmp_path, f"species.c.rate={law}", "species.c.initial=x - 0.5")


# Each is dc/dt in units of `size`, with T = 500 and b = c. It has the value at t = 1 from c = 1.
UNIT_LAWS = {
    "-c * log(c / size / 10)": 10 ** (1 - np.exp(-1)),
    "-sqrt(c * b)": np.exp(-1),
    "-exp(20) * sqrt(size * c * exp(-2e4 / T))": 0.25,
    "-size * (c / (c + size))**1.5": solve_ivp(
        lambda t, c: -((c / (c + 1)) ** 1.5), (0, 1), [1.0], rtol=1e-9
    ).y[0, -1],
}


@pytest.mark.parametrize("law", UNIT_LAWS)
@pytest.mark.parametrize("start", ["initial", "background"])
@pytest.mark.parametrize(
    ("size", "precision"), [(1e-18, "double"), (1e19, "double"), (1e-6, "single")]
)
def test_a_ramp_is_as_narrow_in_any_units(law, start, size, precision):
    text = box(4) + f"[parameters]\nsize = {size}\n[species.T]\nbackground = 500\n"
    text += "".join(f'[species.{name}]\nrate = "{law}"\n{start} = "size"\n' for name in "cb")
    settings = "time.end=1", "solver.method=adi", f"solver.precision={precision}"
    found = final_series(text, *settings, "output.series.left=mean(c) / size")
    assert found["left"] == pytest.approx(UNIT_LAWS[law], rel=3e-4)


@pytest.mark.parametrize(
    ("law", "start", "end", "exact"),
    [
        ("3 * (1 - c)**(2 / 3)", 0, 0.5, 0.875),  # a shrinking core
        ("3 * (1 - c)**(2 / 3)", 0, 2, 1),
        ("sqrt(c * (1 - c))", 0.5, 5, 1),
        ("-2 * sqrt(max(c - 0.5, 0))", 1.5, 2, 0.5),
        ("-sqrt(max(c, 0)) - 0.1", 1, 5, -0.3 - 0.02 * np.log(11)),  # which passes through
        ("sqrt(abs(c))", -1, 1, -0.25),
    ],
)
@pytest.mark.parametrize("method", [[], ["solver.method=adi"]])
def test_roots_at_any_level_and_on_either_side(law, start, end, exact, method):
    text = box(4) + f'[species.c]\ndiffusivity = 1\nrate = "{law}"\ninitial = {start}'
    assert solve(text, f"time.end={end}", *method) == pytest.approx(exact, abs=2e-4)


def test_a_root_in_another_rate_does_not_loosen_the_control_of_a_decay():
    text = 'species = { c = { initial = 1, rate = "-c" }, p.rate = "sqrt(c)" }' + box(4)
    found = solve(text, "time.end=28", "solver.method=adi")
    assert found[0] * np.exp(28) == pytest.approx(1, rel=2e-3)


def test_what_the_equations_take_below_zero_goes_there():
    plain = final_series(DEAD_CORE, "species.c.rate=-8", "output.series.least=min(c)")
    assert plain == pytest.approx({"uptake": 8, "least": -3}, rel=1e-4)
    pulse = "species.c.rate=-c - 9 * (abs(t - 1) < 0.5) * (x < 0.01)", "species.c.diffusivity=1e-9"
    assert solve(DEAD_CORE, *pulse, "time.end=1.5")[0, 0] < -5
    signed = "species.c.rate=-c", "species.c.initial=-1", "time.end=1e-3"
    assert solve(DEAD_CORE, *signed)[0, 0] == pytest.approx(-np.exp(-1e-3))


def test_a_root_of_a_species_that_is_driven_negative_is_an_error():
    with pytest.raises(RunError, match=r"not finite|range in which its rates are defined"):
        solve(DEAD_CORE, "species.c.rate=-48 * sqrt(c) - 100")


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("setting", ["time.tolerance=1e-2", "time.step=0.05"])
def test_random_fast_networks_stay_positive_and_conserve(seed, setting):
    random = np.random.default_rng(seed)
    text = box(12, 5, periodic=False)
    for n in range(4):
        text += f'[species.s{n}]\ndiffusivity = {10 ** random.uniform(-3, 0)}\ninitial = "noise() > 0.5"\n'
    for n in range(5):
        a, b, c, d = random.integers(4, size=4)
        text += f'[reaction.r{n}]\nequation = "s{a} + s{b} -> s{c} + s{d}"\n'
        text += f"rate_constant = {10 ** random.uniform(0, 7)}\n"
    with started(text, "solver.method=adi", "time.end=1", setting) as simulation:
        total = advance(simulation, 0).sum()
        while simulation.time < 1:
            simulation.step(1)
            assert advance(simulation, 0).min() >= 0
        assert advance(simulation, 0).sum() == pytest.approx(total, rel=1e-9)


def test_a_closure_with_a_zero_order_sink():
    """Q'' = 32 (Q > 0) with Q = 1 at both ends is dead from 1/4 to 3/4."""
    text = """
        cmc = { eta = { edges = [0, 1], cells = 40 }, dissipation = 1 }
        species.c = { rate = "-32 * (c > 0)", initial = 1 }
        time.end = 1
    """
    expected = 16 * np.maximum(np.abs(np.linspace(0, 1, 41) - 0.5) - 0.25, 0) ** 2
    with started(text) as simulation:
        while simulation.time < 1:
            simulation.step(1)
            assert simulation.steps < 2000
        assert advance(simulation)[0] == pytest.approx(expected, abs=3e-3)


def test_half_order_kinetics_in_two_species_against_scipy():
    text = """
        species = { a.initial = 1, b.initial = 0.5, c = {} }
        reaction.r = { equation = "a + b -> c", rate = "3 * sqrt(a * b)" }
        reaction.back = { equation = "c -> b", rate_constant = 0.2 }
    """

    def rates(t, y):
        forward = 3 * np.sqrt(max(y[0], 0) * max(y[1], 0))
        return [-forward, 0.2 * y[2] - forward, forward - 0.2 * y[2]]

    expected = solve_ivp(rates, (0, 8), [1, 0.5, 0], rtol=1e-9, atol=1e-12).y[:, -1]
    assert solve(text + box(3), "time.end=8")[:, 0] == pytest.approx(expected, abs=2e-4)


@pytest.mark.parametrize("method", ["exponential", "adi"])
@pytest.mark.parametrize("law", ["-2 * (a != 0)", "where(a == 0, 0, -2)"])
def test_a_rate_that_stops_at_one_value_only_passes_it_with_a_warning(tmp_path, law, method):
    text = f'species.a = {{ initial = 1, rate = "{law}" }}\ntime.end = 0.9' + box(4)
    found = run(text, tmp_path, f"solver.method={method}", "output.series.a=mean(a)")
    assert found["series"]["a"] == pytest.approx(-0.8)
    (warning,) = found["warnings"]
    assert "species.a.rate, where a == 0" in warning


def test_a_guard_against_an_undefined_rate_gets_no_warning():
    assert not case_of(DEAD_CORE, "species.c.rate=where(c == 0, 0, -c * log(c))").warnings
