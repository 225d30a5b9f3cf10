"""A branch builds its equations for a few values of the key, where those give all the others."""

import numpy as np
import pytest

from mgsim.analysis.steady.instance import Instance
from mgsim.errors import MgsimError
from mgsim.model.model import model_of
from mgsim.model.powers import powers_of
from mgsim.storage.dataset import open_dataset
from tests.steady.problems import ADI, branch, events
from tests.support import box, case_of, species, table

SLAB = "parameters.p = 1\ntime.end = 0\n", box(4, periodic=False)


def followed(folder, tables, last, *names):
    branch(SLAB[0] + tables + SLAB[1], folder, "p", 1, last, ADI, points=5)
    rows = table(folder / "branch.csv")
    return np.array([[row[name] for row in rows] for name in ("parameters.p", *names)], float)


@pytest.mark.parametrize(
    ("keys", "powers"),
    [
        ({"rate": "p**2 * exp(u)", "diffusivity": "1 / p"}, [-1, 0, 2]),
        ({"rate": "u**2", "background": "p"}, [0, 1, 2]),
        ({"rate": "-u", "initial": "exp(p)"}, [0]),
        ({"rate": "u / (p + u)"}, None),
        ({"rate": "(p > 0.5) * (p < 0.6) - u"}, None),
        ({"rate": "(p + u)**4"}, None),
    ],
)
def test_the_powers_of_a_key(keys, powers):
    case = case_of("".join(SLAB) + species("u", **keys))
    assert powers_of(model_of(case).with_free(["p"])) == powers


def test_a_few_are_built_and_series_follow_the_key(tmp_path, monkeypatch):
    built, build = [], Instance.__init__
    monkeypatch.setattr(Instance, "__init__", lambda *given: built.append(build(*given)))
    tables = """
    species.u = { diffusivity = 1, rate = "p**2 - u / p" }
    output.series = { u = "mean(u)", root = "mean(sqrt(u / p)) / p" }
    """
    p, u, root = followed(tmp_path, tables, 2, "u", "root")
    assert (u, root, len(built)) == (pytest.approx(p**3, 1e-8), pytest.approx(1, 1e-8), 4)


@pytest.mark.parametrize(
    ("wall", "resistance"), [("value = { u = 0 }", 0), ('flux = { u = "-u" }', 1)]
)
def test_a_diffusivity_is_the_key(tmp_path, wall, resistance):
    """An outflow reads it too. In series with a wall's resistance, the cells are not linear in it."""
    tables = f"""
    species.u.diffusivity = "p"
    boundary.feed = {{ side = "x_min", value = {{ u = 1 }} }}
    boundary.wall = {{ side = "x_max", {wall} }}
    output.series.flux = "outflow(u, wall)"
    """
    p, flux = followed(tmp_path, tables, 3, "flux")
    assert flux == pytest.approx(1 / (1 / p + resistance), 1e-8)


def test_a_field_reads_the_key_through_an_outflow(tmp_path):
    tables = """
    species.u.diffusivity = "p"
    boundary.feed = { side = "x_min", value = { u = 1 } }
    boundary.wall = { side = "x_max", value = { u = 0 } }
    definitions.w = "outflow(u, wall) * u / (1 - x)"
    output.fields = ["w"]
    """
    (p,) = followed(tmp_path, tables, 3)
    assert open_dataset(tmp_path, "fields")["w"][:, 0].values == pytest.approx(p, 1e-8)


def test_a_key_that_a_table_holds_as_a_number(tmp_path):
    tables = """
    species.u = { diffusivity = 1, rate = "bath - u" }
    variable.bath = { initial = "p", rate = "mean(u) - bath" }
    output.series.bath = "bath"
    """
    p, bath = followed(tmp_path, tables, 2, "bath")
    assert bath == pytest.approx(p / 2, 1e-8)


def test_a_solid_does_not_stop_it(tmp_path, monkeypatch):
    built, build = [], Instance.__init__
    monkeypatch.setattr(Instance, "__init__", lambda *given: built.append(build(*given)))
    tables = """
    species.u = { diffusivity = 1, rate = "p - u" }
    region.rock = { where = "x > 0.5", solid = true }
    output.series.u = "max(u)"
    """
    p, u = followed(tmp_path, tables, 2, "u")
    assert (u, len(built)) == (pytest.approx(p, 1e-8), 3)


def test_general_transport_is_built_a_few_times_however_the_key_enters(tmp_path, monkeypatch):
    """The flux is a difference of Kirchhoff's potential, exp(p u) / p."""
    built, build = [], Instance.__init__
    monkeypatch.setattr(Instance, "__init__", lambda *given: built.append(build(*given)))
    tables = """
    species.u.diffusivity = "exp(p * u)"
    boundary.feed = { side = "x_min", value = { u = 1 } }
    boundary.wall = { side = "x_max", value = { u = 0 } }
    output.series.flux = "outflow(u, wall)"
    """
    p, flux = followed(tmp_path, tables, -1, "flux")
    assert (flux, len(built)) == (pytest.approx(np.expm1(p) / p, 1e-5), 3)


@pytest.mark.parametrize("gain", ["exp(p)", "exp(p) * (t > -1)", "p * exp(2) / 2"])
def test_a_mean_in_a_rate_shifts_only_the_uniform_mode(tmp_path, gain):
    """That has the eigenvalue gain - e^2, and the slowest other one gain - 9.37."""
    tables = species("u", diffusivity=1, rate=f"{gain} * u - u**3 - exp(2) * mean(u)")
    summary = branch(SLAB[0] + tables + SLAB[1], tmp_path, "p", 1, 2.1, ADI)
    assert events(summary) == pytest.approx([2], 1e-6)


def test_a_floating_field_that_balances_at_one_value_only(tmp_path):
    tables = 'species.u = { diffusivity = 1, rate = "p - u" }\nfield.V.equation = "laplacian(V) = u - 1"\n'
    with pytest.raises(MgsimError, match=r"field\.V\.equation.*must be balanced"):
        followed(tmp_path, tables, 2)
