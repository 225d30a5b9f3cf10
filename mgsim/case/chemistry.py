"""The `[species]` and `[reaction]` tables."""

import re
from typing import Annotated, Any, NamedTuple, Self

import sympy
from pydantic import AfterValidator, Field, PlainValidator, ValidationInfo, model_validator
from sympy import Expr, S

from mgsim.case import values
from mgsim.case.names import Names
from mgsim.case.values import AsList, Coefficient, FilePath, Law, Rate, RegionName, Table
from mgsim.datafiles.rasters import ARRAY_SUFFIXES
from mgsim.expressions import nodes
from mgsim.expressions.tokens import NAME


class ArrayFile(Table):
    """A field stored in a NumPy or HDF5 file."""

    file: FilePath
    dataset: str | None = None


def initial_value(value: Any, info: ValidationInfo) -> Expr | ArrayFile:
    if isinstance(value, str) and value.lower().endswith(ARRAY_SUFFIXES):
        value = {"file": value}
    if isinstance(value, dict):
        return ArrayFile.model_validate(value, context=info.context)
    return values.expression_in(Names.initial_scope)(value, info)


def _diffusivity(value: Any, info: ValidationInfo) -> tuple[Expr, ...]:
    axes, parse = values.context(info).names.axes, values.expression_in(Names.law_scope)
    if not isinstance(value, dict):
        return (values.not_negative(parse(value, info)),) * len(axes)
    if set(value) != set(axes):
        raise ValueError(f"give one expression, or a table with exactly the axes {', '.join(axes)}")
    return tuple(values.not_negative(parse(value[axis], info)) for axis in axes)


Initial = Annotated[Expr | ArrayFile, PlainValidator(initial_value)]
Diffusivity = Annotated[tuple[Expr, ...], PlainValidator(_diffusivity)]  # one for each axis


class Species(Table):
    diffusivity: Diffusivity | None = None
    rate: Law = S.Zero
    source: Law = S.Zero
    noise: Rate = S.Zero
    initial: Initial | None = None
    background: Coefficient = S.Zero

    @property
    def declares_background(self) -> bool:
        return "background" in self.model_fields_set


class Stoichiometry(NamedTuple):
    """The stoichiometric coefficients on each side of the arrow, by species."""

    reactants: dict[str, Expr]
    products: dict[str, Expr]


def _equation(value: Any, info: ValidationInfo) -> Stoichiometry:
    text = str(value).replace("\N{RIGHTWARDS ARROW}", "->")
    if re.search("<[-=]|\N{RIGHTWARDS HARPOON OVER LEFTWARDS HARPOON}", text):
        raise ValueError("a reaction runs one way. Write two reactions, or give the net rate")
    sides = text.split("->")
    if not isinstance(value, str) or len(sides) != 2 or len(text) > 1000:
        raise ValueError('needs exactly one arrow, as in "2 X + Y -> 3 X"')
    equation = Stoichiometry(*(_side(side, info) for side in sides))
    if not any(equation):
        raise ValueError('names no species. Write it as in "2 X + Y -> 3 X"')
    return equation


def _side(text: str, info: ValidationInfo) -> dict[str, Expr]:
    """Terms such as `X`, `2 X`, `2X` or `(1 + r) P`, joined by `+`. Nothing is `0` or blank."""
    names = values.context(info).names
    coefficients: dict[str, Expr] = {}
    if text.strip() in ("", "0"):
        return coefficients
    for term in re.split(r"\+(?![^(]*\))", text):
        match = re.fullmatch(rf"(.*[\s)*]|[\d.]*)({NAME})", term.strip(), re.DOTALL)
        if match is None:
            raise ValueError(f"'{term.strip()}' is not a term. Write each as in '2 X'")
        name = names.check_species(match[2])
        coefficient = values.coefficient(match[1].rstrip("* ") or 1, info)
        coefficients[name] = coefficients.get(name, S.Zero) + values.not_negative(coefficient)
    return coefficients


class Reaction(Table):
    equation: Annotated[Stoichiometry, PlainValidator(_equation)]
    rate_constant: Annotated[Rate, AfterValidator(values.not_negative)] | None = None
    vmax: Annotated[Rate, AfterValidator(values.not_negative)] | None = None
    km: Annotated[Rate, AfterValidator(values.positive)] | None = None
    rate: Law | None = None
    regions: Annotated[tuple[RegionName, ...], AsList, Field(min_length=1)] | None = None

    @model_validator(mode="after")
    def _check_law(self) -> Self:
        given = self.model_fields_set & {"rate_constant", "vmax", "km", "rate"}
        if given not in ({"rate_constant"}, {"vmax", "km"}, {"rate"}):
            has = " and ".join(sorted(given)) or "no rate law"
            raise ValueError(f"has {has}. Give rate_constant, or both vmax and km, or rate")
        if "vmax" in given and len(self.equation.reactants) != 1:
            raise ValueError("vmax and km need exactly one reactant. Give any other law as rate")
        return self

    @property
    def speed(self) -> Expr:
        """How often the reaction happens, per unit volume and time."""
        reactants = {sympy.Symbol(name): count for name, count in self.equation.reactants.items()}
        if self.rate is not None:
            return self.rate
        if self.vmax is not None:
            # |S| removes the pole at S = -km, past which a step that overshoots would never return.
            (substrate,) = reactants
            return self.vmax * substrate / (self.km + nodes.Absolute(substrate))
        return self.rate_constant * sympy.Mul(*map(sympy.Pow, reactants, reactants.values()))

    def net_gain(self, species: str) -> Expr:
        """The amount of a species that one occurrence of the reaction makes."""
        reactants, products = self.equation
        return products.get(species, S.Zero) - reactants.get(species, S.Zero)
