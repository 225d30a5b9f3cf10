"""What a branch is asked to follow, and how far."""

from pathlib import Path
from typing import NamedTuple

from mgsim.case.case import Case
from mgsim.case.reading import build_case
from mgsim.errors import InputError


class Request(NamedTuple):
    """`switch` is the number of the branch point at which to leave, with a sign for the side."""

    case: Case
    key: str
    first: float
    last: float
    source: Path | None
    switch: int
    points: int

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
