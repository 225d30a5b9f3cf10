import numpy as np
import pytest

from mgsim.errors import InputError, RunError
from tests.support import (
    ROOT,
    advance,
    centres,
    final_series,
    finish,
    launch,
    orders,
    resident,
    run,
    shipped,
    solve,
    started,
)

FLAME = shipped("cmc_counterflow")
SCHEMES = ["implicit", "crank-nicolson"]


def scalar(dissipation, rate, initial):
    text = f'cmc = {{ eta = {{ edges = [0, 1], cells = 200 }}, dissipation = "{dissipation}" }}\n'
    text += f'species.u = {{ rate = "{rate}", initial = "{initial}" }}\ntime.end = 0.1\n'
    return text.replace("PARABOLA", "(eta * (1 - eta))")


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("dissipation", "rate", "initial", "exact"),
    [
        (1, 0, "sin(2 * pi * eta)", lambda s, p, t: s * np.exp(-4 * np.pi**2 * t)),
        (1, "-u", "sin(2 * pi * eta)", lambda s, p, t: s * np.exp(-(4 * np.pi**2 + 1) * t)),
        ("PARABOLA", 0, "PARABOLA", lambda s, p, t: p * np.exp(-2 * t)),
        ("PARABOLA", "(2 - 5) * u", "PARABOLA", lambda s, p, t: p * np.exp(-5 * t)),
        ("PARABOLA", "PARABOLA + u", 0, lambda s, p, t: p * (1 - np.exp(-t))),
        ("PARABOLA", "-PARABOLA - u", "-PARABOLA / 3", lambda s, p, t: -p / 3),
    ],
)
def test_exact_solutions(scheme, dissipation, rate, initial, exact):
    text = scalar(dissipation, rate, initial)
    (eta,) = centres(text)
    expected = exact(np.sin(2 * np.pi * eta), eta * (1 - eta), 0.1)
    found = solve(text, f"cmc.scheme={scheme}", "time.tolerance=1e-6")[0]
    assert np.abs(found - expected).max() < 5e-4 * np.abs(expected).max()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_second_order_in_eta_and_in_time_with_n_varying(scheme):
    exact = "(1 + eta + exp(-t) * sin(pi * eta))"
    dissipation = "((1 + eta) * (2 + sin(5 * t)) / 10)"
    text = scalar(
        dissipation,
        f"{exact}**2 - u**2 + (pi**2 * {dissipation} - 1) * exp(-t) * sin(pi * eta)",
        exact,
    )
    settings = [f"cmc.scheme={scheme}", f"output.series.error=max(abs(u - {exact}))", "time.end=1"]

    def error(cells, steps, grading):
        grid = [f"cmc.eta.cells={cells}", f"cmc.eta.grading={grading}", f"time.step=1/{steps}"]
        return final_series(text, *settings, *grid)["error"]

    assert orders([error(20, 400, 3), error(40, 400, 3)]) == pytest.approx(2, abs=0.1)
    assert orders([error(3000, 20, 1), error(3000, 40, 1)]) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("scheme", ["implicit", "steady"])
@pytest.mark.parametrize(
    ("rate", "product"), [(1, 0.0642546), (10, 0.3172925), (100, 0.6392122), (1000, 0.8280744)]
)
def test_steady_flames(scheme, rate, product):
    found = final_series(
        FLAME, f"parameters.A={rate}", f"cmc.scheme={scheme}", "cmc.eta.cells=3200"
    )
    assert found["product"] == pytest.approx(product, abs=2e-6)


@pytest.mark.parametrize("scheme", ["implicit", "steady"])
def test_fast_chemistry_stays_in_bounds_and_reaches_its_limit(scheme):
    clustered = "cmc.eta={ edges = [0, 0.25, 1], cells = [60, 90], grading = [0.01, 200] }"
    with started(
        FLAME, "parameters.A=1e8", "parameters.r=3", clustered, f"cmc.scheme={scheme}"
    ) as simulation:
        eta = simulation.case.cmc.eta.centres
        for end in 10.0 ** np.arange(-9, 2):
            fields = advance(simulation, end)
            assert fields.min() > -1e-7 and fields.max() < 1 + 1e-12
    assert np.abs(fields[2] - np.minimum(eta / 0.25, (1 - eta) / 0.75)).max() < 5e-3


