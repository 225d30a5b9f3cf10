"""Flames with a mechanism. The reference values are from SciPy and Cantera on fine grids, and
`benchmarks/peers/flame_by_scipy.py` computes them again.
"""

import cantera
import numpy as np
import pytest
import xarray
from scipy import stats

from benchmarks.peers.flame_by_scipy import AIR, Flamelet
from mgsim.storage.dataset import open_dataset
from tests.support import (
    ROOT,
    advance,
    assert_same_run,
    cli,
    final_series,
    resident,
    run,
    shipped,
    snapshot,
    started,
    summary,
    table,
    written,
)

HYDROGEN = """
    parameters.N0 = 10
    [chemistry]
    mechanism = "h2o2.yaml"
    pressure = 101325
    fuel = { moles = { H2 = 1, N2 = 1 }, temperature = 300 }
    oxidizer = { moles = { O2 = 0.21, N2 = 0.79 }, temperature = 300 }
    [cmc]
    eta = { edges = [0, "eta_st", 1], cells = [16, 20], grading = [0.5, 5] }
    dissipation = "N0 * exp(-2 * erfinv(2 * eta - 1)**2)"
    [output.series]
    peak = "max(temperature)"
    hydroxyl = "max(OH)"
"""
MODELLED = HYDROGEN.replace("parameters.N0 = 10", "").replace("dissipation =", "#")
STEADY, HOT = "cmc.scheme=steady", ["chemistry.oxidiser.temperature=1100", "chemistry.start=mixed"]
DENSITY = "cmc.density={ mean = 0.3, variance = 0.05 }"


def by_scipy(simulation, air=300):
    gas = cantera.Solution("h2o2.yaml", transport_model=None)
    return Flamelet(gas, 101325, (air, AIR), (300, "H2:1, N2:1"), simulation.case.cmc.eta.centres)


def lost_atoms(simulation):
    """The largest error in the mass of an element or of the whole, which are linear in eta."""
    mechanism, eta = simulation.case.chemistry.mechanism, simulation.case.cmc.eta.centres
    sums = np.vstack([mechanism.atoms * mechanism.gas.atomic_weights[:, None], [1] * 10])
    found = np.tensordot(sums, simulation.stepper.values, 1)
    return np.abs(found - found[..., :1] * (1 - eta) - found[..., -1:] * eta).max()


@pytest.mark.parametrize(
    ("text", "settings", "expected"),
    [
        (
            HYDROGEN,
            ["cmc.eta.cells=[80, 100]", "parameters.N0=1", STEADY, "cmc.continuation=[10, 1e4]"],
            [1858.99, 3.66007e-3, 1790.75, 1243.07],
        ),
        (
            shipped("methane_s_curve"),
            [
                "cmc.continuation=[10, 1e3]",
                "cmc.table=false",
                "output.series.peak=max(temperature)",
            ],
            [2067.68, 4.51373e-3, 183.12, 1796.73],
        ),
    ],
    ids=["hydrogen", "methane"],
)
def test_a_flame_and_its_extinction(text, settings, expected):
    with started(text, *settings) as simulation:
        first = simulation.measure().series(simulation.case.output.series)
        while not simulation.stepper.memory["turns"]:
            simulation.step(simulation.time + 1)
        (fold,) = simulation.stepper.memory["turns"]
        assert not simulation.stepper.warnings
    assert [first["peak"], fold["peak"]] == pytest.approx(expected[::3], rel=5e-4)
    assert [first["hydroxyl"], fold["scale"]] == pytest.approx(expected[1:3], rel=2e-3)


def test_hydrogen_ignites_on_time_and_keeps_its_elements():
    with started(shipped("hydrogen_ignition")) as simulation:
        advance(simulation)
        assert float(simulation.time) == pytest.approx(354.18e-6, rel=1e-3)
        assert lost_atoms(simulation) < 1e-14


def test_without_mixing_each_node_is_canteras_reactor():
    nodes = "cmc.eta={ edges = [0, 0.2, 1], cells = [4, 1], grading = [1, 1] }"
    with started(HYDROGEN, *HOT, nodes, "parameters.N0=0", "time.end=4e-4") as simulation:
        start, unburnt = simulation.stepper.values.copy(), simulation.field("temperature").copy()
        found, gas = advance(simulation), cantera.Solution("h2o2.yaml")
        for node in range(1, 5):
            gas.TPY = unburnt[node], 101325, start[:, node]
            reactor = cantera.IdealGasConstPressureReactor(gas, clone=False)
            cantera.ReactorNet([reactor]).advance(4e-4)
            assert simulation.field("temperature")[node] == pytest.approx(reactor.T, rel=2e-4)
            assert found[:, node] == pytest.approx(gas.Y, abs=1e-5)
        assert simulation.field("temperature")[1] > unburnt[1] + 300


