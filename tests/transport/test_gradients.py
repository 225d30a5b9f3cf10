"""Boundaries that give a species its gradient."""

import math

import numpy as np
import pytest

from mgsim.errors import InputError
from tests.support import box, case_of, centres, final_series, orders, solve, species

ENDS = """
[boundary]
low = {{ side = "x_min", gradient.c = "{}" }}
high = {{ side = "x_max", gradient.c = "{}" }}
"""


@pytest.mark.parametrize(
    "keys",
    [
        {"diffusivity": 1},
        {"diffusivity": 3, "rate": "-div([2 * c])"},
        {"rate": "(1 + x) * laplacian(c) - x * diff(c, x)"},
        {"rate": "div((2 + x) * grad(c)) / (3 + x)"},
        {"diffusivity": "c", "rate": "c - 2 * c**2"},
    ],
)
@pytest.mark.parametrize("high", ["-exp(1 + t)", "-c"])
def test_an_exponential_grows_at_second_order(keys, high):
    """Each has the solution exp(x + t)."""
    errors = []
    for cells in (20, 40):
        text = box(cells, periodic=False) + species("c", initial="exp(x)", **keys)
        text += ENDS.format("exp(t)", high)
        (x,) = centres(text, "time.end=0")
        found = solve(text, "time.end=0.2", "time.tolerance=1e-7")[0]
        errors.append(np.abs(found - np.exp(x + 0.2)).max())
    assert orders(errors) == pytest.approx([2], abs=0.3)


def test_a_gradient_may_take_a_species_below_zero():
    text = box(20, periodic=False) + species("c", diffusivity=2) + ENDS.format(3, 0)
    series = "output.series={ total = 'integral(c)', lost = 'outflow(c, low)' }"
    assert final_series(text, "time.end=1", series) == pytest.approx({"total": -6, "lost": 6})


def test_above_second_order_the_boundary_stays_a_wall():
    """Mullins's groove (J. Appl. Phys. 28, 1957), in metres and seconds."""
    text = "grid.x = { edges = [0, 3e-6], cells = 200 }\n"
    text += species("c", rate="-1e-30 * laplacian(laplacian(c))") + ENDS.format(0.1, 0)
    series = "output.series={ depth = '-at(c, 0)', level = 'mean(c)' }"
    found = final_series(text, "time.end=3600", series)
    exact = 0.1 * 3.6e-27**0.25 / (math.sqrt(2) * math.gamma(1.25))
    assert (found["depth"] / exact, found["level"] / exact) == (
        pytest.approx(1, abs=1e-3),
        pytest.approx(0, abs=1e-10),
    )


def test_a_surface_reaction_rules_out_a_gradient():
    text = box(8, periodic=False) + species("c", diffusivity=1) + ENDS.format(1, 0)
    reaction = "reaction.loss={ equation = 'c ->', rate_constant = 1, boundary = 'low' }"
    with pytest.raises(InputError, match="gives a gradient"):
        case_of(text, "time.end=1", reaction)
