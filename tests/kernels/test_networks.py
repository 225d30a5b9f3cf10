"""Networks of many species, whose kernels are tapes and tables."""

import numpy as np
import pytest
import scipy.linalg
from scipy.integrate import solve_ivp

from mgsim.registry import choose_method
from tests.problems import ring
from tests.support import box, case_of, run, solve

COUNT = 60


@pytest.fixture(scope="module")
def expected():
    """By Fourier collocation."""
    x, n = (np.arange(16) + 0.5) / 16, np.arange(COUNT)[:, None]
    squares = (2 * np.pi * np.arange(9)) ** 2

    def rates(t, y):
        s = y.reshape(COUNT, -1)
        speed = (1 + n % 3) * s * np.roll(s, -1, 0)
        spread = np.fft.irfft(-1e-3 * (1 + n % 2) * squares * np.fft.rfft(s))
        return (spread - speed - np.roll(speed, 1, 0) + np.roll(speed, 2, 0)).ravel()

    start = 1 + 0.5 * np.cos(2 * np.pi * x + n)
    return (
        solve_ivp(rates, (0, 0.3), start.ravel(), rtol=1e-9, atol=1e-11).y[:, -1].reshape(COUNT, -1)
    )


@pytest.mark.parametrize(
    "settings",
    [
        [],
        pytest.param(["time.step=0.02"], marks=pytest.mark.long),
        ["solver.method=split"],
        ["solver.method=split", "solver.reaction=implicit", "time.step=0.005"],
        ["solver.method=differences"],
        ["solver.method=adi"],
        ["solver.method=adi", "grid.y={ edges = [0, 1], cells = 2 }", "solver.linear=iterative"],
    ],
    ids=str,
)
def test_a_ring_against_scipy(expected, settings):
    found = solve(ring(COUNT, 16), "time.end=0.3", *settings).reshape(COUNT, 16, -1)[..., 0]
    assert found == pytest.approx(expected, abs=1e-3)


def chain(count):
    text = box(8) + "".join(f"[species.s{n}]\ndiffusivity = 0.01\n" for n in range(count))
    links = (
        f'[reaction.r{n}]\nequation = "s{n} -> s{n + 1}"\nrate_constant = {n + 1}\n'
        for n in range(count - 1)
    )
    return text + "".join(links) + "[time]\nend = 1"


@pytest.mark.parametrize("settings", [[], ["solver.method=exponential", "time.step=1"]])
@pytest.mark.long
def test_a_long_chain_of_first_order_reactions(settings):
    rates = np.arange(1.0, 20)
    matrix = np.diag(rates, -1) - np.diag([*rates, 0])
    found = solve(chain(20), "species.s0.initial=1", *settings)[:, 0]
    assert found == pytest.approx(scipy.linalg.expm(matrix)[:, 0], abs=1e-12 if settings else 1e-4)


def test_many_coupled_species_are_not_given_to_exponential_steps(tmp_path):
    assert choose_method(case_of(chain(16))).method.name == "exponential"
    assert "couple 17 species" in choose_method(case_of(chain(17))).reason
    run(chain(17), tmp_path, "solver.method=exponential")
    assert run(chain(17), tmp_path, "time.end=2", restart=True)["method"] == "exponential"
