"""Reactions and species on flat boundaries, and partitions, against exact and published values."""

import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp
from sympy import cos, exp, pi, sin

from tests.support import (
    advance,
    box,
    centres,
    final_series,
    orders,
    run,
    series,
    shipped,
    solve,
    started,
)

t, x, y, z = sympy.symbols("t x y z")

COUPLE = """
    grid.x = { edges = [0, 50], cells = 200, grading = 300 }
    species = { O = { diffusivity = 1, initial = 1 }, R = { diffusivity = 1 } }
    boundary.electrode.side = "x_min"
    reaction.transfer = { equation = "O <-> R", boundary = "electrode" }
    output.series.flux = "outflow(O, electrode)"
"""
LANGMUIR = """
    grid.x = { edges = [0, 1], cells = 100 }
    species.c = { diffusivity = 1, initial = 1 }
    species.free = { boundary = "surface", initial = 1 }
    species.taken = { boundary = "surface" }
    boundary.surface = { side = "x_min" }
    reaction.binding = { equation = "c + free <-> taken", boundary = "surface" }
    time.end = 0.5
    output.series.bound = "mean(taken)"
"""


def test_a_nernstian_voltammogram_has_the_peaks_of_nicholson_and_shain(tmp_path):
    counter = 'variable.charge.rate="outflow(O, electrode)"'
    balance = 'output.series.balance="charge / integral(R) - 1"'
    found = run(shipped("voltammogram"), tmp_path, counter, balance)
    unit = 96485.33 * np.pi * 1.5e-3**2 * np.sqrt(96485.33 / (8.314463 * 298.15) * 0.1 * 1e-9)
    current = found["extremes"]["current"]
    assert current["min"] == pytest.approx(-0.44630 * unit, rel=3e-4)
    assert 0.5 - 0.1 * current["min_time"] == pytest.approx(0.2 - 0.0285, abs=2e-4)
    assert abs(found["series"]["balance"]) < 1e-11


def test_square_wave_voltammetry(tmp_path):
    settings = [
        'definitions.theta="-2 + 0.4 * floor(t / 2) + where(mod(t, 2) < 1, 1, -1)"',
        'reaction.transfer.rate_constant=["exp(theta / 2)", "exp(-theta / 2)"]',
    ]
    run(COUPLE, tmp_path, *settings, "time.end=14", "output.series_every=1")
    expected = [0.1399, -0.0091, 0.2882, -0.0147]
    assert series(tmp_path)["flux"][[1, 2, 13, 14]] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("constant", [1e-40, 1, 1e40])
def test_a_step_in_potential_follows_cottrell_and_nernst(constant):
    settings = f"reaction.transfer.equilibrium_constant={constant}", "species.R.diffusivity=4"
    found = final_series(COUPLE, *settings, "time.end=2")["flux"]
    assert found == pytest.approx(
        1 / np.sqrt(2 * np.pi) / (1 + 1 / (2 * constant)), rel=1e-3, abs=0
    )


def test_a_channel_electrode_has_the_current_of_leveque():
    shear = 6 * 2e-8 / (4e-3 * 5e-4**2)
    found = final_series(shipped("channel_electrode"), f'flow.velocity=["{shear} * y", 0]')
    flux = 0.8075 * 1e-9 * (shear * 1e-3**2 / 1e-9) ** (1 / 3)
    assert found["current"] == pytest.approx(96485.33 * 4e-3 * flux, rel=5e-3)


def test_binding_that_diffusion_feeds(tmp_path):
    settings = "reaction.binding.rate_constant=[1, 1]", "output.series_every=0.05"
    run(LANGMUIR, tmp_path, *settings, "boundary.bulk={ side = 'x_max', value = { c = 1 } }")
    assert series(tmp_path)["bound"][[1, -1]] == pytest.approx([0.040966, 0.240318], rel=1e-3)


@pytest.mark.parametrize("law", ["rate_constant=[3e4, 1e-2]", "equilibrium_constant=3e6"])
def test_a_closed_cell_ends_on_the_isotherm_in_real_units(law):
    """In moles and metres, a surface holds 1e-16 of the number that a buffer has."""
    settings = [
        f"reaction.binding.{law}",
        "grid.x.edges=[0, 1e-6]",
        "species.c={ diffusivity = 1e-10, initial = 1e-6 }",
        "species.free.initial=1e-12",
        "species.buffer={ diffusivity = 1e-9, initial = 1e4 }",
        'output.series.total="integral(c) + integral(taken)"',
        "time.end=3000",
    ]
    found = final_series(LANGMUIR, *settings)
    assert found["total"] == pytest.approx(1e-12, rel=1e-11, abs=0)
    assert found["bound"] == pytest.approx(min(np.roots([3, -7, 3])) * 1e-12, rel=1e-5, abs=0)


