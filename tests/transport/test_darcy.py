"""Species that the flux of another unknown carries, as groundwater carries salt."""

from fractions import Fraction

import numpy as np
import pytest
from scipy.special import erfc, erfcx

from tests.support import advance, box, centres, final_series, orders, solve, species, started

FEED = """
    [boundary]
    inlet = { side = "x_min", value.c = 1, flux.p = 1 }
    outlet = { side = "x_max", open = "c", value.p = 0 }
"""
BEDS = "boundary.beds.side=['y_min', 'y_max']"
WALLS = BEDS, "boundary.beds.wall=p"
STONE = "region.stone={ where = '(x - 0.5)**2 + (y - 0.5)**2 < 0.05', solid = true }"


def aquifer(q, *cells, **keys):
    keys = {"rate": "-div(c * q)"} | keys
    pressure = species("p", "field", equation="div(q) = 0", initial="1 - x")
    return (
        box(*cells, periodic=False)
        + f"[definitions]\nq = '{q}'\n"
        + species("c", **keys)
        + pressure
    )


def breakthrough(x, t, diffusivity):
    """Ogata and Banks (1961), for a unit speed."""
    behind, ahead = ((x + sign * t) / np.sqrt(4 * diffusivity * t) for sign in (-1, 1))
    return (erfc(behind) + np.exp(-(behind**2)) * erfcx(ahead)) / 2


@pytest.mark.parametrize(
    "q",
    [
        "-exp(3 * c) * grad(p)",
        "-exp(-3 * c) * grad(p) / 2",
        "-grad(p) / exp(6 * (1 - c))",
        "-grad(p) / 400**(1 - c)",
        "-(1 + 99 * (x > 0.3)) * grad(p)",
        "-3 * (grad(p) + [(1000 + 25 * c) / 25])",
        "[c] - 3 * grad(p) / (1 + c)**2",
        "-(2 - (x > 0.3)) * (grad(p) + [9.81 * c]) / (1 + c)",
        "-grad(p) * (1 + dot(grad(p), grad(p))) * exp(-2 * c)",
    ],
)
def test_a_front_moves_with_the_discharge_whatever_the_law_that_gives_it(q):
    text = aquifer(q, 400, diffusivity=2e-3) + FEED
    found, (x,) = solve(text, "time.end=0.5")[0], centres(text, "time.end=0")
    assert found == pytest.approx(breakthrough(x, 0.5, 2e-3), abs=0.004)
    assert found.max() < 1 + 1e-5


@pytest.mark.parametrize(
    "keys",
    [
        {"diffusivity": "2e-3 * sqrt(dot(q, q))"},
        {"diffusivity": 2e-3, "rate": "-dot(q, grad(c))"},
        {"diffusivity": 2e-3, "rate": "div(c * (1 + 9 * (x > 0.3)) * grad(p)) + div([c * c])"},
    ],
)
def test_the_flow_is_known_however_the_species_reads_it(keys):
    text = aquifer("-(1 + 9 * (x > 0.3)) * grad(p) - [c]", 400, **keys) + FEED
    (x,) = centres(text, "time.end=0")
    assert solve(text, "time.end=0.5")[0] == pytest.approx(breakthrough(x, 0.5, 2e-3), abs=0.004)


@pytest.mark.parametrize("viscous", ["1", "exp(3 * c)", "exp(-3 * c)"])
@pytest.mark.parametrize("weight", ["0", "40 + c"])
def test_a_front_slows_where_the_porosity_doubles(viscous, weight):
    """In the pore volume that it has swept, the problem is Ogata and Banks's."""
    porosity = "(1 + (x > 0.3))"
    q = f"-(1 + 99 * (x > 0.3)) * {viscous} * (grad(p) + [{weight}])"
    text = aquifer(q, 400, rate=f"div(2e-3 / {porosity} * grad(c) - c * q) / {porosity}") + FEED
    (x,) = centres(text, "time.end=0")
    exact = breakthrough(np.maximum(x, 2 * x - 0.3), 0.5, 2e-3)
    assert solve(text, "time.end=0.5")[0] == pytest.approx(exact, abs=0.005)


@pytest.mark.parametrize("drive", ["exp(-6 * c) * grad(p)", "(grad(p) + [40 + 9 * c])"])
def test_a_sharp_front_stays_sharp_where_its_advection_is_only_a_source(drive):
    keys = {"diffusivity": 1e-5, "rate": "-div(c * q) / (1 + (x > 0.3))"}
    text = aquifer(f"-(1 + 99 * (x > 0.3)) * {drive}", 200, **keys) + FEED
    found, (x,) = solve(text, "time.end=0.5")[0], centres(text, "time.end=0")
    assert np.abs(found - (x < 0.4)).mean() < 0.009
    assert found.max() < 1 + 1e-4


