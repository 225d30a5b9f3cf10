"""A density of the mixture fraction that varies in space."""

import numpy as np
import pytest
import sympy
from scipy import special, stats

from mgsim.errors import InputError
from mgsim.storage.dataset import open_dataset
from tests.support import advance, cli, final_series, orders, run, started

X, Y, ETA = sympy.symbols("x y eta")
LAYER = """
    grid.x = { edges = [0, 1], cells = 12, grading = 2 }
    species.q.initial = "eta * (1 - eta) * (1 + 3 * x)"
    time.end = 0.1
    [cmc]
    eta = { edges = [0, 1], cells = 100 }
    density = { mean = "0.2 + x / 2", variance = "0.01 + 0.05 * x**2" }
    turbulent_diffusivity = "1 + x"
"""


def beta(x):
    mean, variance = 0.2 + x / 2, 0.01 + 0.05 * x**2
    sharpness = mean * (1 - mean) / variance - 1
    return stats.beta(mean * sharpness, (1 - mean) * sharpness)


def test_a_manufactured_solution(tmp_path):
    """0 = N Q'' + div(P D grad Q) / P - u . grad Q + S, with u a function of eta.

    Three nodes differentiate its parabola in eta exactly. ln P goes into S as a table of data.
    """
    mean, sharpness = (4 + sympy.sin(2 * sympy.pi * Y) + 2 * X) / 10, 5 + 2 * X
    a, b = mean * sharpness, (1 - mean) * sharpness
    exact = ETA * (1 - ETA) * (2 + sympy.cos(sympy.pi * X) * sympy.cos(2 * sympy.pi * Y))
    diffusivity, velocity = 1 + X / 2, [2 * ETA, 1 - 3 * ETA]
    psi = [sympy.Function("psi")(each) for each in (a, b, sharpness)]
    source = exact.diff(ETA, 2)
    for x, u in zip((X, Y), velocity, strict=True):
        slope = a.diff(x) * (sympy.log(ETA + 1e-300) - psi[0]) + sharpness.diff(x) * psi[2]
        slope += b.diff(x) * (sympy.log(sympy.Abs(1 - ETA) + 1e-300, evaluate=False) - psi[1])
        source += (diffusivity * exact.diff(x)).diff(x) + (diffusivity * slope - u) * exact.diff(x)
    points = np.linspace(1, 8, 4000)
    np.savetxt(
        tmp_path / "psi.csv", np.column_stack([points, special.digamma(points)]), delimiter=","
    )
    text = f"""
        data.psi.file = "{tmp_path / "psi.csv"}"
        species.q.source = "{str(-source).replace("Abs", "abs")}"
        boundary.left = {{ side = "x_min", value = {{ q = "{exact}" }} }}
        [cmc]
        eta = {{ edges = [0, 1], cells = 4 }}
        density = {{ mean = "{mean}", variance = "{mean * (1 - mean) / (sharpness + 1)}" }}
        dissipation = 1
        velocity = ["{velocity[0]}", "{velocity[1]}"]
        turbulent_diffusivity = "{diffusivity}"
        scheme = "steady"
    """
    errors = []
    for n in (12, 24):
        axis = f"edges = [0, 1], cells = {n}"
        with started(
            text, f"grid={{ x = {{ {axis} }}, y = {{ {axis}, periodic = true }} }}"
        ) as run:
            expected = sympy.lambdify((X, Y, ETA), exact)(*run.domain.coordinates.values())
            errors.append(np.abs(run.field("q") - expected).max())
    assert orders(errors) == pytest.approx(2, abs=0.2)


def test_diffusion_in_space_conserves_the_weighted_total():
    with started(LAYER, "cmc.dissipation=0", "cmc.eta.cells=10") as simulation:
        x, eta = simulation.domain.coordinates.values()
        weights = beta(x).pdf(eta[:, 1:-1]) * simulation.case.grid.cell_measures("x")[:, None]
        before, (after,) = simulation.field("q").copy(), advance(simulation)
    assert np.abs(after - before).max() > 0.1
    totals = [(weights * field[:, 1:-1]).sum(axis=0) for field in (before, after)]
    assert totals[1] == pytest.approx(totals[0], rel=1e-7)


@pytest.mark.parametrize("model", ["amplitude-mapping", "girimaji", "uniform"])
def test_local_means_and_a_local_n(model, tmp_path):
    given = f'cmc.dissipation={{ model = "{model}", mean = "3 * x" }}'
    fields = "output.fields=['q', 'dissipation']", "time.end=0"
    series = "output.series={ top = 'max(unconditional(q))', whole = 'unconditional(q)' }"
    found = run(LAYER, tmp_path, given, *fields, series)["series"]
    means = open_dataset(tmp_path, "fields").isel(t=0)
    x = means["x"].values
    expected = (beta(x).mean() - beta(x).moment(2)) * (1 + 3 * x)
    assert means["unconditional_q"].dims == ("x",)
    assert means["unconditional_q"].values == pytest.approx(expected, rel=2e-4)
    assert means["unconditional_dissipation"].values == pytest.approx(3 * x, rel=2e-3)
    assert found["top"] == pytest.approx(expected.max(), rel=2e-4)
    assert expected.min() < found["whole"] < expected.max()
    assert "unconditional" not in (tmp_path / "fields.xdmf").read_text()
    assert model != "uniform" or "unconditional.png" in cli("plot", tmp_path)


def test_a_pure_stream_has_the_value_of_its_end():
    density = 'cmc.density={ mean = "max(0, 2 * x - 1)", variance = 0 }', "cmc.dissipation=1"
    found = final_series(LAYER, *density, "output.series.air=at(unconditional(q + 7), 0.2, 0)")
    assert found["air"] == pytest.approx(7, abs=1e-7)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("cmc.density.mean=2 * x", "mean: is not between 0 and 1 at x = "),
        ("cmc.density.variance=x", r"variance: is not between 0 and mean \* \(1 - mean\) at x = "),
        ("cmc.density.mean=eta", "the same for all eta"),
        ("output.series.v=variance", "'variance' varies in space"),
    ],
)
def test_what_is_no_density_is_refused(setting, message):
    with pytest.raises(InputError, match=message):
        final_series(LAYER, "cmc.dissipation=1", setting)
