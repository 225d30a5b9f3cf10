"""How a case is being solved, and what a change of that asks of the run."""

import enum
from typing import NamedTuple

from sympy import Expr

from mgsim.methods.method import Method


class Plan(NamedTuple):
    method: Method
    reason: str
    backgrounds: dict[str, Expr]  # those that were found, of species that declare none

    def is_solved_as(self, other: "Plan | None") -> bool:
        return other is not None and self._replace(reason=other.reason) == other

    def describe(self, earlier: "Plan | None" = None) -> str:
        """For the log: all of it, or what has changed."""
        sentences = []
        if earlier is None or earlier.method != self.method:
            sentences.append(f"Using the {self.method.name} method: {self.reason}.")
        if self.backgrounds != (earlier.backgrounds if earlier else {}):
            found = ", ".join(f"{n} = {float(value):.6g}" for n, value in self.backgrounds.items())
            state = f"the steady values {found}" if found else "the input's backgrounds again"
            sentences.append(f"Expanding the equations about {state}.")
        return " ".join(sentences)


class Action(enum.Enum):
    """What to do about a plan that has changed."""

    CARRY_ON = enum.auto()  # from the present fields
    START_AGAIN = enum.auto()  # the present fields hold an error that would go on growing
