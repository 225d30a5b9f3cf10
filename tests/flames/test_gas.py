"""Rates, temperatures and Jacobians against Cantera, and the line solver against a dense one."""

import numpy as np
import pytest

from mgsim.chemistry.constants import GAS_CONSTANT
from mgsim.chemistry.gas import Gas
from mgsim.chemistry.kinetics import CanteraKinetics, CompiledKinetics, Kinetics
from mgsim.datafiles.mechanisms import find_mechanism, read_mechanism, spellings
from tests.problems import MECHANISM
from tests.support import ROOT, shipped, started

MECHANISMS = [
    ("gri30.yaml", "", 101325, CompiledKinetics),
    ("ammonia-CO-H2-Alzueta-2023.yaml", "", 5e5, CompiledKinetics),
    ("every_form.yaml", "compiled", 3e5, CompiledKinetics),
    ("every_form.yaml", "compiled", 101325, CompiledKinetics),
    ("every_form.yaml", "compiled", 5e6, CompiledKinetics),
    ("every_form.yaml", "global", 101325, CompiledKinetics),
    ("every_form.yaml", "left", 101325, CanteraKinetics),
]


@pytest.mark.parametrize(("name", "phase", "pressure", "kind"), MECHANISMS)
def test_against_cantera(name, phase, pressure, kind):
    mechanism = read_mechanism(find_mechanism(name, ROOT / "tests/data"), phase)
    gas, library, generator = Gas(mechanism, pressure), mechanism.gas, np.random.default_rng(1)
    assert type(gas.kinetics) is kind

    def by_cantera(fractions, enthalpy):
        library.set_unnormalized_mass_fractions(fractions)
        library.TP = 1500, pressure
        for _ in range(8):
            library.TP = library.T + (enthalpy - library.h) / library.cp, pressure
        return library.net_production_rates * library.molecular_weights / library.density

    temperatures, states, enthalpies = np.array([310, 700, 1100, 1900, 2900.0]), [], []
    for temperature in temperatures:
        library.TPY = temperature, pressure, 10 ** generator.uniform(-3, 0, library.n_species)
        states.append(library.Y)
        enthalpies.append(library.h)
    fractions, enthalpies = np.transpose(states).copy(), np.array(enthalpies)
    gas.add_sources(fractions, enthalpies, sources := np.zeros_like(fractions))
    gas.jacobian(fractions, enthalpies, blocks := np.empty((5, *[len(fractions)] * 2)))
    heat = gas.heat_release(fractions, temperatures)
    assert gas.temperature(fractions, enthalpies) == pytest.approx(temperatures, rel=1e-12)
    plainly = fractions / mechanism.molar_masses[:, None], enthalpies / GAS_CONSTANT
    assert Kinetics.temperature(gas.kinetics, *plainly) == pytest.approx(temperatures, rel=1e-12)
    accuracy = 1e-6 if phase == "global" else 1e-10
    for n, (y, h) in enumerate(zip(states, enthalpies, strict=True)):
        expected = by_cantera(y, h)
        assert sources[:, n] == pytest.approx(expected, abs=accuracy * np.abs(expected).max())
        assert heat[n] == pytest.approx(library.heat_release_rate, rel=100 * accuracy)
        assert np.abs(mechanism.atoms @ sources[:, n]).max() < 1e-14 * np.abs(expected).max()
        change = y * generator.normal(size=len(y))
        slope = (by_cantera(y + 1e-6 * change, h) - by_cantera(y - 1e-6 * change, h)) / 2e-6
        assert change @ blocks[n] == pytest.approx(slope, abs=2e-5 * np.abs(slope).max())


def test_two_negative_concentrations_do_not_react():
    mechanism = read_mechanism(find_mechanism("h2o2.yaml", ROOT))
    library = mechanism.gas
    library.TPX = 1500, 101325, np.ones(library.n_species)
    library.set_unnormalized_mass_fractions(
        library.Y * (-1) ** np.isin(mechanism.names, ["H", "OH"])
    )
    library.TP = 1500, 101325
    given, expected = library.concentrations[:, None].copy(), library.net_production_rates
    found = CompiledKinetics(library, 101325).production(given, np.array([1500.0]))
    assert found[:, 0] == pytest.approx(expected, rel=1e-9)


def test_spellings():
    given = ["CH2(S)", "OH*", "1-C4H8", "H3O+", "O2-", "C3H5-A", "C3H5_A", "C3H5,A", "x"]
    expected = "CH2_S OH_star _1_C4H8 H3O_plus O2_minus C3H5_A_ C3H5_A C3H5_A__ x_"
    assert spellings(given) == expected.split()


@pytest.mark.parametrize(
    ("text", "most_for_kernel"),
    [(MECHANISM + "[time]\nend = 1", 160), *((shipped("hydrogen_ignition"), n) for n in (0, 160))],
    ids=["grid", "LAPACK", "line"],
)
def test_the_line_solver_against_a_dense_one(text, most_for_kernel, monkeypatch):
    """The matrix comes from differences of the rates. The unburnt line has one growing mode."""
    monkeypatch.setattr("mgsim.cmc.flames.lines._MOST_FOR_KERNEL", most_for_kernel)
    small = ["grid.x.cells=3", "grid.y.cells=2"] * ("[grid]" in text)
    with started(text, "cmc.eta.cells=5", *small) as simulation:
        flame, generator = simulation.stepper, np.random.default_rng(0)
        state = flame.values + 1e-9
        free = np.flatnonzero(np.broadcast_to(flame.is_free, state.shape))
        moves = 1e-10 * np.eye(state.size)[free].reshape(-1, *state.shape) * 5
        rates = [[flame.equations.rates(state + s * move, 0.0) for s in (1, -1)] for move in moves]
        jacobian = -np.diff(rates, axis=1).reshape(len(free), -1)[:, free].T / 1e-9
        given = generator.normal(size=state.shape) * flame.is_free
        fastest = np.linalg.eigvals(jacobian).real.max()
        for shift in [3e4] if small else [1.1 * fastest, 0.9 * fastest]:
            matrix = shift * np.eye(len(free)) - jacobian
            flame.lines.factorise(state, 0.0, shift)
            found = flame.lines.solve(given, 1e-9).ravel()[free]
            expected = np.linalg.solve(matrix, given.ravel()[free])
            assert found == pytest.approx(expected, abs=1e-3 * np.abs(expected).max())
            assert small or flame.lines.sign == np.linalg.slogdet(matrix)[0] == np.sign(
                shift - fastest
            )
