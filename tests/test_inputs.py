"""Every shipped input, and the one in the README, is accepted and takes a step."""

import re

import pytest

from tests.support import ROOT, case_of, started

TEXTS = {path.stem: path.read_text() for path in sorted(ROOT.glob("input/*.toml"))}
TEXTS["README"] = re.search(r"```toml\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]


@pytest.mark.parametrize("name", TEXTS)
def test_input(name):
    case = case_of(TEXTS[name])
    assert not case.warnings
    coarser = [
        f"grid.{a}.cells=24"
        for a, axis in case.grid.axes.items()
        if axis.periodic and not case.region
    ]
    with started(
        TEXTS[name].replace('"cells"', "1").replace("cells = 128\n", ""), *coarser
    ) as simulation:
        simulation.check_rates()
        simulation.step(1)
        assert simulation.time > 0
