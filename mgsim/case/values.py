"""The kinds of value that a key can have, as annotated types for pydantic."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, ValidationInfo
from sympy import Expr

from mgsim.case.names import Names
from mgsim.expressions.parser import Scope


class Table(BaseModel):
    """A table of the input. It is immutable, and no key of it is ever ignored."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", arbitrary_types_allowed=True, defer_build=True
    )


@dataclass(frozen=True)
class Context:
    """What a validator may need: the input's names, and the folder its paths start from."""

    names: Names
    folder: Path


def context(info: ValidationInfo) -> Context:
    assert isinstance(info.context, Context)
    return info.context


def expression_in(scope: Callable[[Names], Scope]) -> Callable[[Any, ValidationInfo], Expr]:
    """A validator that parses an expression in one of the scopes of `Names`."""

    def validate(value: Any, info: ValidationInfo) -> Expr:
        names = context(info).names
        return names.parse(value, scope(names))

    return validate


constant = expression_in(Names.constant_scope)
coefficient = expression_in(Names.coefficient_scope)


def number(value: Any, info: ValidationInfo) -> float:
    return float(constant(value, info))


def _whole(value: Any, info: ValidationInfo) -> int:
    if type(value) is int:
        return value
    result = number(value, info)
    if abs(result - round(result)) > 1e-9:
        raise ValueError(f"is {result:g}. Give a whole number")
    return round(result)


def _is_known(value: Any) -> bool:
    return not isinstance(value, Expr) or bool(value.is_number)


def positive(value: Any) -> Any:
    if _is_known(value) and value <= 0:
        raise ValueError(f"is {float(value):g}. Give a value above 0")
    return value


def not_negative(value: Any) -> Any:
    if _is_known(value) and value < 0:
        raise ValueError(f"is negative ({float(value):g}). Give 0 or more")
    return value


def _path(value: Any, info: ValidationInfo) -> Path:
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise ValueError("must be a path, in quotes")
    return context(info).folder / Path(value).expanduser()


_SECONDS = {"s": 1, "sec": 1, "second": 1, "min": 60, "minute": 60, "h": 3600, "hour": 3600}
_SECONDS |= {"d": 86400, "day": 86400}


def seconds(value: Any) -> float:
    """A wall time, given in seconds, with a unit (`30 min`), or as `[DAYS-]HH:MM:SS`."""
    text = str(value).strip()
    if clock := re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]?\d):([0-5]?\d(?:\.\d*)?)", text):
        units = (86400, 3600, 60, 1)
        return sum(
            float(part or 0) * unit for part, unit in zip(clock.groups(), units, strict=True)
        )
    amount = re.fullmatch(r"((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)\s*([a-z]*?)s?", text)
    if amount and (amount[2] or "s") in _SECONDS:
        return float(amount[1]) * _SECONDS[amount[2] or "s"]
    raise ValueError(f'\'{text}\' is not a wall time. Write HH:MM:SS, or "90 s", "30 min", "2 h"')


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


AsList = BeforeValidator(_listed)
Coefficient = Annotated[Expr, BeforeValidator(coefficient)]
Number = Annotated[float, BeforeValidator(number)]
Positive = Annotated[Number, AfterValidator(positive)]
Whole = Annotated[int, BeforeValidator(_whole)]
Count = Annotated[Whole, AfterValidator(positive)]
WallTime = Annotated[float, BeforeValidator(seconds), AfterValidator(positive)]
FilePath = Annotated[Path, BeforeValidator(_path)]
Given = Annotated[Expr, BeforeValidator(expression_in(Names.given_scope))]
Rate = Annotated[Expr, BeforeValidator(expression_in(Names.rate_scope))]
Law = Annotated[Expr, BeforeValidator(expression_in(Names.law_scope))]
Flux = Annotated[Expr, BeforeValidator(expression_in(Names.flux_scope))]
SpeciesName = Annotated[str, AfterValidator(lambda v, info: context(info).names.check_species(v))]
RegionName = Annotated[str, AfterValidator(lambda v, info: context(info).names.check_region(v))]
BoundaryName = Annotated[str, AfterValidator(lambda v, info: context(info).names.check_boundary(v))]
