"""Starts whole programs as a user would, for the benchmarks that time them from outside."""

import os
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from benchmarks.report import ROOT

MGSIM = (sys.executable, "-m", "mgsim")


def start(
    command: Sequence[object],
    ranks: int | None,
    variables: Mapping[str, str] = {},
    within: Sequence[object] = (),
) -> subprocess.Popen:
    """Under mpirun, unless `ranks` is None. That is itself started by any command `within`."""
    # A process that has started MPI itself must not pass its own job on. Users have bytecode.
    own = ("OMPI_", "PMIX_", "PMI_", "OPAL_", "ORTE_", "PYTHONDONTWRITEBYTECODE")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(own)}
    launcher = ["bash", ROOT / "scripts" / "launch.sh"] if ranks else []
    return subprocess.Popen(
        [str(word) for word in (*within, *launcher, *command)],
        env={**environment, "RANKS": str(ranks), **variables},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def finish(process: subprocess.Popen) -> str:
    """Returns what it printed."""
    printed, _ = process.communicate()
    if process.returncode:
        raise RuntimeError(f"{' '.join(process.args)} failed:\n{printed}")
    return printed


def timed(
    command: Sequence[object], ranks: int | None, variables: Mapping[str, str] = {}
) -> tuple[float, str]:
    """Its seconds, and what it printed."""
    began = time.perf_counter()
    printed = finish(start(command, ranks, variables))
    return time.perf_counter() - began, printed


def seconds_to_run(
    command: Sequence[object], ranks: int | None, variables: Mapping[str, str] = {}
) -> float:
    return timed(command, ranks, variables)[0]


def mgsim_command(source: Path, output: Path, *settings: str) -> list[object]:
    options = [word for setting in settings for word in ("--set", setting)]
    return [*MGSIM, source, "--output", output, "--overwrite", *options]
