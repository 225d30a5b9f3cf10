"""The `[flow]` table, and the fields that follow from the velocity."""

from typing import Annotated, Any, Literal, Self

import sympy
from pydantic import (
    AfterValidator,
    BeforeValidator,
    PlainValidator,
    ValidationInfo,
    model_validator,
)
from sympy import Expr

from mgsim.case import values
from mgsim.case.chemistry import ArrayFile, initial_value
from mgsim.case.names import Names
from mgsim.case.values import AsList, Coefficient, Law, Number, Positive, Rate, Table
from mgsim.expressions import nodes

_KEYS = {
    "compressible": ("viscosity", "sound_speed", "density", "force"),
    "incompressible": ("viscosity", "force", "random", "forcing"),
    "prescribed": (),
}
NotNegative = Annotated[Number, AfterValidator(values.not_negative)]


def _component(value: Any, info: ValidationInfo) -> Expr | ArrayFile:
    if info.data.get("type") == "prescribed":
        return values.expression_in(Names.given_scope)(value, info)
    return initial_value(value, info)


def _one_for_each_axis(components: tuple, info: ValidationInfo) -> tuple:
    axes = values.context(info).names.axes
    if len(components) != len(axes):
        raise ValueError(
            f"has {len(components)} component(s). Give one for each of {', '.join(axes)}"
        )
    return components


Component = Annotated[Expr | ArrayFile, PlainValidator(_component)]
Vector = AfterValidator(_one_for_each_axis)


class RandomVelocity(Table):
    """`energy` is the mean of |u|^2 / 2, and `spectrum` gives its shape over the shells of |k|."""

    spectrum: Annotated[Expr, BeforeValidator(values.expression_in(Names.spectrum_scope))]
    energy: Positive


class Stirring(Table):
    """Feeds the modes up to `wavenumber` with a constant `power` for unit mass."""

    power: Positive
    wavenumber: Positive


class Flow(Table):
    type: Literal["compressible", "incompressible", "prescribed"]
    velocity: Annotated[tuple[Component, ...], AsList, Vector] | None = None
    viscosity: Annotated[Coefficient, AfterValidator(values.not_negative)] = sympy.S.Zero
    sound_speed: Annotated[Coefficient, AfterValidator(values.not_negative)] = sympy.S.One
    density: Rate | None = None
    force: Annotated[tuple[Law, ...], AsList, Vector] | None = None
    random: RandomVelocity | None = None
    forcing: Stirring | None = None

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        if unused := sorted(self.model_fields_set - {"type", "velocity", *_KEYS[self.type]}):
            raise ValueError(f"{self.type} flow has no use for {' or '.join(unused)}. Remove it")
        if self.type == "compressible" and self.density is None:
            raise ValueError('compressible flow needs a density. Add one, such as "1 + phi_X"')
        return self


def derived_fields(
    velocity: dict[str, Expr], unknowns: list[Expr], coordinates: str
) -> dict[str, Expr]:
    """The divergence and vorticity of a velocity that is given by axis."""

    def slope(component: str, axis: str) -> Expr:
        return nodes.differentiate(velocity[component], sympy.Symbol(axis), unknowns)

    axes = list(velocity)
    fields = {"divergence": sympy.Add(*(slope(axis, axis) for axis in axes))}
    if coordinates != "cartesian":
        spreading = 1 if coordinates == "cylindrical" else 2
        fields["divergence"] += spreading * velocity["r"] / sympy.Symbol("r")
    if len(axes) == 2:
        first, second = ("z", "r") if "r" in axes else axes
        fields["vorticity"] = slope(second, first) - slope(first, second)
    if len(axes) == 3:
        curl = {
            f"vorticity_{a}": slope(c, b) - slope(b, c)
            for a, b, c in map(tuple, ["xyz", "yzx", "zxy"])
        }
        fields |= curl | {"vorticity": sympy.sqrt(sum(part**2 for part in curl.values()))}
    return fields
