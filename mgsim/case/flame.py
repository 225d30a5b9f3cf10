"""The `[chemistry]` table, and the state that a flame has at its start or at a boundary."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BeforeValidator,
    PlainValidator,
    PrivateAttr,
    ValidationInfo,
    model_validator,
)
from sympy import Expr, S

from mgsim.case import values
from mgsim.case.chemistry import ArrayFile, initial_value
from mgsim.case.flame_names import amounts
from mgsim.case.names import Names
from mgsim.case.values import Number, Positive, Table, context
from mgsim.datafiles.mechanisms import Mechanism
from mgsim.datafiles.rasters import ARRAY_SUFFIXES
from mgsim.errors import suggestion

_STATES = {"mixed": S.Zero, "equilibrium": S.One}

Composition = Annotated[
    dict[str, Annotated[Number, AfterValidator(values.not_negative)]], BeforeValidator(amounts)
]


def _mechanism(info: ValidationInfo) -> Mechanism:
    mechanism = context(info).names.mechanism
    assert mechanism is not None
    return mechanism


def _burnt_share(value: Any, info: ValidationInfo) -> Expr:
    """0 for the streams as they mix, 1 for their equilibrium, or an expression of position."""
    if not isinstance(value, str) or not value.isalpha():
        return values.expression_in(Names.position_scope)(value, info)
    if value in _STATES:
        return _STATES[value]
    try:
        return values.expression_in(Names.position_scope)(value, info)
    except ValueError:
        raise ValueError(f"'{value}' is not a choice. {suggestion(value, _STATES)}") from None


def _start(value: Any, info: ValidationInfo) -> Expr | ArrayFile:
    is_file = isinstance(value, str) and value.lower().endswith(ARRAY_SUFFIXES)
    return (initial_value if is_file else _burnt_share)(value, info)


BurntShare = Annotated[Expr, PlainValidator(_burnt_share)]


def _kelvin(temperature: float) -> float:
    if not 50 <= temperature <= 10_000:
        raise ValueError(f"is {temperature:g}. Give it in kelvin, from 50 to 10000")
    return temperature


class Stream(Table):
    moles: Composition | None = None
    masses: Composition | None = None
    temperature: Annotated[Number, AfterValidator(_kelvin)]

    _fractions: np.ndarray = PrivateAttr()

    @model_validator(mode="after")
    def _weigh(self, info: ValidationInfo) -> Self:
        if (self.moles is None) == (self.masses is None):
            raise ValueError("needs either moles or masses, as in moles = { O2 = 0.21, N2 = 0.79 }")
        given, are_moles = self.moles or self.masses or {}, self.masses is None
        self._fractions = _mechanism(info).mass_fractions(given, are_moles=are_moles)
        return self

    @property
    def mass_fractions(self) -> np.ndarray:
        return self._fractions


class Chemistry(Table):
    """`Names` reads the mechanism. `sha256` is what its file held when the input was stored."""

    mechanism: Annotated[Mechanism, PlainValidator(lambda _, info: _mechanism(info))]
    phase: str = ""
    sha256: str | None = None
    pressure: Positive
    oxidiser: Stream
    fuel: Stream
    start: Annotated[Expr | ArrayFile, PlainValidator(_start)] = S.One

    @property
    def streams(self) -> tuple[Stream, Stream]:
        """At eta = 0 and 1."""
        return self.oxidiser, self.fuel
