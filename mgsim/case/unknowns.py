"""The `[field]` and `[variable]` tables: the unknowns that are not species.

A stepper holds each as one more row beside the species, so each can describe itself as one.
"""

import re
from typing import Annotated, Any

from pydantic import PlainValidator, ValidationInfo
from sympy import Expr, S

from mgsim.case import values
from mgsim.case.chemistry import Initial, Species
from mgsim.case.names import Names
from mgsim.case.values import Table


def _difference_of_sides(value: Any, info: ValidationInfo) -> Expr:
    sides = re.split(r"(?<![<>=!])=(?!=)", value) if isinstance(value, str) else []
    if len(sides) != 2:
        raise ValueError('needs exactly one =, as in "laplacian(V) = n - p"')
    left, right = (values.expression_in(Names.law_scope)(side, info) for side in sides)
    return left - right


class SolvedField(Table):
    """It has no time derivative. `equation` is held at zero, and `initial` is a first guess."""

    equation: Annotated[Expr, PlainValidator(_difference_of_sides)]
    initial: Initial | None = None

    def as_species(self) -> Species:
        return Species.model_construct(rate=self.equation, initial=self.initial, background=S.Zero)


class Variable(Table):
    """One number for the whole domain, which is held as the same value in every cell."""

    rate: Annotated[Expr, PlainValidator(values.expression_in(Names.variable_scope))] = S.Zero
    initial: Annotated[Expr, PlainValidator(values.constant)] = S.Zero

    def as_species(self) -> Species:
        return Species.model_construct(rate=self.rate, initial=self.initial, background=S.Zero)
