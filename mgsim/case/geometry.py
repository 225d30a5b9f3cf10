"""The `[region]` and `[boundary]` tables."""

from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    ValidationInfo,
    model_validator,
)
from sympy import Expr, S

from mgsim.case import values
from mgsim.case.chemistry import Diffusivity
from mgsim.case.flame import BurntShare
from mgsim.case.grid import Axis
from mgsim.case.names import Names
from mgsim.case.values import AsList, Coefficient, Flux, RegionName, SpeciesName, Table
from mgsim.errors import suggestion

Test = Annotated[Expr, BeforeValidator(values.expression_in(Names.position_scope))]
Initial = Annotated[Expr, BeforeValidator(values.expression_in(Names.initial_scope))]
Value = Annotated[Expr, BeforeValidator(values.expression_in(Names.value_scope))]
Partition = Annotated[Coefficient, AfterValidator(values.positive)]
SpeciesOrField = Annotated[
    str, AfterValidator(lambda v, info: values.context(info).names.check_species_or_field(v))
]


class Region(Table):
    where: Test
    diffusivity: dict[SpeciesName, Diffusivity] = Field(default_factory=dict)
    initial: dict[SpeciesName, Initial] = Field(default_factory=dict)
    partition: dict[SpeciesName, Partition] = Field(default_factory=dict)
    absent: Annotated[tuple[SpeciesName, ...], AsList] = ()
    solid: bool = False

    @model_validator(mode="after")
    def _check_absent(self) -> Self:
        for name in [*self.diffusivity, *self.initial, *self.partition]:
            if self.excludes(name):
                raise ValueError(f"{name} is absent here, so it takes no value. Remove one of them")
        return self

    def excludes(self, species: str) -> bool:
        return self.solid or species in self.absent


class Side(NamedTuple):
    """A plane across an axis. Its two ends are at minus and plus infinity."""

    axis: str
    position: float

    def face(self, axis: Axis) -> int:
        """The number of the nearest face."""
        position = np.clip(self.position, axis.edges[0], axis.edges[-1])
        return int(np.abs(axis.faces - position).argmin())


def _side(value: Any, info: ValidationInfo) -> Side:
    axes = values.context(info).names.axes
    ends = {"min": -np.inf, "max": np.inf}
    named = {f"{axis}_{end}": Side(axis, ends[end]) for axis in axes for end in ends}
    text = str(value).strip()
    axis, equals, position = text.replace("==", "=").partition("=")
    if equals and axis.strip() in axes:
        return Side(axis.strip(), values.number(position, info))
    if text not in named:
        hint = f'{suggestion(text, named)} An interior plane is written as "x = 0.5"'
        raise ValueError(f"'{text}' is not a side of this grid. {hint}")
    return named[text]


class Boundary(Table):
    side: Annotated[
        tuple[Annotated[Side, PlainValidator(_side)], ...], AsList, Field(min_length=1)
    ] = ()
    region: RegionName | None = None  # a solid one, whose surface it is
    where: Test = S.One
    value: dict[SpeciesOrField, Value] = Field(default_factory=dict)
    flux: dict[SpeciesOrField, Flux] = Field(default_factory=dict)
    gradient: dict[SpeciesOrField, Flux] = Field(default_factory=dict)
    wall: Annotated[tuple[SpeciesOrField, ...], AsList] = ()
    open: Annotated[tuple[SpeciesName, ...], AsList] = ()
    state: BurntShare | None = None  # of a flame

    @model_validator(mode="after")
    def _check_conditions(self) -> Self:
        if bool(self.side) == bool(self.region):
            raise ValueError('needs either a side, as in side = "x_min", or a solid region')
        for name in self.value:
            if name in self.flux or name in self.wall:
                raise ValueError(f"{name} has a value, which rules out a flux or a wall. Keep one")
            if name in self.gradient:
                raise ValueError(f"{name} has a value, which rules out a gradient. Keep one")
        for name in self.gradient:
            if name in self.flux or name in self.wall:
                raise ValueError(
                    f"{name} has a gradient, which rules out a flux or a wall. Keep one"
                )
        for name in self.open:
            if name in {*self.value, *self.flux, *self.wall, *self.gradient}:
                raise ValueError(f"{name} is open, which rules out any other condition. Keep one")
        return self

    @property
    def mentioned(self) -> set[str]:
        return {*self.value, *self.flux, *self.gradient, *self.wall, *self.open}

    @property
    def given(self) -> dict[str, Expr]:
        """The expressions of its conditions, by their keys."""
        tables = {"value": self.value, "flux": self.flux, "gradient": self.gradient}
        return {f"{k}.{name}": each for k, table in tables.items() for name, each in table.items()}
