"""Explicit steps stand in for implicit ones while a front keeps those short."""

import numpy as np
import pytest
from scipy.special import erfc

from mgsim.stepping.explicit import Explicit
from tests.support import box, centres, solve, species

FEED = """
[boundary]
inlet = { side = "x_min", value.c = 1 }
outlet = { side = "x_max", open = "c" }
"""


@pytest.fixture
def times(monkeypatch):
    """Those at which an explicit step was tried."""
    found, advance = [], Explicit.advance

    def noted(self, fields, time, *rest):
        found.append(time)
        return advance(self, fields, time, *rest)

    monkeypatch.setattr(Explicit, "advance", noted)
    return found


def test_a_shock_keeps_its_speed_and_bounds_and_the_spell_ends_when_it_has_left(times):
    text = box(200, periodic=False) + species("c", rate="-div([c**2])") + FEED
    found, (x,) = solve(text, "time.end=0.6")[0], centres(text, "time.end=0")
    assert np.abs(found - (x < 0.6)).mean() < 0.003
    assert 0 <= found.min() < found.max() < 1 + 1e-4
    assert len(times) > 100
    assert solve(text, "time.end=1000")[0] == pytest.approx(1, abs=1e-9)
    assert max(times) < 1.2


def test_a_spell_ends_where_the_equation_turns_stiff(times):
    """The front then spreads with the integral of its diffusivity."""
    keys = {"diffusivity": "1e-3 * exp(200 * (t - 0.3))", "rate": "-div([c])"}
    text = box(400, periodic=False) + species("c", initial="erfc((x - 0.2) / 0.01) / 2", **keys)
    found, (x,) = solve(text + FEED, "time.end=0.33")[0], centres(text, "time.end=0")
    width = np.sqrt(1e-4 + 4e-3 * np.exp(6) / 200)
    assert found == pytest.approx(erfc((x - 0.53) / width) / 2, abs=0.002)
    assert 0.29 < max(times) < 0.325
