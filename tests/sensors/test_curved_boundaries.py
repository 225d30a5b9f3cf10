"""Boundaries on the surface of a solid, against the exact solutions for discs and spheres."""

import re

import numpy as np
import pytest
from PIL import Image
from scipy.optimize import brentq
from scipy.special import j0, j1, jn_zeros

from mgsim.geometry.faces import Geometry
from tests.support import (
    box,
    case_of,
    centres,
    cli,
    final_series,
    orders,
    run,
    solve,
    started,
    written,
)

ROUND = """
    species.u = { diffusivity = 1, initial = 1 }
    region.outside = { where = "x**2 + y**2 > 1", solid = true }
    boundary.rim.region = "outside"
    time.end = 0.3
    output.series.area = "area(rim)"
"""


def dish(cells, edges="-1.05, 1.05"):
    return ROUND + box(cells, cells, edges=edges, periodic=False)


@pytest.mark.parametrize(("cells", "edges"), [(64, "-1.05, 1.05"), (63, "-1, 1")])
def test_a_dish_with_a_fixed_rim(tmp_path, cells, edges):
    probes = 'output.series.centre="at(u, 0, 0)"', 'output.series.near="at(u, 0.7, 0.7)"'
    found = run(dish(cells, edges), tmp_path, "boundary.rim.value.u=0", *probes)
    roots = jn_zeros(0, 9)
    weights = 2 * np.exp(-0.3 * roots**2) / (roots * j1(roots))
    assert found["series"]["centre"] == pytest.approx(weights.sum(), rel=1e-3)
    assert found["series"]["near"] == pytest.approx(
        weights @ j0(roots * np.hypot(0.7, 0.7)), abs=3e-4
    )
    assert found["series"]["area"] == pytest.approx(2 * np.pi, rel=5e-3)
    assert not found["warnings"]


@pytest.mark.parametrize(("axes", "sizes"), [("xy", [16, 32, 64]), ("xyz", [14, 28])])
def test_a_fixed_value_is_of_second_order(axes, sizes):
    exact = f"exp(t + x) * cos(y) + {axes[-1]}**2"
    ellipsoid = " + ".join(f"{1 + n / 3} * ({x} - 0.03)**2" for n, x in enumerate(axes))
    settings = [
        f'region.outside.where="{ellipsoid} > 1"',
        f'species.u={{ diffusivity = 1, initial = "{exact}", source = "exp(t + x) * cos(y) - 2" }}',
        f'boundary.rim.value.u="{exact}"',
        "time.tolerance=1e-5",
    ]
    errors = []
    for size in sizes:
        text = ROUND + box(*[size] * len(axes), edges="-1.1, 1.1", periodic=False)
        points, (found,) = centres(text, *settings), solve(text, *settings)
        misses = found - np.exp(0.3 + points[0]) * np.cos(points[1]) - points[-1] ** 2
        errors.append(np.sqrt(np.mean(misses[found != 0] ** 2)))
    assert orders(errors).mean() == pytest.approx(2, abs=0.3)


def test_a_reaction_acts_on_the_true_area():
    """The staircase is 27% longer. The slowest mode decays at k^2, where k J1(k) = 2 J0(k)."""
    reaction = "reaction.loss={ equation = 'u ->', boundary = 'rim', rate_constant = 2 }"
    rate = 'output.series.rate="outflow(u, rim) / integral(u)"'
    found = final_series(dish(48), reaction, rate, "time.end=1")
    assert found["rate"] == pytest.approx(
        brentq(lambda k: k * j1(k) - 2 * j0(k), 1, 2) ** 2, rel=5e-3
    )