@pytest.mark.parametrize("rate", ["-div(c * q) / 0.3", "-div(c * q) / (0.3 + x / 9)"])
def test_brine_that_enters_and_sinks_stays_within_its_bounds(rate):
    text = aquifer(
        "-(grad(p) + [0, 9 * c]) / (0.2 + 0.8 * c)**4", 10, 8, rate=rate, diffusivity=1e-3
    )
    with started(text + FEED, "time.end=0.05", *WALLS) as simulation:
        for _ in range(400):
            if simulation.time < Fraction(1, 20):
                simulation.step(Fraction(1, 20))
        assert simulation.time == Fraction(1, 20)
        assert 0.3 < advance(simulation)[0].max() < 1 + 1e-4


def test_a_series_has_the_discharge_beside_layers_and_solids():
    text = aquifer("-(1 + 99 * (y > 0.25)) * (grad(p) + [0, c])", 8, 8, initial="1025 - 25 * y**2")
    speed = "output.series.speed=max(sqrt(dot(q, q)))"
    assert final_series(text, "time.end=0", *WALLS, STONE, speed)["speed"] < 1e-6


@pytest.mark.parametrize("kind", ["species", "field"])
def test_a_stored_head_carries_a_tracer_through_layers(kind):
    """The head starts steady. The tracer decays, and ends as exp(-x)."""
    errors = []
    for cells in (40, 80):
        text = box(cells, periodic=False) + "[definitions]\nq = '-(1 + 9 * (x > 0.3)) * grad(p)'\n"
        text += species("p", rate="-div(q)", initial="max(0.37 - x, (1 - x) / 10)")
        law = "-div(c * q) - c"
        text += species(
            "c", kind, **{"rate": law} if kind == "species" else {"equation": f"{law} = 0"}
        )
        text += FEED.replace('open = "c", ', 'open = "c", ' * (kind == "species"))
        (x,) = centres(text, "time.end=0")
        found = solve(text, "time.end=4", "time.tolerance=1e-6")[1]
        errors.append(np.abs(found - np.exp(-x))[cells // 8 : -cells // 8].max())
    assert errors[1] < 2e-4
    assert orders(errors) == pytest.approx(2, abs=0.4)


@pytest.mark.parametrize(
    "settings",
    [
        [],
        [STONE],
        [
            "boundary.sheet={ side = 'y = 0.5', wall = 'p' }",
            "boundary.drain={ side = 'x = 0.5', flux.c = 0 }",
        ],
    ],
)
def test_layered_water_stays_at_rest(settings):
    text = aquifer("-(1 + 4 * (y > 0.25)) * (grad(p) + [0, c])", 6, 8, initial="1025 - 25 * y**2")
    with started(text, "time.end=1", *WALLS, *settings) as simulation:
        assert not any("field.p" in warning for warning in simulation.stepper.warnings)
    start, end = (solve(text, f"time.end={end}", *WALLS, *settings)[0] for end in (0, 1))
    assert end == pytest.approx(start, abs=1e-6)


@pytest.mark.parametrize(
    "settings", [[], [STONE], ["boundary.screen={ side = 'x = 0.5', flux.c = '1 - c' }"]]
)
def test_a_uniform_tracer_stays_uniform_round_a_lens(settings):
    lens = "(1 - 0.99 * (abs(x - 0.375) < 0.125) * (y < 0.75))"
    text = aquifer(f"-{lens} * grad(p)", 16, 8, initial=1, diffusivity=1e-3) + FEED
    found = solve(text, "time.end=1", *settings)[0]
    assert found[found != 0] == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize(
    ("q", "settings", "places"),
    [
        ("-grad(p) - [0, c]", [], ["x = 0.08333, y = 0"]),
        ("-grad(p) - [0, c]", [BEDS, "boundary.beds.gradient.p=0"], []),
        ("-grad(p) - [0, c * sin(pi * y)]", [], []),
        ("-grad(p) - [0, diff(p, x) / 2]", [], ["y = 0"]),
        ("-grad(p) - grad(c)", [], []),
        ("-grad(p) - grad(c)", [BEDS, "boundary.beds.value.c=1"], ["y = 0"]),
    ],
)
def test_a_zero_gradient_that_is_no_wall_gets_a_warning(q, settings, places):
    text = aquifer(q, 6, 8, diffusivity=1, initial=1)
    held = "boundary.side={ side = 'x_max', value.p = 0 }"
    with started(text, "time.end=0", held, *settings) as simulation:
        found = [warning for warning in simulation.stepper.warnings if 'wall = ["p"]' in warning]
    assert len(found) == len(places)
    assert all(place in warning for place, warning in zip(places, found, strict=True))
