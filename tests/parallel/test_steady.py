"""Steady states and branches are the same on any number of ranks."""

import pytest

from tests.steady.problems import ADI, DARCY, PINNING, bratu, eigenvalues, events, steady
from tests.support import difference, run_in_parallel, snapshot, summary

# A travelling pulse across the axis that the ranks share.
PULSE = """
time.end = 0
grid.x = { edges = [0, 20], cells = 40, periodic = true }
grid.y = { edges = [0, 1], cells = 7, periodic = true }
species.u = { diffusivity = 1, rate = "u**2 - u - diff(u, x) / 2", initial = "1.4 / cosh(x / 2 - 5)**2" }
"""
STATES = {
    "spectral": (PINNING, ["grid.y={ edges = [0, 2], cells = 5 }"]),
    "differences": (PINNING, ["grid.y={ edges = [0, 2], cells = 7 }", "solver.method=differences"]),
    "travelling": (PULSE, []),
    "travelling by volumes": (PULSE, [ADI]),
    "field": (
        DARCY,
        ["parameters.Ra=60", "species.T.initial=1 - y + cos(pi * x) * sin(pi * y) / 3"],
    ),
    "means": (bratu(13, 11), [ADI, "species.u.rate=lam * (1 + x) * exp(u) / mean(exp(u))"]),
    "multigrid": (bratu(13, 11, 9), [ADI, "solver.linear=iterative"]),
}


def check(folder, names, counts):
    jobs = [
        {"text": STATES[name][0], "settings": STATES[name][1], "steady": {"modes": 2}}
        | {"ranks": ranks, "output": folder / f"{name} {ranks}"}
        for name in names
        for ranks in counts
    ]
    branch = {"key": "parameters.lam", "first": 6.75, "last": 7}
    for ranks, name, points in [(1, "whole", 99), (3, "parts", 3), (2, "parts", 99)]:
        job = {"text": bratu(13, 11), "ranks": ranks, "output": folder / name, "restart": True}
        jobs.append(job | {"branch": branch | {"points": points}})
    run_in_parallel(jobs, folder)

    for name in names:
        alone = steady(STATES[name][0], folder / name, *STATES[name][1], modes=2)
        assert not alone["is_uniform"]
        for other in (folder / f"{name} {ranks}" for ranks in counts):
            assert summary(other)["ranks"] == int(other.name[-1])
            assert eigenvalues(summary(other)) == pytest.approx(eigenvalues(alone), rel=1e-6)
            assert summary(other)["speeds"] == pytest.approx(alone["speeds"])
            states = (snapshot(each) for each in (folder / name, other))
            assert (
                difference(*({k: v for k, v in s.items() if "mode" not in k} for s in states))
                < 1e-7
            )
    whole, parts = (events(summary(folder / name)) for name in ("whole", "parts"))
    assert len(whole) == 1
    assert parts == pytest.approx(whole, rel=1e-8)


def test_on_three_ranks(tmp_path):
    """The long tests take every problem, on two ranks too."""
    check(tmp_path, ["spectral", "travelling by volumes", "means", "multigrid"], [3])
