"""Carries out the commands that the docs and the inputs show: in this process, and shortened."""

import re
import shlex
from pathlib import Path

from mgsim.case.reading import read_case
from tests.support import cli

_MGSIM = re.compile(r"(?:mpirun -n \d+ )?(?:\.venv/bin/)?(?:python -m )?mgsim (.*)")


def arguments_of(line):
    """None if it is another program's."""
    match = _MGSIM.fullmatch(re.sub(r"  +[(#].*", "", line))
    return match and shlex.split(match[1])


def carry_out(words, *, shorten=True):
    """Returns what it printed."""
    source = next((word for word in words if word.endswith(".toml")), None)
    if shorten and source and words[0] not in ("check", "stability", "fit"):
        words = [re.sub(r"(=[^:]+:[^:]+):\d+", r"\1:2", word) for word in words]
        if words[0] == "branch":
            words += ["--points", "3"]
        for setting in _shorter(Path(source)):
            words += ["--set", setting] * (not any(setting.split("=")[0] in w for w in words))
    return cli(*words)


def _shorter(path):
    case = read_case(path)
    for name, axis in case.grid.axes.items():
        most = {1: 512, 2: 32}.get(len(case.grid.axes), 6 if case.chemistry else 16)
        if name != "member" and len(axis.cells) == 1 and axis.size > most:
            yield f"{'cmc' if name == 'eta' else 'grid'}.{name}.cells={most}"
    if "time" in case.document and not (case.cmc and case.cmc.continuation):
        yield f"time.end={case.time.end / (5 if len(case.grid.axes) == 1 else 200):.3g}"