def test_as_mixing_slows_the_flame_tends_to_equilibrium():
    errors = []
    for scale in (1, 1e-2, 1e-4, 0):
        with started(HYDROGEN, STEADY, f"parameters.N0={scale}") as simulation:
            peer, found = by_scipy(simulation), simulation.field("temperature")
            errors.append(abs(found.max() - peer.temperatures(peer.equilibrium()).max()))
            assert lost_atoms(simulation) < 1e-13
    assert (np.diff(np.log10(errors)) < -0.5).all()
    assert errors[-1] < 1e-4


def test_a_steady_solve_burns_up_to_extinction_and_then_says_so(tmp_path):
    with started(HYDROGEN, STEADY) as simulation:
        peer = by_scipy(simulation)
    state, limit = peer.extinction(peer.steady(300), 300)
    burning = run(HYDROGEN, tmp_path / "a", STEADY, f"parameters.N0={0.99999 * limit}")
    assert (burning["burning"], burning["warnings"]) == (True, [])
    assert 0 < burning["series"]["peak"] - peer.temperatures(state).max() < 2
    out = run(HYDROGEN, tmp_path / "b", STEADY, f"parameters.N0={2 * limit}")
    assert (out["burning"], out["series"]["peak"]) == (False, pytest.approx(300))
    assert "the flame is out" in out["warnings"][0]
    assert "up to 0.5 times" in out["warnings"][0]


def test_a_burning_state_that_pseudo_time_misses_is_still_found():
    with started(HYDROGEN, STEADY, "parameters.N0=1700") as simulation:
        flame, expected = simulation.stepper, simulation.stepper.values.copy()
        flame.conclude(flame.equations.streams.mixed)
        assert flame.values == pytest.approx(expected, abs=1e-8)


def test_a_steady_solve_from_a_hot_mixture_lights():
    cold, hot = (final_series(HYDROGEN, STEADY, *HOT[:n]) for n in (1, 2))
    assert hot == pytest.approx(cold, rel=1e-8)
    assert hot["peak"] > 2000


def test_fractional_orders_reach_burke_and_schumanns_flame():
    source = f"chemistry.mechanism={ROOT / 'tests/data/every_form.yaml'}", "chemistry.phase=global"
    with started(HYDROGEN, STEADY, *source, "parameters.N0=1e-3") as simulation:
        eta, fuel = simulation.case.cmc.eta.centres, simulation.field("H2")
        assert fuel == pytest.approx(fuel[-1] * ((eta - eta[16]) / (1 - eta[16])).clip(0), abs=1e-7)


@pytest.mark.parametrize(
    "model",
    [
        'model = "counterflow", diffusivity = 1e-4, strain = 300, thickness = 1e-3',
        'model = "amplitude-mapping", mean = 20',
        'model = "girimaji", mean = 20',
        'model = "uniform", mean = 20, between = [0.1, 0.9], tails = "linear"',
    ],
)
def test_each_steady_model_of_n_balances_canteras_rates(model):
    with started(MODELLED, STEADY, DENSITY, f"cmc.dissipation={{ {model} }}") as simulation:
        peer, eta = by_scipy(simulation), simulation.case.cmc.eta.centres
        values, dissipation = simulation.stepper.values, simulation.field("dissipation")
        slopes = np.diff(values) / np.diff(eta)
        mixing = dissipation[1:-1] * 2 * np.diff(slopes) / (eta[2:] - eta[:-2])
        sources = peer.rates(values[:, 1:-1].T.ravel(), 0)
        assert sources == pytest.approx(-mixing.T.ravel(), abs=1e-6 * np.abs(mixing).max())
        if "counterflow" in model:
            assert dissipation.max() == pytest.approx(300 / (2 * np.pi), rel=0.01)


def test_a_study_of_a_flame(tmp_path):
    """Without its tails, N no longer cools the flame at eta = 0.3, and the errors show that."""
    model = '{ model = "counterflow", diffusivity = 1e-4, strain = 200, thickness = 1e-3 }'
    settings = DENSITY, f"cmc.dissipation={model}", "cmc.study.truncation=[0.01, 0.4]"
    text = MODELLED.split("[output")[0]
    run(text, tmp_path, *settings, "time.end=1e-4", "output.fields=OH", "time.tolerance=1e-2")
    rows = [row for row in table(tmp_path / "study.csv") if row["model"] == "zero tails"]
    slight, severe = (float(row["largest_error_temperature"]) for row in rows)
    assert slight < 1e-9
    assert severe > 50


def test_plug_flow_is_the_flame_in_time():
    """At x, the gas has burnt for x / u. Upwind differences are of first order."""
    common, errors = (HYDROGEN, "parameters.N0=300", "cmc.eta.cells=[6, 6]"), []
    expected = final_series(*common, "time.end=2e-4", "output.series.T=at(temperature, 0.3)")["T"]
    flow = STEADY, "cmc.velocity=[50]", "boundary.in={ side = 'x_min', state = 'equilibrium' }"
    for cells in (40, 80):
        grid = f"grid.x={{ edges = [0, 0.02], cells = {cells} }}"
        found = final_series(*common, *flow, grid, "output.series.T=at(temperature, 0.01, 0.3)")
        errors.append(found["T"] - expected)
    assert errors[0] / errors[1] == pytest.approx(2, rel=0.15)
    assert abs(errors[1]) < 5


