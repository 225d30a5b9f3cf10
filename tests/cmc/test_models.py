"""Dissipation models, the beta density, and the studies."""

import csv

import numpy as np
import pytest
import scipy.integrate
import scipy.stats

from mgsim.cmc.density import beta_weights, girimaji_shape, mapping_shape
from mgsim.errors import InputError
from tests.support import final_series, run, shipped, solve

BASE = """
    species.u = {}
    time.end = 0.5
    [cmc]
    eta = { edges = [0, 1], cells = 400 }
    density = { mean = 0.3, variance = 0.15 }
    [output.series]
    peak = "at(dissipation, 0.5)"
    tail = "at(dissipation, 0.05)"
    total = "integral(dissipation)"
    mean = "unconditional(dissipation)"
    variance = "variance"
"""


def modelled(table, *settings):
    return final_series(BASE, f"cmc.dissipation={{ {table} }}", *settings)


@pytest.mark.parametrize(
    ("model", "strain", "square"),
    [
        ("counterflow", 3, 0.4 / 3 + (4 - 0.4 / 3) * np.exp(-3)),
        ("counterflow", "'1 / (2 + 2 * t)'", (4 + 0.8 * (0.5 + 0.125)) / 1.5),
        ("peaked-counterflow", 3, 4 * np.exp(-3) + 0.4),
    ],
)
def test_counterflows(model, strain, square):
    found = modelled(f"model = '{model}', diffusivity = 0.2, thickness = 2, strain = {strain}")
    assert found["peak"] == pytest.approx(0.2 / (np.pi * square), rel=1e-6)
    assert found["total"] == pytest.approx(found["peak"] / np.sqrt(3), rel=1e-6)


@pytest.mark.parametrize("model", ["amplitude-mapping", "girimaji", "uniform"])
def test_a_model_has_the_mean_that_it_is_given(model):
    found = modelled(f"model = '{model}', mean = '0.1 * exp(-t)'")
    assert found["mean"] == pytest.approx(0.1 * np.exp(-0.5), rel=3e-4)
    assert found["variance"] == pytest.approx(0.15 - 0.2 * (1 - np.exp(-0.5)), rel=1e-6)


def test_the_variance_follows_its_equation_and_may_end_in_a_spike():
    """With N = eta (1 - eta), <N> = m (1 - m) - variance."""
    table = "expression = 'eta * (1 - eta)'"
    assert modelled(table)["variance"] == pytest.approx(0.21 - 0.06 * np.exp(1), rel=1e-4)
    late = modelled(table, "time.end=2")
    assert (late["variance"], late["mean"]) == pytest.approx((0, 0.21), abs=1e-6)


@pytest.mark.parametrize(("tails", "value"), [("zero", 0), ("constant", 1.2), ("linear", 0.3)])
def test_tails(tails, value):
    found = modelled(f"expression = '1 + eta', tails = '{tails}', between = [0.2, 0.9]")
    assert (found["tail"], found["peak"]) == pytest.approx((value, 1.5))


def test_a_table(tmp_path):
    (path := tmp_path / "n.csv").write_text("eta, t, N\n0,0,1\n1,0,3\n1,2,7\n0,2,5\n")
    assert modelled(f"model = 'table', file = '{path}'")["peak"] == pytest.approx(3)
    with pytest.raises(InputError, match="t from 0 to 2"):
        modelled(f"model = 'table', file = '{path}'", "time.end=3")


@pytest.mark.parametrize("variance", [0.2099, 0.15, 0.01, 1e-5, 1e-9, 0])
def test_beta_weights_give_the_moments_of_singular_and_spiked_densities(variance):
    nodes = np.linspace(0, 1, 1002)
    (weights,) = beta_weights(nodes, 0.3, np.array([variance]))
    assert weights.min() >= 0
    assert (weights.sum(), weights @ nodes) == pytest.approx((1, 0.3), abs=1e-12)
    assert weights @ (nodes - 0.3) ** 2 == pytest.approx(variance, abs=2.5e-7)