def test_a_nernstian_sphere_in_cylindrical_coordinates():
    """At the formal potential, the flux is half of 4 pi a D (1 + a / sqrt(pi D t))."""
    text = """
        grid.coordinates = "cylindrical"
        grid.r = { edges = [0, 1.2, 6], cells = [18, 16], grading = [1, 8] }
        grid.z = { edges = [0, 1.2, 6], cells = [18, 16], grading = [1, 8] }
        species = { O = { diffusivity = 1, initial = 1 }, R = { diffusivity = 1 } }
        region.drop = { where = "r**2 + z**2 < 1", solid = true }
        boundary.mercury.region = "drop"
        reaction.transfer = { equation = "O <-> R", boundary = "mercury", equilibrium_constant = 1 }
        time.end = 1
        output.series = { flux = "outflow(O, mercury)", area = "area(mercury)" }
    """
    found = final_series(text)
    assert found["flux"] == pytest.approx(np.pi * (1 + 1 / np.sqrt(np.pi)), rel=5e-3)
    assert found["area"] == pytest.approx(2 * np.pi, rel=1e-2)


def test_binding_on_a_rim_keeps_the_total_and_knows_its_place():
    settings = [
        'species.sites={ boundary = "rim", initial = "1 + x" }',
        'species.taken={ boundary = "rim" }',
        "reaction.binding={ equation = 'u + sites <-> taken', rate_constant = [5, 1] }",
        'output.series.total="integral(u) + integral(taken) - integral(1 + 0 * u)"',
        'output.series.moment="mean(x * (sites + taken))"',
        'output.series.most="max(sites + taken)"',
        'output.series.there="at(sites + taken, 0.6, 0.8)"',
    ]
    found = final_series(dish(32), *settings)
    assert abs(found["total"]) < 1e-12
    assert [found["moment"], found["most"]] == pytest.approx([0.5, 2], rel=1e-2)
    assert found["there"] == pytest.approx(1.6, rel=3e-2)


@pytest.mark.parametrize("seed", range(3))
def test_the_faces_of_a_sphere_add_up_to_its_area(seed):
    """It lies across the ends of a periodic box."""
    shifts = np.random.default_rng(seed).random(3)
    distance = " + ".join(
        f"(mod({x} + {s}, 1) - 0.5)**2" for x, s in zip("xyz", shifts, strict=True)
    )
    settings = (
        f'region.outside.where="{distance} < 0.16"',
        "species.u={ boundary = 'rim', diffusivity = 0 }",
    )
    geometry = Geometry(case_of(ROUND + box(32, 30, 34), *settings))
    areas, _ = geometry.surface("u", np.ix_(*map(range, (32, 30, 34))))
    assert areas.sum() == pytest.approx(4 * np.pi * 0.16, rel=5e-3)


@pytest.mark.parametrize("pixels", [40, 64, 300])
def test_the_pixels_of_a_micrograph_do_not_count_as_area(tmp_path, pixels):
    line = np.linspace(-1.05, 1.05, 2 * pixels + 1)[1::2]
    Image.fromarray(np.hypot(*np.ix_(line, line)) < 1).save(tmp_path / "dish.png")
    settings = f"data.picture.file={tmp_path / 'dish.png'}", "region.outside.where=picture < 0.5"
    with started(dish(64), *settings) as simulation:
        assert simulation.stepper.area("rim") == pytest.approx(2 * np.pi, rel=0.015)


@pytest.mark.parametrize("edges", ["-1.05, 1.05", "-1, 1"])
def test_a_flow_along_a_curved_wall_leaves_a_uniform_field_alone(tmp_path, edges):
    flow = "flow={ type = 'prescribed', velocity = ['-y * (1 + t)', 'x * (1 + t)'] }"
    spread = "output.series.spread=max(u) - min(u)"
    found = run(dish(24, edges), tmp_path, flow, spread, "species.u.diffusivity=1e-3")
    assert found["series"]["spread"] < 1e-9
    assert not found["warnings"]


def test_converge_is_not_misled_by_the_solid(tmp_path):
    path = written(tmp_path, "boundary.rim.value.u = 1.01" + dish(16))
    printed = cli("converge", path, "--output", tmp_path / "out")
    size, error = map(float, re.findall(r"field u +(\d\S*) +(\S+)", printed)[-1])
    assert size <= 1.01
    assert error < 1e-4
