"""The `[species]` and `[reaction]` tables."""

import re
from typing import Annotated, Any, NamedTuple, Self

import sympy
from pydantic import AfterValidator, Field, PlainValidator, ValidationInfo, model_validator
from sympy import Expr, S

from mgsim.case import values
from mgsim.case.names import Names
from mgsim.case.values import (
    AsList,
    BoundaryName,
    Coefficient,
    FilePath,
    Flux,
    Law,
    Rate,
    RegionName,
    Table,
)
from mgsim.datafiles.rasters import ARRAY_SUFFIXES
from mgsim.expressions import nodes
from mgsim.expressions.tokens import NAME

_BOTH_WAYS = (
    "<=>|<-->|[\N{RIGHTWARDS HARPOON OVER LEFTWARDS HARPOON}\N{LEFT RIGHT ARROW}"
    "\N{RIGHTWARDS ARROW OVER LEFTWARDS ARROW}]"
)
# The sum of an equilibrium's two rate constants. A reaction on a face is solved for at any speed,
# and at this one it is at equilibrium to the last digit, in any units.
_INSTANT = sympy.Integer(10) ** 45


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
    if not isinstance(value, dict | list):
        return (values.not_negative(parse(value, info)),) * len(axes)
    if isinstance(value, list) or set(value) != set(axes):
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
    boundary: BoundaryName | None = None  # on which it lives, if not in the cells

    @property
    def declares_background(self) -> bool:
        return "background" in self.model_fields_set


class Stoichiometry(NamedTuple):
    """The stoichiometric coefficients on each side of the arrow, by species."""

    reactants: dict[str, Expr]
    products: dict[str, Expr]
    is_reversible: bool = False


def _equation(value: Any, info: ValidationInfo) -> Stoichiometry:
    text = re.sub(_BOTH_WAYS, "<->", str(value).replace("\N{RIGHTWARDS ARROW}", "->"))
    sides = re.split("<?->", text)
    if not isinstance(value, str) or len(sides) != 2 or len(text) > 1000:
        raise ValueError('needs exactly one arrow, as in "2 X + Y -> 3 X" or "A + B <-> C"')
    reactants, products = (_side(side, info) for side in sides)
    equation = Stoichiometry(reactants, products, "<->" in text)
    if not (equation.reactants or equation.products):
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


def _rate_constants(value: Any, info: ValidationInfo) -> tuple[Expr, ...]:
    parse = values.expression_in(Names.flux_scope)
    given = value if isinstance(value, list | tuple) else [value]
    return tuple(values.not_negative(parse(each, info)) for each in given)


class Reaction(Table):
    equation: Annotated[Stoichiometry, PlainValidator(_equation)]
    #: Forward, and then backward if the reaction is reversible.
    rate_constant: Annotated[tuple[Expr, ...], PlainValidator(_rate_constants)] | None = None
    equilibrium_constant: Annotated[Flux, AfterValidator(values.positive)] | None = None
    vmax: Annotated[Rate, AfterValidator(values.not_negative)] | None = None
    km: Annotated[Rate, AfterValidator(values.positive)] | None = None
    rate: Law | None = None
    regions: Annotated[tuple[RegionName, ...], AsList, Field(min_length=1)] | None = None
    boundary: BoundaryName | None = None

    @model_validator(mode="after")
    def _check_law(self) -> Self:
        given = self.model_fields_set - {"equation", "regions", "boundary"}
        is_reversible = self.equation.is_reversible
        if given not in ({"rate_constant"}, {"equilibrium_constant"}, {"vmax", "km"}, {"rate"}):
            has = " and ".join(sorted(given)) or "no rate law"
            choices = "or both vmax and km, or rate, or on a boundary equilibrium_constant"
            raise ValueError(f"has {has}. Give rate_constant, {choices}")
        if "vmax" in given and (len(self.equation.reactants) != 1 or is_reversible):
            raise ValueError(
                "vmax and km need exactly one reactant, and ->. Give any other law as rate"
            )
        if self.rate_constant is not None and len(self.rate_constant) != 1 + is_reversible:
            raise ValueError(
                "runs both ways. Give rate_constant = [forward, backward]"
                if is_reversible
                else "runs one way. Give one rate_constant, or write <-> for [forward, backward]"
            )
        if "equilibrium_constant" in given and not is_reversible:
            raise ValueError("an equilibrium runs both ways. Write <-> in the equation")
        return self

    @property
    def involved(self) -> list[str]:
        """The species on either side."""
        return list(self.equation.reactants | self.equation.products)

    @property
    def speed(self) -> Expr:
        """How often the reaction happens, less its reverse, in unit time and volume or area."""
        if self.rate is not None:
            return self.rate
        if self.vmax is not None:
            # |S| removes the pole at S = -km, past which a step that overshoots would never return.
            (substrate,) = map(sympy.Symbol, self.equation.reactants)
            return self.vmax * substrate / (self.km + nodes.Absolute(substrate))
        if (ratio := self.equilibrium_constant) is not None:
            forward, backward = _INSTANT / (1 + 1 / ratio), _INSTANT / (1 + ratio)
        else:
            forward, backward, *_ = *(self.rate_constant or ()), S.Zero
        reactants, products = (
            sympy.Mul(*(sympy.Symbol(name) ** count for name, count in side.items()))
            for side in self.equation[:2]
        )
        return forward * reactants - backward * products

    def net_gain(self, species: str) -> Expr:
        """The amount of a species that one occurrence of the reaction makes."""
        reactants, products, _ = self.equation
        return products.get(species, S.Zero) - reactants.get(species, S.Zero)
