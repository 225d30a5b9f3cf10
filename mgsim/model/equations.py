"""The parts of a model. Each unknown u has one equation,

    m du/dt = -div F + S + R,

where m is 1, or 0 for an unknown with no time derivative. F and S are the sums over its terms. The
reaction R has no derivatives.
"""

import enum
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Literal, NamedTuple

import sympy
from sympy import Expr, S, Symbol

from mgsim.expressions import nodes
from mgsim.model.terms import Term, partial


class Location(enum.Enum):
    CELLS = enum.auto()
    BOUNDARY = enum.auto()  # on the faces of one. The flux of its condition there is its rate
    GLOBAL = enum.auto()  # one number for the whole domain


@dataclass(frozen=True)
class Unknown:
    name: str
    symbol: Symbol  # what a stepper holds: the value less the background
    kind: Literal["species", "velocity", "pressure"] = "species"
    background: Expr = S.Zero
    presence: Expr = S.One  # of position: 1 where it exists, and 0 elsewhere
    partition: Expr = S.One  # of position: the value over it is continuous
    location: Location = Location.CELLS
    has_time_derivative: bool = True


class Condition(NamedTuple):
    """What one boundary does to one unknown. A flux or a gradient is into the cells beside it.

    An open end has the gradient 0.
    """

    value: Expr | None = None
    flux: Expr | None = None
    is_wall: bool = False  # whether it parts the cells on its two sides
    gradient: Expr | None = None
    is_open: bool = False

    @property
    def expressions(self) -> list[Expr]:
        return [part for part in (self.value, self.flux, self.gradient) if part is not None]


class Coefficients(NamedTuple):
    """Along one axis, the parts of F and S that are linear in the equation's own unknown:

        F = -diffusivity du/dx + velocity (background + u)
        S = -drift du/dx + curvature d2u/dx2

    They depend on position and time, and on no unknown.
    """

    diffusivity: Expr
    velocity: Expr
    drift: Expr
    curvature: Expr


@dataclass(frozen=True)
class Equation:
    """The reaction and the conditions are in the input's names. `Case.centred` converts them."""

    unknown: Unknown
    axes: tuple[Symbol, ...]
    terms: tuple[Term, ...]
    reaction: Expr = S.Zero
    conditions: Mapping[str, Condition] = field(default_factory=dict)  # by boundary
    capacity: Expr = S.One  # by which div(F) is divided

    @cached_property
    def flux(self) -> tuple[Expr, ...]:
        """F, by axis."""
        parts = [term.flux for term in self.terms if term.flux]
        return tuple(sympy.Add(*(part[a] for part in parts)) for a in range(len(self.axes)))

    @cached_property
    def source(self) -> Expr:
        """S."""
        return sympy.Add(*(term.source for term in self.terms))

    @cached_property
    def order(self) -> int:
        """Of its highest derivative in space."""
        fluxes = (1 + nodes.derivative_order(part) for part in self.flux if part != 0)
        return max([*fluxes, nodes.derivative_order(self.source)])

    def passes(self, condition: Condition) -> bool:
        """Whether its own flux leaves where a gradient is given. For a species above second order,
        a gradient is instead a wall's second condition, such as a contact angle.
        """
        is_second = self.order > 2 and self.unknown.has_time_derivative
        return condition.is_open or (condition.gradient is not None and not is_second)

    def split(self, unknowns: set[Expr]) -> tuple[list[Coefficients], list[Term]]:
        """The coefficients for each axis, and the terms that are not wholly of that form."""
        u, totals, others = self.unknown.symbol, [[S.Zero] * 4 for _ in self.axes], []
        for term in self.terms:
            is_linear, source = True, term.source
            for total, x, flux in zip(totals, self.axes, _padded(term, self.axes), strict=True):
                first, second = partial(u, x), partial(u, x, x)
                found = [-derivative(flux, first), derivative(flux, u)]
                found += [-derivative(term.source, first), derivative(term.source, second)]
                found = [S.Zero if c.has(nodes.Operator, *unknowns) else c for c in found]
                total[:] = (a + b for a, b in zip(total, found, strict=True))
                rest = flux + found[0] * first - found[1] * (self.unknown.background + u)
                is_linear &= _is_zero(rest)
                source += found[2] * first - found[3] * second
            others += [] if is_linear and _is_zero(source) else [term]
        return [Coefficients(*total) for total in totals], others


def derivative(expression: Expr, leaf: Expr) -> Expr:
    """With respect to an unknown or to one of its derivatives, holding all the others fixed."""
    if not expression.has(leaf):
        return S.Zero
    dummies = {
        part: _stand_in(part) for part in {leaf, *expression.atoms(nodes.Partial, nodes.Operator)}
    }
    found = nodes.slope_of(expression.xreplace(dummies), dummies[leaf])
    return found.xreplace({dummy: part for part, dummy in dummies.items()})


@lru_cache(maxsize=1024)
def _stand_in(leaf: Expr) -> Expr:
    """Always the same symbol, so that no derivative is worked out twice."""
    return leaf if leaf.is_Symbol else sympy.Dummy()


def _padded(term: Term, axes: tuple[Symbol, ...]) -> list[Expr]:
    return list(term.flux) or [S.Zero] * len(axes)


def _is_zero(expression: Expr) -> bool:
    return bool(expression == 0 or sympy.expand_mul(expression) == 0)
