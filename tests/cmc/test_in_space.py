"""The closure that varies in space, and the closure beside a direct simulation."""

import h5py
import numpy as np
import pytest
import sympy

from tests.support import box, final_series, orders, run, series, shipped, solve

FLAME = shipped("cmc_counterflow").partition("[output.series]")[0]


@pytest.mark.parametrize("shape", [(5,), (3, 2, 4)])
def test_with_uniform_n_it_is_the_homogeneous_closure(shape):
    settings = ["cmc.eta.cells=20", "time.end=0.1", "time.step=0.01"]
    moving = [f"cmc.velocity={['1 + x'] * len(shape)}", "cmc.turbulent_diffusivity=0.4 + t"]
    fields = solve(FLAME + box(*shape, periodic=False), *settings, *moving)
    assert np.abs(fields.reshape(3, -1, 21) - solve(FLAME, *settings)[:, None]).max() < 1e-8


def test_a_manufactured_solution():
    x, y, eta, t = sympy.symbols("x y eta t")
    exact = eta + sympy.sin(sympy.pi * eta) * (2 + sympy.sin(x + t) * sympy.cos(2 * sympy.pi * y))
    velocity, diffusivity, dissipation = [1 + x, sympy.cos(t)], (2 + x * t) / 10, (1 + x) * eta
    source = exact.diff(t) - dissipation * exact.diff(eta, 2) + exact**2
    source += sum(
        u * exact.diff(a) - (diffusivity * exact.diff(a)).diff(a)
        for u, a in zip(velocity, (x, y), strict=True)
    )
    text = f"""
        grid = {{ x = {{ edges = [0, 1], grading = 2 }}, y = {{ edges = [0, 1], periodic = true }} }}
        species.c = {{ initial = "{exact}", rate = "-c**2", source = "{source}" }}
        boundary.ends = {{ side = ["x_min", "x_max"], value = {{ c = "{exact}" }} }}
        output.series.error = "sqrt(mean((c - ({exact}))**2))"
        time.end = 0.25
        [cmc]
        eta.edges = [0, 1]
        dissipation = "{dissipation}"
        velocity = {list(map(str, velocity))}
        turbulent_diffusivity = "{diffusivity}"
    """
    sizes = [
        [f"{key}.cells={n}" for key in ("grid.x", "grid.y", "cmc.eta")] + [f"time.step={1 / n}"]
        for n in (12, 24)
    ]
    assert orders([final_series(text, *size)["error"] for size in sizes]) == pytest.approx(
        2, abs=0.15
    )


BESIDE = shipped("cmc_beside_simulation")


def profiles(folder, name):
    with h5py.File(sorted(folder.glob("fields/*.h5"))[-1]) as file:
        return file[f"closure-profiles/{name}"][()]


def test_in_a_laminar_layer_the_closure_is_exact(tmp_path):
    errors = []
    for level in (1, 2):
        grid = ["grid.x.cells=1", f"grid.y.cells={1024 * level}", f"cmc.eta.cells={20 * level}"]
        text = BESIDE.replace("random =", "velocity = ['cos(y)', 0]\n#")
        run(text, folder := tmp_path / str(level), *grid, "time.end=1", "parameters.D=0.02")
        simulated, modelled = profiles(folder, "simulated/P"), profiles(folder, "modelled/P")
        errors.append(np.abs(simulated - modelled).max() / simulated.max())
    assert errors[0] < 0.01
    assert errors[1] < errors[0] / 2


def test_turbulent_mixing(tmp_path):
    settings = [
        "grid.x.cells=192",
        "grid.y.cells=192",
        "cmc.eta.cells=20",
        "parameters.D=0.02",
        "time.end=1",
    ]
    settings += ["output.series.variance=mean(((F - O) / 2)**2)", "output.series_every=0.05"]
    settings += ["output.series.N=mean(D * (diff(F - O, x)**2 + diff(F - O, y)**2) / 4)"]
    run(BESIDE, tmp_path, *settings, "parameters.A=30")
    table = series(tmp_path)
    slope = (table["variance"][2:] - table["variance"][:-2]) / 0.1
    assert slope == pytest.approx(-2 * table["N"][1:-1], rel=0.01)
    weights = profiles(tmp_path, "density") / 20 * np.array([0.5, *[1] * 19, 0.5])
    assert weights @ profiles(tmp_path, "dissipation") == pytest.approx(table["N"][-1], rel=0.03)

    # The three terms differentiate a histogram twice, so they are compared over several nodes.
    weighted = (
        profiles(tmp_path, f"{name}/F") * profiles(tmp_path, "density")
        for name in ("epsilon", "residual")
    )
    epsilon, residual = (np.convolve(values[2:-2], [1, 4, 6, 4, 1], "valid") for values in weighted)
    assert np.linalg.norm(epsilon - residual) < 0.2 * np.linalg.norm(residual)

    again = [
        f"cmc.dissipation={{ model = 'table', file = '{tmp_path}' }}",
        "cmc.eta.cells=20",
        "time.end=1",
    ]
    offline = solve(FLAME.replace("N0 = 1", ""), *again, "parameters.A=30")[2]
    assert offline == pytest.approx(profiles(tmp_path, "modelled/P"), abs=0.01)