@pytest.mark.long
def test_a_flame_that_lights_downstream_settles_in_few_iterations():
    """Igniting gas amplifies along the flow, which can stall GMRES for thousands of them."""
    with started(shipped("hydrogen_mixing_layer"), "grid.y.cells=6", "cmc.eta.cells=20") as layer:
        flame = layer.stepper
        while not layer.status:
            layer.step(layer.time + 1)
            assert flame.lines.iterations < 1500
        rise = (flame.temperature - flame.mixing_temperature).max(axis=(1, 2))
    assert rise[0] < 1 < 1000 < rise[-1]


def test_a_flamelet_table_survives_a_restart_and_holds_the_means(tmp_path):
    settings = STEADY, "parameters.N0=1", "cmc.continuation=[300, 1e4]", "output.every=0.5"
    settings += ("cmc.table={ mean = [0, 0.3, 1], scaled_variance = [0, 0.2, 1] }",)
    settings += ("output.fields=['temperature', 'gas_density', 'heat_release', 'H2O', 'water']",)
    settings += ("definitions.water=max(gas_density * H2O / 18, 0)",)
    (fold,) = run(HYDROGEN, whole := tmp_path / "whole", *settings)["turning_points"]
    cut = run(HYDROGEN, parts := tmp_path / "parts", *settings, "time.end=1")
    assert "the branch was cut off" in cut["warnings"][-1]
    run(HYDROGEN, parts, *settings, restart=True)
    assert_same_run(whole, parts)
    found, again = (xarray.load_dataset(folder / "flamelets.h5") for folder in (whole, parts))
    assert found.equals(again)
    assert found["temperature"].dims == ("scale", "mean", "scaled_variance")
    burning = found.where(found["branch"] == 0, drop=True)
    assert (np.diff(burning["scale"]) > 0).all()
    assert burning["scale"][[0, -1]].values == pytest.approx([300, fold["scale"]])

    first = open_dataset(whole, "fields").isel(t=0)
    eta = stats.beta(0.3 * 4, 0.7 * 4).ppf((np.arange(20_000) + 0.5) / 20_000)
    entry, ends = (found.isel(scale=0, mean=1, scaled_variance=n) for n in (1, 2))

    def mean(values):
        return np.interp(eta, first["eta"], values).mean()

    density = 1 / mean(1 / first["gas_density"])
    heat = density * mean(first["heat_release"] / first["gas_density"])
    assert float(entry["variance"]) == pytest.approx(0.2 * 0.21)
    assert float(entry["temperature"]) == pytest.approx(mean(first["temperature"]), rel=1e-5)
    assert [entry["gas_density"], entry["heat_release"]] == pytest.approx([density, heat], rel=1e-4)
    assert float(entry["water"]) == pytest.approx(density * mean(first["H2O"]) / 18, rel=1e-4)
    assert [entry[name].attrs["average"] for name in ("water", "H2O")] == ["Reynolds", "Favre"]
    assert float(entry["rate_H2O"]) > 0
    assert float(ends["temperature"]) == pytest.approx(300)
    assert "s_curve.png" in cli("plot", whole, "--fields", "H2O")


def test_ignition_restarts_bit_for_bit_and_starts_another_run(tmp_path):
    settings = *HOT, "cmc.eta.cells=[10, 6]", "output.every=1e-4", "time.tolerance=1e-3"
    run(HYDROGEN, whole := tmp_path / "whole", *settings, "time.end=3e-4")
    for end in (2e-4, 3e-4):
        run(HYDROGEN, parts := tmp_path / "parts", *settings, f"time.end={end}", restart=True)
    assert_same_run(whole, parts)
    start = f"chemistry.start={whole / 'fields/000003.h5'}"
    run(HYDROGEN, tmp_path / "next", *settings, start, "time.end=0")
    assert (snapshot(tmp_path / "next")["temperature"] == snapshot(whole)["temperature"]).all()
    assert "cantera" in summary(whole)["versions"]


def test_the_stability_of_a_flame(tmp_path):
    """Its slowest modes are those of the elements, which only mix."""
    cli("steady", written(tmp_path, HYDROGEN), "--set", STEADY, "--output", tmp_path / "out")
    with started(HYDROGEN, STEADY) as simulation:
        peer, state = by_scipy(simulation), simulation.stepper.values[:, 1:-1].T.ravel()
    expected = np.linalg.eigvals(peer.jacobian(state, 10).toarray()).real.max()
    assert summary(tmp_path / "out")["eigenvalues"][0] == pytest.approx([expected, 0], rel=1e-4)


@pytest.mark.long
def test_memory_is_flat_over_a_thousand_steps():
    with started(HYDROGEN, "time.end=1", "time.max_step=1e-5") as simulation:
        advance(simulation, 2e-3)
        before = resident()
        advance(simulation, 12e-3)
        assert simulation.steps > 1200
        assert resident() - before < 5e5  # one leaked state a step would be 3e6
