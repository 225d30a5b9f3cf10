"""The programs in references/ print the values that the verification page credits to them."""

import re
import subprocess
import sys
from decimal import Decimal

import pytest

from tests.support import ROOT, clean_environment

PROGRAMS = [p for p in sorted(ROOT.glob("references/*.py")) if "__main__" in p.read_text()]
ROW = re.compile(r"^\|[^|]+\|([^|]+)\|[^|]*\(\.\./references/(\w+)\.py\)", re.MULTILINE)
PAGE = (ROOT / "docs/verification.md").read_text().replace("\N{MINUS SIGN}", "-")
ROWS = re.findall(r"\[([\d.]+)\]\(\.\./references/(\w+)\.py\)", PAGE)
ROWS += ROW.findall(PAGE.split("| Area |")[0])


@pytest.mark.parametrize("program", PROGRAMS, ids=lambda path: path.stem)
def test_it_prints_the_pages_values_to_their_last_digit(program):
    stated = [Decimal(v) for cell, name in ROWS if name == program.stem for v in cell.split(",")]
    command = sys.executable, "-m", f"references.{program.stem}"
    printed = subprocess.check_output(command, cwd=ROOT, env=clean_environment(), text=True)
    found = [Decimal(line.split()[-1]) for line in printed.splitlines()]
    assert stated
    assert [value.quantize(digits) for value, digits in zip(found, stated, strict=True)] == stated


def test_they_share_no_code_with_mgsim():
    peers = ROOT.glob("benchmarks/peers/*_by_scipy.py")
    for path in [*ROOT.glob("references/*.py"), *peers]:
        assert not re.search(r"^\s*(from|import) (mgsim|tests)\b", path.read_text(), re.MULTILINE)