def test_a_couple_that_is_bound_to_the_electrode_has_its_symmetric_peak(tmp_path):
    """Laviron (1979): for a fast couple the rate peaks at a quarter of the amount."""
    settings = [
        "species.O={ boundary = 'electrode', initial = 1 }",
        "species.R={ boundary = 'electrode' }",
        "grid.x={ edges = [0, 1], cells = 1 }",
        'reaction.transfer.rate_constant=["1e4 * exp((t - 12) / 2)", "1e4 * exp((12 - t) / 2)"]',
        "time.end=24",
        "output.series_every=4",
    ]
    run(COUPLE, tmp_path, *settings)
    assert series(tmp_path)["flux"][2:5] == pytest.approx(0.25 / np.cosh([2, 0, 2]) ** 2, rel=2e-3)


def test_a_reversible_reaction_in_the_cells():
    text = (
        box(4) + '[species]\na.initial = 1\nb.initial = 0.5\n[reaction.r]\nequation = "2 a <-> b"'
    )
    found = solve(text, 'reaction.r.rate_constant=[3, "1 + t"]', "time.end=1")[:, 0]

    def rates(time, c):
        return np.array([-2, 1]) * (3 * c[0] ** 2 - (1 + time) * c[1])

    assert found == pytest.approx(solve_ivp(rates, (0, 1), [1, 0.5], rtol=1e-9).y[:, -1], rel=3e-4)


@pytest.mark.parametrize(("speed", "partition"), [(0, 1e-3), (0, 40), (2, 5), (-0.5, 0.2)])
def test_the_steady_flux_through_two_layers_with_a_partition(speed, partition):
    """With a flow, c = J / v + A exp(v x / D) in each layer."""
    text = f"""
        grid.x = {{ edges = [0, 1, 3], cells = [40, 50] }}
        species.c = {{ diffusivity = 2, background = 0.3, rate = "-div([{speed} * c])" }}
        region.film = {{ where = "x > 1", diffusivity.c = 0.5, partition.c = {partition} }}
        boundary.left = {{ side = "x_min", value.c = 7 }}
        boundary.right = {{ side = "x_max", value.c = 0 }}
        time.end = 1e4
        output.series = {{ flux = "outflow(c, right)", feed = "outflow(c, left)" }}
    """
    first, second = np.exp(speed / 2), np.exp(-speed * 4)
    expected = 7 / (1 / 2 + 2 / (partition * 0.5))
    if speed:
        expected = 7 * speed * first / (first - 1 + (1 - second) / partition)
    found = final_series(text)
    assert [found["flux"], -found["feed"]] == pytest.approx(
        [expected] * 2, rel=5e-3 if speed else 1e-7
    )


def errors_of(text, exact, sizes):
    found = []
    for size in sizes:
        axes = "xyz"[: len(exact[0].free_symbols - {t})]
        grid = box(*[size] * len(axes), periodic=False)
        points = dict(zip(axes, centres(text + grid), strict=True))
        with started(text + grid) as simulation:
            fields = advance(simulation)
        values = [sympy.lambdify([t, *axes], e)(0.1, **points) for e in exact]
        found.append([np.abs(a - b)[a != 0].max() for a, b in zip(fields, values, strict=True)])
    return np.transpose(found)


@pytest.mark.parametrize("across", [cos(pi * y), cos(pi * y) * cos(pi * z)], ids=["2D", "3D"])
def test_a_partition_is_of_second_order(across):
    def layer(diffusivity, partition):
        shape = 2 + sin(3 * (x - 0.5)) / (diffusivity * partition)
        c = partition * (3 + exp(-t) * across * shape)
        return c, c.diff(t) - diffusivity * sum(c.diff(axis, 2) for axis in (x, y, z))

    (left, left_source), (right, right_source) = layer(1, 1), layer(0.2, 4)
    text = f"""
        definitions.exact = "where(x > 0.5, {right}, {left})"
        species.c = {{ diffusivity = 1, initial = "exact", source = "where(x > 0.5, {right_source}, {left_source})" }}
        region.film = {{ where = "x > 0.5", diffusivity.c = 0.2, partition.c = 4 }}
        boundary.ends = {{ side = ["x_min", "x_max"], value.c = "exact" }}
        time = {{ end = 0.1, tolerance = 1e-5 }}
    """
    (errors,) = errors_of(text, [sympy.Piecewise((right, x > 0.5), (left, True))], [8, 16])
    assert orders(errors) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("across", [cos(pi * y), cos(pi * y) * cos(pi * z)], ids=["2D", "3D"])
