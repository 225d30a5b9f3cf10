"""Inputs with boundaries that would lose mass, or mean nothing."""

import pytest

from mgsim.errors import InputError
from tests.support import cli, started, written

SENSOR = """
    grid.x = { edges = [0, 1], cells = 4 }
    grid.y = { edges = [0, 1], cells = 4 }
    species.a = { diffusivity = 1, initial = 1 }
    species.b = { diffusivity = 1 }
    species.s = { boundary = "wall" }
    boundary.wall.side = "x_min"
    reaction.r = { equation = "a <-> b", boundary = "wall", rate_constant = [1, 2] }
    time.end = 1
"""
BOUND = "reaction.q={ equation = 'a <-> s', equilibrium_constant = 2 }"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["reaction.r.rate_constant=1"], r"both ways. Give rate_constant = \[forward, backward\]"),
        (["reaction.r.equation='a -> b'"], "runs one way"),
        (["reaction.r.boundary='wal'"], "'wal' is not a boundary. Did you mean"),
        (["reaction.q={ equation = 'a <-> b', equilibrium_constant = 2 }"], "needs a boundary"),
        (["species.b.diffusivity=0"], 'or boundary = "wall" if it is bound there'),
        ([BOUND, "boundary.wall.value.a=1"], "nothing would limit its rate"),
        (["species.a.rate='-s'"], "holds s, which has a value only on wall"),
        (["output.series.all='integral(a + s)'"], "an amount for unit area, to one for unit vol"),
        (["species.s.noise=1"], "is not available on a boundary"),
        (["boundary.wall.value.s=1"], "takes no condition"),
        (
            ["boundary.other={ side = 'x_min', where = 'y > 0.5', value.b = 0 }"],
            "takes the place of",
        ),
        (["region.top={ where = 'y > 0.5', absent = 'b' }"], "b is absent from a part of wall"),
        (["region.top.where='y > 0.5'", "boundary.rim.region='top'"], "only a solid region"),
        (["boundary.rim.value.a=1"], "needs either a side"),
        (["region.film={ where = 'x > 0.5', partition.a = 0 }"], "above 0"),
        (
            ["region.film={ where = 'x > 0.5', partition.a = 2 }", "boundary.wall.side='x = 0.5'"],
            "a has two values there",
        ),
        (["solver.method='exponential'"], "each species to live in the cells"),
    ],
)
def test_a_mistake_is_named(settings, message):
    with pytest.raises(InputError, match=message), started(SENSOR, *settings):
        pass


def test_check_prints_what_happens_on_a_boundary(tmp_path):
    printed = cli("check", written(tmp_path, SENSOR), "--set", BOUND, "--output", tmp_path / "out")
    assert "on wall: ds/dt = [q]" in printed
    assert "[r] a <-> b, at the speed a - 2*b, [q] a <-> s, at equilibrium: K = 2" in printed