@pytest.mark.parametrize("variance", [0.18, 0.05, 0.003])
def test_girimaji_keeps_the_density_a_beta_density(variance):
    def density(eta, v):
        s = 0.21 / v - 1
        return scipy.stats.beta.pdf(eta, 0.3 * s, 0.7 * s)

    eta, h, dv = np.linspace(0.15, 0.5, 8), 1e-4, 1e-5 * variance
    flux = [girimaji_shape(eta + d, 0.3, variance) * density(eta + d, variance) for d in (-h, 0, h)]
    growth = (density(eta, variance + dv) - density(eta, variance - dv)) / dv
    assert np.diff(flux, 2, axis=0)[0] / h**2 == pytest.approx(growth, rel=1e-3, abs=1e-3)
    assert girimaji_shape(np.array([0.3]), 0.3, 0.0) == pytest.approx(1, abs=1e-4)


def test_the_integral_of_the_mapping_shape():
    assert scipy.integrate.quad(mapping_shape, 0, 1)[0] == pytest.approx(3**-0.5)


def test_a_study_agrees_with_its_members_run_one_by_one(tmp_path):
    text, short = (
        shipped("cmc_study_truncation"),
        ["time.end=1", "time.step=0.05", "cmc.eta.cells=40"],
    )
    text = text.replace("max_step = 0.1", "")
    run(text, tmp_path, *short, "cmc.study={ truncation = [0.1, 0.3], strain = [1, 4] }")
    with (tmp_path / "study.csv").open() as file:
        rows = {(r["model"], r["truncation"], r["strain"]): r for r in csv.DictReader(file)}
    assert len(rows) == 2 * (4 * 2 + 1)
    assert (tmp_path / "study.png").read_bytes().startswith(b"\x89PNG")

    single, short = text.replace("study =", "#"), [*short, "cmc.dissipation.strain=4"]
    for tails in ("zero", "constant", "linear"):
        row = rows[f"{tails} tails", "0.3", "4.0"]
        at_worst = [*short, f"time.end={float(row['time_of_error_P']):.9f}"]
        cut = [f"cmc.dissipation.tails={tails}", "cmc.dissipation.between=[0.3, 0.7]"]
        errors = np.abs(solve(single, *at_worst, *cut) - solve(single, *at_worst)).max(axis=1)
        assert [float(row[f"largest_error_{n}"]) for n in "FOP"] == pytest.approx(errors, rel=1e-5)


@pytest.mark.parametrize(
    "pulse", ["where(5 < t < 5.01, 5, 0)", "exp(-((t - 5) / 0.01)**2) * 5 / sqrt(pi)"]
)
def test_the_variance_feels_a_short_pulse(pulse):
    assert modelled(f"model = 'uniform', mean = '{pulse}'", "time.end=9")[
        "variance"
    ] == pytest.approx(0.05, rel=1e-5)


def test_a_short_pulse_in_a_table_is_not_stepped_over(tmp_path):
    rows = [
        f"{t},{eta},{n}" for t, n in [(0, 0), (6, 0), (6.1, 1), (6.2, 0), (20, 0)] for eta in (0, 1)
    ]
    (path := tmp_path / "n.csv").write_text("\n".join(["t,eta,N", *rows]))
    settings = ["species.u.initial=sin(pi * eta)", "output.series.top=max(u)", "time.end=20"]
    assert modelled(f"model = 'table', file = '{path}'", *settings)["top"] == pytest.approx(
        np.exp(-0.1 * np.pi**2), rel=1e-3
    )


def test_the_variance_follows_n_with_its_tails():
    table = "expression = 0.1, tails = 'zero', between = [0.4, 0.6]"
    assert 0.15 - modelled(table, "time.end=0.01")["variance"] == pytest.approx(
        0.02 * modelled(table, "time.end=0.005")["mean"], rel=1e-4
    )


def test_the_density_does_not_decay_along_a_branch():
    settings = ["cmc.scheme=steady", "cmc.continuation=[1, 0.1]", "species.u.rate=1 - u"]
    assert modelled("expression = 1", *settings)["variance"] == 0.15
