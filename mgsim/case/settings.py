"""The tables that say how to run: `[time]`, `[solver]`, `[output]` and `[checkpoint]`."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    ValidationInfo,
    model_validator,
)
from sympy import Expr

from mgsim.case import values
from mgsim.case.names import Names
from mgsim.case.values import AsList, Count, FilePath, Positive, Table, WallTime
from mgsim.expressions import nodes

DEFAULT_TOLERANCE = 1e-4


def _one_number(series: Expr, info: ValidationInfo) -> Expr:
    found = series.free_symbols & nodes.outside_reductions(series).free_symbols
    free = values.context(info).names.symbolic.values()
    loose = sorted(map(str, found - {nodes.TIME, nodes.VARIANCE, nodes.SCALE, *free}))
    if loose:
        raise ValueError(
            f"'{loose[0]}' varies in space, but a series is one number at each time. "
            "Put it inside mean(), integral(), min(), max() or at()"
        )
    return series


Series = Annotated[
    Expr, BeforeValidator(values.expression_in(Names.series_scope)), AfterValidator(_one_number)
]


def _passing_test(test: Expr) -> Expr:
    if not nodes.comparisons(test) and not isinstance(test, nodes.Test):
        raise ValueError('must compare a function of the solution or of t, as in "max(T) > 1500"')
    if nodes.exact_tests(nodes.outside_reductions(test)):
        raise ValueError("steps pass over an exact value. Test with < or >")
    if not isinstance(test, nodes.Test):
        raise ValueError("must be a test. Join comparisons with 'and', 'or' and 'not'")
    return test


class Time(Table):
    end: Annotated[values.Number, AfterValidator(values.not_negative)]
    step: Positive | None = None
    tolerance: Annotated[Positive, Field(lt=1)] = DEFAULT_TOLERANCE
    max_step: Positive | None = None
    steady: Positive | None = None
    stop: Annotated[Series, AfterValidator(_passing_test)] | None = None

    @model_validator(mode="after")
    def _check_stepping(self) -> Self:
        for key in ("tolerance", "max_step"):
            if self.step is not None and key in self.model_fields_set:
                raise ValueError(f"step fixes the steps and {key} is for adaptive ones. Keep one")
        return self


def _kept_fraction(value: Any, info: ValidationInfo) -> float | None:
    if isinstance(value, bool):
        return 2 / 3 if value else None
    fraction = values.number(value, info)
    if not 0 < fraction < 1:
        raise ValueError("give true, false, or the fraction of each axis's modes to keep")
    return fraction


class Solver(Table):
    method: str | None = None  # the registry of methods checks it
    splitting: Literal["strang", "lie"] = "strang"
    reaction: Literal["rk4", "taylor", "implicit"] = "rk4"
    taylor_order: Annotated[Count, Field(le=8)] = 4
    dealias: Annotated[float | None, PlainValidator(_kept_fraction)] = None
    linear: Literal["direct", "iterative"] | None = None
    fft: Literal["tuned", "fftw"] = "tuned"
    precision: Literal["double", "single"] = "double"
    process_grid: Annotated[tuple[Count, ...], AsList] | None = None


class Output(Table):
    directory: FilePath | None = None
    every: Positive | None = None
    fields: Annotated[tuple[str, ...], AsList] | None = None
    spectra: Annotated[tuple[str, ...], AsList] = ()
    series_every: Positive | None = None
    series: dict[str, Series] = Field(default_factory=dict)


class Checkpoint(Table):
    every: WallTime = 1800.0
    every_steps: Count | None = None
    keep: Count = 2
