"""Finds what another unknown's flux carries, as a Darcy flow carries a tracer.

Take F = c q, where q = -K (grad p + c g) is the flux of the field p. With the slope of p held
fixed, F would seem to move c at the speed q - c K g, though div q = 0 holds q itself fixed. And a
jump in K would give F and q different means on a face, even if p were a species. So F is written in
q, which is then taken from the discretisation of p. A uniform c stays uniform, and layers at rest
stay at rest.
"""

import functools
import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import sympy
from sympy import Expr, S, Symbol

from mgsim.expressions import nodes
from mgsim.model.equations import derivative
from mgsim.model.model import Model
from mgsim.model.terms import SLOPES, hiding_slopes, partial


class Carried(NamedTuple):
    """Along one axis. `carriers` gives the row whose flux each symbol stands for."""

    flux: Expr
    carriers: dict[Expr, int]


@functools.lru_cache(maxsize=256)
def carried(model: Model, row: int, axis: int, part: Expr | None = None) -> Carried:
    """A row's flux, or some `part` of its transport, in terms of another's flux. That is done
    where it takes a jump out, or where the other is a field and the result is simpler.
    """
    unknowns, x, carriers = model.case.unknowns, model.axes[axis], {}
    flux = _flux(model, row, axis, part)
    for other in _candidates(model, row, axis, flux):
        slope, q = partial(unknowns[other], x), nodes.label(f"flux {other}")
        old, own = _factored(flux), _factored(_flux(model, other, axis))
        if (solved := _solved(own, slope, q)) is not None:
            new = _factored(old.xreplace({slope: solved}))
        else:
            pairs = ((each, _factored(each * q / own)) for each in sympy.Add.make_args(old))
            new = sympy.Add(*(each if share.has(slope) else share for each, share in pairs))
        before, after = (_jumps(derivative(*pair), x) for pair in ((old, slope), (new, q)))
        is_simpler = other in model.constraints and _size(new) < _size(old)
        if new.has(q) and (after < before or (after == before and is_simpler)):
            flux, carriers[q] = new, other
    return Carried(flux, carriers)


@functools.lru_cache(maxsize=256)
def slope_at_rest(model: Model, row: int, axis: int) -> Expr:
    """That at which a field has no flux, as a hydrostatic pressure. It is 0 unless it is a plain
    function of position and of the other unknowns.
    """
    u, unknowns = model.case.unknowns[row], model.case.unknowns
    slope, flux = partial(u, model.axes[axis]), _flux(model, row, axis)
    if row not in model.constraints or not flux.has(slope):
        return S.Zero
    rest = _factored(_solved(_factored(flux), slope, S.Zero) or S.Zero)
    # A conductivity that has not cancelled may be 0, or tiny beside its neighbours'.
    powers = (power for power in rest.atoms(sympy.Pow, sympy.exp) if not power.exp.is_positive)
    is_plain = not any(power.has(*unknowns, *model.axes) for power in powers)
    return rest if is_plain and not rest.has(u, *SLOPES) else S.Zero


def _flux(model: Model, row: int, axis: int, part: Expr | None = None) -> Expr:
    """Where its unknown exists."""
    flux = model.species[row].flux[axis] if part is None else part
    presence = model.species[row].unknown.presence
    return flux if presence == 1 else flux.xreplace({presence: S.One})


def _candidates(model: Model, row: int, axis: int, flux: Expr) -> Iterator[int]:
    """Those whose slope drives a flux, and whose own on a face depends on how it is averaged.

    So that none carries itself, only a field that carries a species may be driven by others.
    """
    unknowns, x = model.case.unknowns, model.axes[axis]
    slopes = [partial(u, x) for u in unknowns[: len(model.species)]]
    for other, slope in enumerate(slopes):
        own, is_field = _flux(model, other, axis), other in model.constraints
        if other == row or not (own.has(slope) and flux.has(slope)):
            continue
        level = hiding_slopes(own)[0]
        is_driven = own.has(*(each for each in slopes if each != slope))
        if (nodes.jumps_along(own, x) or (is_field and level.has(*unknowns))) and (
            not is_driven or (is_field and row not in model.constraints)
        ):
            yield other


def _solved(expression: Expr, slope: Expr, value: Expr) -> Expr | None:
    """The slope at which a linear expression has a value.

    Each operation is undone in turn, so it cancels wherever the expression has been copied.
    """
    if expression == slope:
        return value
    parts = expression.args if expression.is_Add or expression.is_Mul else ()
    if len(inner := [part for part in parts if part.has(slope)]) == 1:
        rest = expression.func(*(part for part in parts if part is not inner[0]))
        return _solved(inner[0], slope, value - rest if expression.is_Add else value / rest)
    factor = sympy.factor_terms(derivative(expression, slope))
    if factor == 0 or factor.has(slope):
        return None
    return (value - expression.xreplace({slope: S.Zero})) / _factored(factor)


def _factored(expression: Expr) -> Expr:
    """With sums that are multiples of each other written alike, so that they can cancel."""
    if expression.is_Add:
        return sympy.Add(*map(_factored, expression.args))
    if not (expression.is_Mul or expression.is_Pow):
        return expression
    exponents: dict[Expr, Expr] = defaultdict(int)  # SymPy would leave exp(a + b) exp(-a - b)
    for base, exponent in (part.as_base_exp() for part in sympy.Mul.make_args(expression)):
        whole, content = _factored(base), S.One
        if whole.is_Add and exponent.is_Integer:
            content, whole = whole.primitive()
            if whole.could_extract_minus_sign():
                content, whole = -content, -whole
        exponents[content] += exponent
        exponents[whole] += exponent
    return sympy.Mul(*itertools.starmap(sympy.Pow, exponents.items()))


def _jumps(expression: Expr, x: Symbol) -> int:
    return sum(step.has(x) for step in expression.atoms(nodes.Step))


def _size(expression: Expr) -> int:
    """How many symbols and functions it has, repeats included."""
    parts = sympy.preorder_traversal(expression)
    return sum(not (part.is_Number or part.is_Add or part.is_Mul) for part in parts)
