"""A graph that has been shortened gives what the whole one does."""

import numpy as np
import pytest
from scipy.sparse import csr_matrix

from mgsim.methods.finite_volume.general import plan
from tests.support import box, species, started

RATES = [
    "div(grad(c) / 9 + [cos(y), sin(y)] * dot([cos(y), sin(y)], grad(c))) - diff(c, x) / 5",
    "-div([c**2, c * x]) + laplacian(c**3) + at(diff(c, y), 0.3, 0.9) * at(c, 0, 0.5)",
    "-laplacian(laplacian(c)) + mean(dot(grad(c), grad(c)))",
]


def rates_and_jacobian(text):
    with started(text, "time.end=1", "solver.method=adi") as simulation:
        equations = simulation.stepper.equations
        state = np.random.default_rng(0).uniform(1, 2, equations.zeros().shape)
        equations.bind(state, rates := equations.zeros())(0.0, 1.0)
        entries = equations.jacobian(state, 0.0).values, equations.plan.pattern
        return rates, csr_matrix(entries).toarray(), len(equations.plan._work.vector)


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("rate", RATES)
def test_the_rates_and_their_jacobian_stay(rate, periodic, monkeypatch):
    text = box(7, 5, periodic=periodic) + species("c", rate=rate, initial=1)
    *short, fewer = rates_and_jacobian(text)
    monkeypatch.setattr(plan, "folded", lambda graph, _: graph)
    *whole, more = rates_and_jacobian(text)
    for found, expected in zip(short, whole, strict=True):
        assert found == pytest.approx(expected, abs=1e-13 * np.abs(expected).max())
    assert fewer < more
