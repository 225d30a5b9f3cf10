"""What a program consists of, and what a compiled one offers."""

import abc
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
from sympy import Expr, Symbol

from mgsim.expressions import nodes
from mgsim.expressions.evaluate import evaluate
from mgsim.expressions.tabulated import Tabulated


class Statement(NamedTuple):
    """One of these, in each cell:

    load      variable = array[cell]
    let       variable = expression
    store     array[cell] = variable
    largest   the next result is the largest of 0 and the variable, over all cells
    """

    kind: Literal["load", "let", "store", "largest"]
    variable: Symbol
    expression: Expr | None = None
    array: int = -1


@dataclass
class Listing:
    """A whole program. Profiles are read like arrays, and follow those in the arguments."""

    dtype: np.dtype
    arrays: int = 0
    scalars: list[Symbol] = field(default_factory=list)
    profiles: dict[Expr, np.ndarray] = field(default_factory=dict)  # of the block's shape
    invariants: dict[Symbol, Expr] = field(default_factory=dict)  # of the scalars, found in double
    statements: list[Statement] = field(default_factory=list)


class Kernel(abc.ABC):
    """A compiled program, bound to the positions of one block of cells.

    It takes contiguous arrays and scalars in the order in which the program added them, and
    returns the program's maxima.
    """

    def __init__(self, listing: Listing) -> None:
        self._profiles = list(listing.profiles.values())
        self._source = listing.statements, listing.invariants  # its tables are read by address

    def __call__(
        self, arrays: Sequence[np.ndarray], scalars: Sequence[float], chunk: slice = slice(None)
    ) -> Any:
        """Run on arrays that hold the part `chunk` of the block's first axis."""
        return self.bind(arrays, chunk)(*scalars)

    @abc.abstractmethod
    def bind(self, arrays: Sequence[np.ndarray], chunk: slice = slice(None)) -> Callable[..., Any]:
        """As a call, but gives a function of the scalars, which is quick to call many times."""

    def over(
        self, arrays: Sequence[np.ndarray], scalars: Sequence[float]
    ) -> Callable[[slice], Any]:
        """For arrays that hold the whole block: a function that runs on a chunk of them."""
        return lambda chunk: self([array[chunk] for array in arrays], scalars, chunk)

    def _spread(self, chunk: slice) -> list[np.ndarray]:
        """A profile keeps the shape of the axes it depends on, and is spread a chunk at a time."""
        # One plane of a broadcast profile may be contiguous, but is read-only, which Numba refuses.
        return [np.require(p[chunk], requirements=["C", "W"]).reshape(-1) for p in self._profiles]


def tabulate(profile: Expr, coordinates: Mapping[Expr, np.ndarray], dtype: np.dtype) -> np.ndarray:
    """In the block's shape. It takes no room along an axis on which it does not depend."""
    shape = np.broadcast_shapes(*(axis.shape for axis in coordinates.values()))
    with np.errstate(over="ignore"):
        values = np.array(evaluate(profile, coordinates), dtype=dtype)
    return values if values.shape == shape else np.broadcast_to(values, shape)


def constant_value(constant: Expr) -> float:
    """SymPy cannot evaluate the project's own functions, as in abs(0)."""
    own = nodes.Step, nodes.Where, nodes.Minimum, nodes.Maximum, nodes.Absolute, nodes.Bracket
    return float(evaluate(constant, {}) if constant.has(*own, Tabulated) else constant)


def as_quotient(product: Expr) -> tuple[bool, list[Expr], list[tuple[Expr, Expr]]]:
    """Whether it has a factor -1; its other factors; and its divisors, as bases and exponents."""
    is_negated, above, below = False, [], []
    for factor in product.args if product.is_Mul else [product]:
        if factor == -1:
            is_negated = True
        elif is_divisor(factor):
            below.append((factor.base, -factor.exp))
        else:
            above.append(factor)
    return is_negated, above, below


def is_divisor(factor: Expr) -> bool:
    return bool(factor.is_Pow and factor.exp.is_Number and factor.exp < 0)
