"""The `[cmc]` table."""

import itertools
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator
from sympy import Expr, S

from mgsim.case import values
from mgsim.case.grid import NodalAxis
from mgsim.case.names import Names
from mgsim.case.values import AsList, FilePath, Given, Number, Positive, Rate, Table

_MODELS = {
    "expression": {"expression"},
    "counterflow": {"diffusivity", "strain", "thickness"},
    "peaked-counterflow": {"diffusivity", "strain", "thickness"},
    "amplitude-mapping": {"mean"},
    "girimaji": {"mean"},
    "uniform": {"mean"},
    "table": {"file"},
    "simulation": set(),
}
OfTime = Annotated[Expr, BeforeValidator(values.expression_in(Names.time_scope))]
InSpace = Annotated[Expr, BeforeValidator(values.expression_in(Names.space_scope))]
Tails = Literal["zero", "constant", "linear"]


class Dissipation(Table):
    model: Literal[
        "expression",
        "counterflow",
        "peaked-counterflow",
        "amplitude-mapping",
        "girimaji",
        "uniform",
        "table",
        "simulation",
    ] = "expression"
    expression: Given = S.Zero
    diffusivity: Positive = 1.0
    strain: OfTime = S.Zero
    thickness: Positive = 1.0
    mean: InSpace = S.Zero
    file: FilePath | None = None
    tails: Tails | None = None
    between: tuple[Number, Number] | None = None

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        given, needed = self.model_fields_set - {"model", "tails", "between"}, _MODELS[self.model]
        if given != needed:
            keys = ", ".join(sorted(needed)) or "no other key"
            raise ValueError(f"the model '{self.model}' takes {keys}. Give just that")
        if (self.tails is None) != (self.between is None):
            raise ValueError("tails replace N outside between = [b1, b2]. Give both or neither")
        if self.between and not 0 <= self.between[0] < self.between[1] <= 1:
            raise ValueError("between must rise, within 0 to 1, as in [0.1, 0.9]")
        if self.model == "peaked-counterflow" and not self.strain.is_number:
            raise ValueError("the peaked counterflow has a constant strain. Give a number")
        return self

    @property
    def expressions(self) -> list[Expr]:
        return [self.expression, self.strain, self.mean]


def _as_table(value: Any) -> Any:
    return value if isinstance(value, dict) else {"expression": value}


def _fraction(mean: Expr) -> Expr:
    if not mean.free_symbols and not 0 < mean < 1:
        raise ValueError(f"is {float(mean):g}. Give a value above 0 and less than 1")
    return mean


def _rising(given: tuple[float, ...]) -> tuple[float, ...]:
    pairs = itertools.pairwise(given)
    if not (given and given[0] >= 0 and given[-1] <= 1 and all(a < b for a, b in pairs)):
        raise ValueError("must be a list that rises, within 0 to 1")
    return given


class Density(Table):
    """A beta density. Two numbers are its state at t = 0, and expressions prescribe it for good."""

    mean: Annotated[InSpace, AfterValidator(_fraction)]
    variance: Annotated[InSpace, AfterValidator(values.not_negative)]

    @model_validator(mode="after")
    def _check_variance(self) -> Self:
        if not self.expressions and self.variance >= (limit := self.mean * (1 - self.mean)):
            raise ValueError(
                f"with this mean nothing is mixed at a variance of {float(limit):g}. Give less"
            )
        return self

    @property
    def expressions(self) -> list[Expr]:
        """Both, if either depends on position or time."""
        both = [self.mean, self.variance]
        return both if any(each.free_symbols for each in both) else []


class FlameletTable(Table):
    """The means, and the variances as shares of the largest that each mean allows."""

    mean: Annotated[tuple[Number, ...], AsList, AfterValidator(_rising)] | None = None
    scaled_variance: Annotated[tuple[Number, ...], AsList, AfterValidator(_rising)] | None = None


class Member(NamedTuple):
    """One closure of a study. With no truncation, and not uniform, it is its group's reference."""

    group: int
    is_uniform: bool
    tails: Tails | None
    truncation: float


class Study(Table):
    truncation: Annotated[
        tuple[Annotated[Positive, Field(lt=0.5)], ...], AsList, Field(min_length=1)
    ]
    strain: Annotated[tuple[Number, ...], AsList] = ()
    thickness: Annotated[tuple[Positive, ...], AsList] = ()

    @property
    def members(self) -> list[Member]:
        """A group for each strain and thickness, with the thickness varying faster."""
        kinds: list[tuple[bool, Tails]]
        kinds = [(False, "zero"), (False, "constant"), (False, "linear"), (True, "zero")]
        truncated = list(itertools.product(kinds, self.truncation))
        members = []
        for group in range(max(1, len(self.strain)) * max(1, len(self.thickness))):
            members += [Member(group, False, None, 0), Member(group, True, None, 0)]
            members += [Member(group, uniform, tails, b) for (uniform, tails), b in truncated]
        return members


def _as_switch(value: Any) -> Any:
    return ({} if value else None) if isinstance(value, bool) else value


class Closure(Table):
    eta: NodalAxis
    dissipation: Annotated[Dissipation, BeforeValidator(_as_table)]
    density: Density | None = None
    scheme: Literal["implicit", "crank-nicolson", "steady"] = "implicit"
    petsc: dict[str, bool | int | float | str] = Field(default_factory=dict)
    velocity: Annotated[tuple[Given, ...], AsList] = ()
    turbulent_diffusivity: Given = S.Zero
    mixture_fraction: Rate | None = None
    continuation: tuple[Positive, Positive] | None = None
    study: Study | None = None
    table: Annotated[FlameletTable | None, BeforeValidator(_as_switch)] = None

    @property
    def expressions(self) -> list[Expr]:
        """Those that give N and the density."""
        return self.dissipation.expressions + (self.density.expressions if self.density else [])

    @property
    def needs_density(self) -> bool:
        return self.dissipation.model in ("amplitude-mapping", "girimaji") or bool(self.study)