def test_a_species_that_binds_and_diffuses_on_a_boundary_is_of_second_order(across):
    c, bound = 2 + exp(x - t) * across / 2, 1 + (1 + t) * across / 2
    speed = (c**2 - 3 * bound).subs(x, 0)

    def spreading(u):
        return sum(u.diff(axis, 2) for axis in (x, y, z))

    text = f"""
        species.c = {{ diffusivity = 1, initial = "{c}", source = "{c.diff(t) - spreading(c)}" }}
        species.b = {{ boundary = "wall", diffusivity = 0.5, initial = "{bound} + x", source = "{bound.diff(t) - spreading(bound) / 2 - speed}" }}
        reaction.binding = {{ equation = "2 c <-> b", rate_constant = [1, 3] }}
        boundary.wall = {{ side = "x_min", flux.c = "{2 * speed - c.diff(x)}" }}
        boundary.far = {{ side = "x_max", value.c = "{c}" }}
        time = {{ end = 0.1, tolerance = 1e-5 }}
    """
    for errors in errors_of(text, [c, bound], [8, 16]):
        assert orders(errors) == pytest.approx(2, abs=0.25)


def test_the_lag_of_two_layers_is_found_in_few_steps(tmp_path):
    """Barrer's formula, in atoms and metres. The amount that has passed begins at 1e-300."""
    text = """
        grid.x = { edges = [0, 2e-3, 1e-2], cells = [20, 60] }
        species.T.diffusivity = 4e-9
        region.salt = { where = "x > 2e-3", diffusivity.T = 2.5e-9, partition.T = 3e-3 }
        boundary.feed = { side = "x_min", value.T = 2e24 }
        boundary.sweep = { side = "x_max", value.T = 0 }
        variable.passed.rate = "outflow(T, sweep)"
        time.end = 1e5
        output.series.lag = "t - passed / (outflow(T, sweep) + 1)"
    """
    found, first, second = run(text, tmp_path), 2e-3 / 4e-9, 8e-3 / (2.5e-9 * 3e-3)
    lags = 1e3 * (first / 6 + second / 2) + 25600 * (first / 2 + second / 6)
    assert found["series"]["lag"] == pytest.approx(lags / (first + second), rel=1e-3)
    assert found["steps"] < 300


@pytest.mark.parametrize("backward", [3, 100, 1e6])
def test_binding_starts_from_a_bare_surface(backward):
    settings = f"reaction.binding.rate_constant=[1, {backward}]", "time.end=50"
    found = final_series(LANGMUIR, *settings, "boundary.bulk={ side = 'x_max', value.c = 1 }")
    assert found["bound"] == pytest.approx(1 / (1 + backward), rel=1e-4)


@pytest.mark.parametrize(("count", "product"), [(2, 4e-12), (4, 256e-20)])
def test_a_salt_dissolves_into_pure_water(count, product):
    settings = f"reaction.transfer.equation='<-> O + {count} R'", "species.O.initial=0"
    law = f"reaction.transfer.equilibrium_constant={product}"
    found = solve(COUPLE, *settings, law, "time.end=1e5")
    assert found[:, -1] == pytest.approx([1e-4, count * 1e-4], rel=1e-4)


def test_a_monolayer_is_deposited_until_no_site_is_left_and_stripped_again():
    """In cm and mol. At the turn, 1e-17 of the sites are free."""
    settings = [
        "grid.x={ edges = [0, 0.1], cells = 40, grading = 300 }",
        "species.c={ diffusivity = 1e-5, initial = 1e-6 }",
        "species.free.initial=1e-9",
        "reaction.binding.equilibrium_constant=1e6 * exp(77.8 * (0.5 - abs(t - 8) / 10))",
        "time.end=16",
    ]
    with started(LANGMUIR, *settings) as simulation:
        assert advance(simulation, 9)[2, 0] == pytest.approx(1e-9, rel=1e-6, abs=0)
        c, _, taken = advance(simulation)[:, 0]
    assert taken == pytest.approx(1e-3 * np.exp(-77.8 * 0.3) * c, rel=1e-2, abs=0)