def test_three_species_equal_one_equation():
    single = scalar(
        "exp(-2 * erfinv(2 * eta - 1)**2)", "400 * (eta - u / 4) * (1 - eta - 3 * u / 4)", 0
    )
    settings = ["time.end=0.1", "time.step=0.002", "cmc.eta.cells=200"]
    fuel, _, product = solve(FLAME, "parameters.r=3", *settings)
    assert product == pytest.approx(solve(single, *settings)[0], abs=1e-9)
    assert fuel == pytest.approx(centres(single)[0] - product / 4, abs=1e-9)


def test_extinction(tmp_path):
    summary = run(shipped("cmc_s_curve"), tmp_path, "time.tolerance=1e-3")
    (point,) = summary["turning_points"]
    assert point["chi"] == pytest.approx(1.01323, rel=1e-4)
    assert point["temperature"] == pytest.approx(0.650, abs=5e-4)
    assert summary["series"]["chi"] < 0.02


def test_petsc_options_reach_petsc():
    text, settings = (
        scalar("PARABOLA", 0, "PARABOLA"),
        ["time.step=0.1", "cmc.petsc.ts_type=beuler"],
    )
    assert solve(text, *settings)[0, 100] == pytest.approx(0.25 / 1.2, rel=1e-9)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["cmc.dissipation=N0 * (eta - 0.5)"], "cmc.dissipation: is negative .* eta = 0.0025"),
        (["cmc.petsc.ts_type=beuler"], "cmc.petsc: .*no estimate"),
        (["cmc.petsc.ts_type=nonsense"], "cmc.petsc: PETSc refuses"),
        (["cmc.dissipation={ model = 'girimaji', mean = 'N0' }"], "cmc.density: is missing"),
        (
            ["cmc.dissipation={ model = 'counterflow', strain = 'N0' }"],
            "takes diffusivity, strain, thickness",
        ),
        (["cmc.dissipation={ expression = 'N0', tails = 'zero' }"], "Give both"),
        (["cmc.dissipation=N0 * t", "cmc.scheme=steady"], "cmc.scheme: "),
        (["cmc.density={ mean = 0.5, variance = 0.3 }"], "cmc.density: .*0.25"),
        (["solver.method=adi"], "solver: does not apply"),
        (["cmc.velocity=[1]"], "cmc.velocity: "),
    ],
)
def test_refusal(settings, message):
    with pytest.raises(InputError, match=message):
        solve(FLAME, *settings)


def test_a_dissipation_that_turns_negative_stops_the_run():
    with pytest.raises(RunError, match=r"cmc.dissipation: is negative or not finite at t = 1"):
        solve(FLAME, "cmc.dissipation=N0 * (1 - t)", "time.max_step=0.1")


def test_an_option_that_petsc_never_reads_gets_a_warning(tmp_path):
    options = "cmc.petsc={snes_max_it = 30, snes_max_itl = 30}"
    (warning,) = run(FLAME, tmp_path, options, "time.end=0.01")["warnings"]
    assert "snes_max_itl" in warning
    assert "snes_max_it" not in warning.replace("snes_max_itl", "")


@pytest.mark.long
def test_memory_is_flat_over_a_thousand_steps():
    with started(FLAME, "time.max_step=0.002") as simulation:
        advance(simulation, 0.2)
        before = resident()
        advance(simulation, 2.2)
        assert resident() - before < 2e6  # one leaked vector a step would be 10e6


def test_without_petsc_only_a_closure_is_refused(tmp_path):
    script = "import sys; sys.modules['petsc4py'] = None; from mgsim.__main__ import main; main()"
    short = ["--output", tmp_path, "--set", "time.end=0"]
    result = finish(launch("-c", script, ROOT / "input/cmc_counterflow.toml", *short))
    assert (result.returncode, "make setup" in result.stderr) == (2, True)
    assert finish(launch("-c", script, ROOT / "input/soliton_1d.toml", *short)).returncode == 0
