"""Fits of a nonlinear sensor with adaptive steps, to data from SciPy's integrator."""

import itertools

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import mgsim
from tests.support import ROOT

TRUTH = {"parameters.D": 3e-10, "parameters.V_max": 0.1, "parameters.K_M": 0.1}
TIMES = np.arange(1, 41) / 2


def currents(bulk, intervals=800):
    """By differences between nodes, with S and P interleaved."""
    (diffusivity, vmax, km), h = TRUTH.values(), 1e-4 / intervals

    def rates(_, y):
        s, p, found = y[0::2], y[1::2], np.empty_like(y)
        reaction = vmax * s / (km + s)
        found[0::2] = diffusivity * np.diff(np.r_[s[1], s, bulk], 2) / h**2 - reaction
        found[1::2] = diffusivity * np.diff(np.r_[0, p, 0], 2) / h**2 + reaction
        found[1] = 0
        return found

    options = {"t_eval": TIMES, "rtol": 1e-9, "atol": 1e-15, "lband": 2, "uband": 2}
    y = solve_ivp(rates, (0, TIMES[-1]), np.zeros(2 * intervals), "LSODA", **options).y
    return 2 * 96485 * diffusivity * (4 * y[3] - y[5]) / (2 * h)


def fitted(folder, values, start, settings):
    data = folder / "data.csv"
    np.savetxt(data, np.column_stack([TIMES, values]), delimiter=",", header="t,current")
    case = mgsim.Case(ROOT / "input/biosensor_fit.toml", start | settings)
    return mgsim.fit(case, data, list(start), folder / "fit", overwrite=True, quiet=True)


@pytest.mark.parametrize("factors", list(itertools.product((0.1, 10), repeat=3)))
def test_three_keys_from_ten_times_off(factors, tmp_path):
    start = {key: f * value for (key, value), f in zip(TRUTH.items(), factors, strict=True)}
    settings = {"parameters.S0": 0.5, "grid.x.cells": 600, "time.tolerance": 1e-5}
    found = fitted(tmp_path, currents(0.5), start, settings)
    assert found["values"] == pytest.approx(TRUTH, rel=1e-3, abs=0)


def test_the_errors_match_the_scatter(tmp_path):
    exact, start = currents(0.02), dict(list(TRUTH.items())[:2])
    noises = (3e-5 * np.random.default_rng(seed).normal(size=len(TIMES)) for seed in range(50))
    fits = [fitted(tmp_path, exact + noise, start, {}) for noise in noises]
    values, errors = ([list(fit[part].values()) for fit in fits] for part in ("values", "errors"))
    ratios = np.mean(errors, axis=0) / np.std(values, axis=0, ddof=1)
    print("errors over scatter:", ratios)
    assert ratios == pytest.approx(1, abs=0.3)
    assert sum(bool(fit["warnings"]) for fit in fits) <= 2


@pytest.mark.parametrize("start", [(1, 1), (100, 0.75)])
def test_the_oxygen_demand_that_nist_certifies(start, tmp_path):
    """BoxBOD, from NIST's Statistical Reference Datasets; the data are Box and Hunter's (1978)."""
    (data := tmp_path / "data.csv").write_text("t,y\n1,109\n2,149\n3,149\n5,191\n7,213\n10,224\n")
    tables = {
        "parameters": dict(zip("ab", start, strict=True)),
        "grid": {"x": {"edges": [0, 1], "cells": 1}},
        "species": {"c": {"rate": "-b * c", "initial": "a"}},
        "time": {"end": 10},
        "output": {"series": {"y": "a - mean(c)"}},
    }
    keys = ["parameters.a", "parameters.b"]
    found = mgsim.fit(mgsim.Case(tables), data, keys, tmp_path / "fit", quiet=True)
    assert list(found["values"].values()) == pytest.approx([213.80941, 0.5472375], rel=3e-4)
    assert list(found["errors"].values()) == pytest.approx([12.354515, 0.1045599], rel=1e-2)
