"""Transport that depends on the direction, and rates that read one place."""

import numpy as np
import pytest

from mgsim.analysis.directions import directions
from mgsim.analysis.uniform import UniformEquations
from mgsim.errors import InputError
from tests.analysis.test_stability import numbers
from tests.support import box, case_of, cli, solve, species, written

PLANE = "time.end = 1" + box(32, 32, edges="0, 30")
ALONG, ACROSS = (
    "(0.6 * diff({0}, x) - 0.8 * diff({0}, y))",
    "(0.8 * diff({0}, x) + 0.6 * diff({0}, y))",
)


def twice(slope, name="u"):
    return slope.format(slope.format(name))


def least_stable(text, state):
    found = directions(UniformEquations(case_of(text)), np.array(state, float))
    return max(found, key=lambda direction: direction.wave.fastest.growth)


def test_the_oblique_rolls_of_swift_and_hohenberg(tmp_path):
    """The rate is r - (1 - k^2)^2 - (0.8 k_x + 0.6 k_y)^2, and no axis is unstable."""
    rate = f"-0.9 * u - 2 * laplacian(u) - laplacian(laplacian(u)) + {twice(ACROSS)}"
    path = written(tmp_path, PLANE + species("u", rate=rate))
    printed = cli("stability", path, "--output", tmp_path)
    assert "  stable along x" in printed
    assert "  stable along y" in printed
    found = numbers(r"unstable along \(# x, # y\): Turing\s+.* rate #, at k = #", printed)
    assert found == pytest.approx([0.6, -0.8, 0.1, 1], rel=1e-5)
    length = numbers(r"(?s)unstable along.*grid.y: \S+ cells to the wavelength #", printed)
    assert length == pytest.approx([2 * np.pi / 0.8], rel=1e-3)


def test_a_narrow_sector_of_long_waves():
    """The rate e k^2 - k^4 is positive only within 2 degrees of one direction."""
    rate = f"{twice(ACROSS)} - {twice(ALONG)} / 1000 - laplacian(laplacian(u))"
    name, _, wave = least_stable(PLANE + species("u", rate=rate), [0])
    assert name == "(0.6 x, -0.8 y)"
    assert wave.fastest[:2] == pytest.approx([np.sqrt(5e-4), 2.5e-7], rel=1e-5)


@pytest.mark.parametrize(("share", "is_ill_posed"), [(0, False), (-1e-3, True)])
def test_a_tensor_that_is_negative_in_one_direction_is_found_out(share, is_ill_posed):
    rate = f"{twice(ACROSS)} + {share} * {twice(ALONG)} - u"
    fastest = least_stable(PLANE + species("u", rate=rate), [0]).wave.fastest
    assert (fastest.growth > 0 and np.isinf(fastest.wavenumber)) == is_ill_posed


def drifting(speed):
    """An activator that diffuses, and an inhibitor that drifts."""
    text = species("u", diffusivity=1, rate="u - 2 * v")
    return text + species("v", rate=f"2 * u - 2 * v - {speed} * {ALONG.format('v')}")


def test_drift_makes_waves_along_itself():
    k = np.linspace(0, 2, 200001)
    a, d = 1 - k**2, -2 - 9j * k
    rates = (a + d) / 2 + np.sqrt((a - d) ** 2 / 4 - 4)
    best = rates.real.argmax()
    name, _, wave = least_stable(PLANE + drifting(9), [0, 0])
    assert (name, wave.kinds) == ("(0.6 x, -0.8 y)", ["wave"])
    exact = k[best], rates[best].real, abs(rates[best].imag)
    assert wave.fastest == pytest.approx(exact, rel=1e-4)


def test_a_probe_damps_only_the_uniform_mode():
    text = "time.end = 1" + box(16, edges="0, '4 * pi'")
    text += species("u", diffusivity=1, rate="u - 3 * at(u, 1)", initial="cos(x / 2)")
    wave = least_stable(text, [0]).wave
    assert (wave.uniform.growth, *wave.fastest[:2]) == pytest.approx((-2, 0.5, 0.75))
    assert solve(text)[0].std() * np.sqrt(2) == pytest.approx(np.exp(wave.fastest.growth), rel=1e-4)


TANK = "time.end = 1" + box(8, 8, edges="0, 5", periodic=False)
TANK += species("c", diffusivity=1, rate="2 - c - div([3 * c, 0])")
TANK += species("p", "variable", rate="outflow(c, end) + area(end) - p")
TANK += "[boundary.end]\nside = 'x_max'\n"


@pytest.mark.parametrize(("condition", "outflow"), [("open = ['c']", 5 * 3 * 2), ("", 0)])
def test_the_outflow_of_a_uniform_state(condition, outflow):
    state = UniformEquations(case_of(TANK + condition)).settle(np.ones(2))
    assert state == pytest.approx([2, outflow + 5])


@pytest.mark.parametrize(("condition", "outflow"), [("open = ['c']", 30), ("gradient.c = 0", 0)])
def test_at_fourth_order_only_an_open_end_has_an_outflow(condition, outflow):
    text = TANK.replace("2 - c -", "2 - c - laplacian(laplacian(c)) -") + condition
    assert UniformEquations(case_of(text)).settle(np.ones(2)) == pytest.approx([2, outflow + 5])


@pytest.mark.parametrize("condition", ["value.c = 'p'", "flux.c = '-c'"])
def test_an_outflow_that_the_boundary_drives_is_refused(condition):
    with pytest.raises(InputError, match=r"no uniform state for outflow\(c, end\)"):
        UniformEquations(case_of(TANK + condition))
