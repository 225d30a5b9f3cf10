"""What a branch is asked to follow, and how far."""

from pathlib import Path
from typing import NamedTuple

from pydantic import ValidationError
from sympy import Expr, Symbol

from mgsim.case.case import Case
from mgsim.case.reading import build_case, with_free_parameters
from mgsim.errors import InputError

FREE_KEY = Symbol("value_of_the_key")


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
        return self._with(f"{self.key}={float(value)!r}")

    def free_case(self, free: Expr = FREE_KEY) -> Case | None:
        """With an expression as the key's value. None if any table needs it as a number."""
        name, cases = FREE_KEY.name, []
        for value in (self.first, (2 * self.first + self.last) / 3, self.last):
            try:
                case = self._with(f"parameters.{name}={float(value)!r}", f'{self.key}="{name}"')
                cases.append(with_free_parameters(case, {name: free}))
            except (InputError, ValidationError):
                return None
        texts = {repr([table for key, table in case if key != "parameters"]) for case in cases}
        return cases[0] if len(texts) == 1 else None

    def _with(self, *given: str) -> Case:
        """Without series of its own, it has those by which a branch can be drawn."""
        case, settings = self.case, list(given)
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
