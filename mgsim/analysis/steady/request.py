"""What a branch is asked to follow, and how far."""

import dataclasses
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

from mgsim.analysis.steady.output import Output, Summary, carry_out
from mgsim.analysis.steady.record import Record
from mgsim.case.case import Case
from mgsim.case.reading import build_case
from mgsim.errors import InputError
from mgsim.registry import choose_method
from mgsim.run.job import output_directory
from mgsim.run.options import Options

POINTS = 1000
_NOT_PHYSICAL = ("time.", "solver.", "output.", "checkpoint.", "data.", "seed")


class Request(NamedTuple):
    """`switch` is the number of the branch point at which to leave, with a sign for the side."""

    case: Case
    key: str
    first: float
    last: float
    source: Path | None = None
    switch: int = 0
    points: int = POINTS

    def case_at(self, value: float) -> Case:
        """Without series of its own, it has those by which a branch can be drawn."""
        case, settings = self.case, [f"{self.key}={float(value)!r}"]
        for name in [] if case.output.series else list(case.species)[:3]:
            settings += [f'output.series.{f}_{name}="{f}({name})"' for f in ("mean", "max")]
        return build_case(case.document, settings, origin=case.origin)


def parse_range(text: str) -> tuple[str, float, float]:
    key, _, span = (part.strip() for part in text.replace("\N{MINUS SIGN}", "-").partition("="))
    try:
        first, last = map(float, span.split(":"))
    except ValueError:
        raise InputError(
            f"--vary {text}: write KEY=FIRST:LAST with two numbers, as in parameters.B=29:26. "
            "The branch chooses its own steps."
        ) from None
    return key, first, last


def follow_branch(
    request: Request, comm: MPI.Comm, options: Options, draw: Callable[[Record, Path], object]
) -> Summary:
    """Collective."""
    case, key, first, last = request[:4]
    if not (math.isfinite(last - first) and first != last):
        raise InputError(f"{key}: the range needs two different, finite ends.")
    if key.startswith(_NOT_PHYSICAL) or key.endswith(".cells"):
        raise case.refusal(key, "is no constant of the equations, so no branch can follow it")
    start = request.case_at(first)
    choose_method(request.case_at(last))  # either may refuse

    def work(output: Output) -> Summary:
        from mgsim.analysis.steady.branch import Tracer

        return Tracer(request, output).trace(draw)

    facts = {
        "command": "branch",
        "from": request.source and str(request.source.resolve()),
        "key": key,
        "range": [float(first), float(last)],
        "switch": request.switch,
    }
    own = dataclasses.replace(options, output=output_directory(case, options, "_branch"))
    return carry_out(start, comm, own, facts, work)
