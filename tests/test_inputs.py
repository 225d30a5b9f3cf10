"""Every shipped input runs, by the command in its opening comment."""

import json
import re

import pytest

from tests.commands import arguments_of, carry_out
from tests.support import ROOT, case_of, summary


@pytest.mark.parametrize("path", sorted(ROOT.glob("input/*.toml")), ids=lambda path: path.stem)
def test_input(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "input").symlink_to(path.parent)
    assert not case_of(path.read_text()).warnings
    words = arguments_of(re.search(r"#     (.*)", re.sub(r"\\\n# +", "", path.read_text()))[1])
    assert f"input/{path.name}" in words
    printed = carry_out(words)
    if words[0] == "fit":  # to data that were simulated with these values, by another program
        found = json.loads(next(tmp_path.rglob("fit.json")).read_text())
        for key, value in {"parameters.D": 3e-10, "parameters.V_max": 0.1}.items():
            assert abs(found["values"][key] - value) < 2 * found["errors"][key] < value / 4
        assert "Warning" not in printed
        assert next(tmp_path.rglob("fit.png")).stat().st_size
        return
    summaries = [summary(found.parent) for found in tmp_path.rglob("summary.json")]
    assert summaries
    for found in summaries:
        assert found["status"] in ("finished", "steady")
        assert None not in found.get("series", {}).values()
