"""Finds what another unknown's flux carries, as a Darcy flow carries a tracer.

Take F = c q, where q = -K (grad p + c g) is the flux of the field p. With the slope of p held
fixed, F would seem to move c at the speed q - c K g, though div q = 0 holds q itself fixed. And a
jump in K would give F and q different means on a face, even if p were a species. So F is written in
q, which is then taken from the discretisation of p. A uniform c stays uniform, and layers at rest
stay at rest.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import sympy
from sympy import Expr, S, Symbol

from mgsim.expressions import nodes
from mgsim.model.equations import derivative
from mgsim.model.frozen import by_chain_rule
from mgsim.model.model import Model
from mgsim.model.terms import partial


class Carried(NamedTuple):
    """Along one axis. `carriers` gives the row whose flux each symbol stands for."""

    flux: Expr
    carriers: dict[Expr, int]


@functools.lru_cache(maxsize=256)
def carried(model: Model, row: int, axis: int) -> Carried:
    """A row's flux, in another's where that takes a jump out of it, or is a field's and simpler."""
    unknowns, x, carriers = model.case.unknowns, model.axes[axis], {}
    flux = _flux(model, row, axis)
    for other in _candidates(model, row, axis):
        slope, q = partial(unknowns[other], x), nodes.label(f"flux {other}")
        old, own = _factored(flux), _factored(_flux(model, other, axis))
        if (solved := _solved(own, slope, q)) is not None:
            new = _factored(old.xreplace({slope: solved}))
        else:
            pairs = ((part, _factored(part * q / own)) for part in sympy.Add.make_args(old))
            new = sympy.Add(*(part if share.has(slope) else share for part, share in pairs))
        before, after = (_jumps(derivative(*pair), x) for pair in ((old, slope), (new, q)))
        is_simpler = other in model.constraints and _size(new) < _size(old)
        if new.has(q) and (after < before or (after == before and is_simpler)):
            flux, carriers[q] = new, other
    return Carried(flux, carriers)


def carried_drift(model: Model, row: int, axis: int) -> Expr:
    """As `frozen` has it, but with each field's flux held fixed in place of that field's slope.

    That matters in a source such as -div(c q) / porosity. Along the axis, dq/dx = 0 then gives the
    field's curvature in terms of the row's slope.
    """
    unknowns, x = model.case.unknowns, model.axes[axis]
    drift, source = model.frozen[row][axis].drift, model.species[row].source
    for field in (field for field in model.constraints if drift != 0 and field != row):
        own, p = _flux(model, field, axis), unknowns[field]
        if (lead := derivative(own, partial(p, x))) != 0:
            weight = derivative(by_chain_rule(source, unknowns), partial(p, x, x))
            drift += _factored(weight / lead) * derivative(own, unknowns[row])
    return drift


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
    return rest if is_plain and not rest.has(u, nodes.Partial, nodes.Diff) else S.Zero


def _flux(model: Model, row: int, axis: int) -> Expr:
    """Where its unknown exists."""
    flux, presence = model.species[row].flux[axis], model.species[row].unknown.presence
    return flux if presence == 1 else flux.xreplace({presence: S.One})


def _candidates(model: Model, row: int, axis: int) -> Iterator[int]:
    """Those whose slope drives the row, and whose flux on a face depends on how it is averaged.

    So that none carries itself, only a field that carries a species may be driven by others.
    """
    unknowns, x = model.case.unknowns, model.axes[axis]
    slopes = [partial(u, x) for u in unknowns[: len(model.species)]]
    for other, slope in enumerate(slopes):
        own, is_field = _flux(model, other, axis), other in model.constraints
        if other == row or not (own.has(slope) and model.species[row].flux[axis].has(slope)):
            continue
        level = own.xreplace({each: sympy.Dummy() for each in own.atoms(nodes.Partial)})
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
    factors = []
    for base, exponent in (part.as_base_exp() for part in sympy.Mul.make_args(expression)):
        whole, content = _factored(base), S.One
        if whole.is_Add and exponent.is_Integer:
            content, whole = whole.primitive()
            if whole.could_extract_minus_sign():
                content, whole = -content, -whole
        factors += [content**exponent, whole**exponent]
    return sympy.Mul(*factors)


def _jumps(expression: Expr, x: Symbol) -> int:
    return sum(step.has(x) for step in expression.atoms(nodes.Step))


def _size(expression: Expr) -> int:
    """How many symbols and functions it has, repeats included."""
    parts = sympy.preorder_traversal(expression)
    return sum(not (part.is_Number or part.is_Add or part.is_Mul) for part in parts)
