"""Every shipped input, and the one in the README, is accepted without a warning."""

import re

import pytest

from mgsim.run.methods import choose_method
from tests.support import ROOT, case_of

TEXTS = {path.stem: path.read_text() for path in sorted(ROOT.glob("input/*.toml"))}
TEXTS["README"] = re.search(r"```toml\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]


@pytest.mark.parametrize("name", TEXTS)
def test_input(name):
    case = case_of(TEXTS[name])
    assert not case.warnings
    assert (choose_method(case).method == "closure") == (
        "[cmc]" in TEXTS[name] and "beside" not in name
    )
