"""States a case's equations, term by term. This is the only place that does."""

import dataclasses
import math
from collections.abc import Iterable, Iterator

import numpy as np
import sympy
from sympy import Expr, S, Symbol

from mgsim.case.case import Case
from mgsim.case.chemistry import Reaction
from mgsim.case.flow import Flow
from mgsim.expressions import nodes
from mgsim.expressions.evaluate import evaluate
from mgsim.expressions.text import as_text
from mgsim.model import terms
from mgsim.model.equations import Condition, Equation, Location, Unknown
from mgsim.model.frozen import freeze
from mgsim.model.laws import Laws
from mgsim.model.terms import Term

_TINY = nodes.exact(1e-9)  # stands for 0, at which a coefficient may vanish

PRESSURE = nodes.label("pressure")


def state_equations(case: Case, laws: Laws) -> Iterator[Equation]:
    """Those of the species, fields and variables; then of the velocity; and last the pressure's."""
    axes, shares = tuple(map(Symbol, case.grid.axes)), _shares(case)
    for name, species in case.species.items():
        unknown = Unknown(
            name,
            nodes.deviation(name),
            background=species.background,
            presence=case.presence(name),
            partition=case.partition(name),
            location=_location(case, name),
            has_time_derivative=name not in case.field,
        )
        conditions = _conditions(case, laws, name)
        if name in case.field or name in case.variable:
            whole = _like_diffusion(species.rate, unknown, axes, laws)
            yield Equation(unknown, axes, _acting(whole), conditions=conditions)
            continue
        moves = (
            _in_a_closure(case, unknown, axes)
            if case.is_closure
            else _in_space(case, unknown, axes, laws)
        )
        if unknown.location is Location.BOUNDARY:  # all else is in its conditions
            yield Equation(unknown, axes, _acting(moves), conditions=conditions)
            continue
        own, own_terms = laws.split(species.rate + species.source, unknown.presence)
        share, shared_terms = laws.split(shares[name])
        found = _acting([*moves, *own_terms, *shared_terms])
        yield Equation(unknown, axes, found, own + share, conditions)
    if case.flow is not None and case.flow.type != "prescribed":
        for component, axis in zip(case.velocity, axes, strict=True):
            found = _acting(_momentum(laws, case.flow, axis, axes))
            yield Equation(Unknown(component.name, component, "velocity"), axes, found)
    if case.flow_type == "incompressible":
        pressure = Unknown("p", PRESSURE, "pressure", has_time_derivative=False)
        yield Equation(pressure, axes, (terms.divergence(case.velocity),))


def with_capacity(equation: Equation, laws: Laws) -> Equation:
    """With fluxes in place of sources, if all its divergences are over one positive capacity.

    That is a divisor, such as a porosity, or a factor that is constant between its jumps.
    """
    capacities = {
        t.quotient[0] if t.quotient else S.One for t in equation.terms if t.quotient or t.flux
    }
    if len(capacities) != 1 or not equation.unknown.has_time_derivative:
        return equation
    (capacity,) = capacities
    _, multiplier = sympy.fraction(capacity)
    smooth = multiplier.xreplace({step: sympy.Dummy() for step in multiplier.atoms(nodes.Step)})
    if smooth.has(*equation.axes, *laws.case.unknowns):
        return equation
    start = _on_a_sample(_at_the_start(capacity, laws, equation.axes), laws.case)
    if not np.all((start > 0) & np.isfinite(start)):
        return equation
    found = tuple(Term(t.text, t.quotient[1]) if t.quotient else t for t in equation.terms)
    return dataclasses.replace(equation, terms=found, capacity=capacity)


def _location(case: Case, name: str) -> Location:
    if name in case.variable:
        return Location.GLOBAL
    return Location.BOUNDARY if name in case.surface_species else Location.CELLS


def _in_space(case: Case, c: Unknown, axes: tuple[Symbol, ...], laws: Laws) -> Iterator[Term]:
    """dc/dt = div(D grad c) - div(c u) + R"""
    default = case.species[c.name].diffusivity or (S.Zero,) * len(axes)
    by_region = {
        name: (S.Zero,) * len(axes) if r.excludes(c.name) else r.diffusivity.get(c.name, default)
        for name, r in case.region.items()
    }
    diffusivity = [
        case.by_region({name: given[a] for name, given in by_region.items()}, default[a])
        for a in range(len(axes))
    ]
    yield terms.diffusion(c.name, c.symbol, diffusivity, axes, laws.held)
    if c.location is Location.CELLS:
        yield terms.advection(c.name, c.background + c.symbol, case.velocity)


def _like_diffusion(whole: Expr, u: Unknown, axes: tuple[Symbol, ...], laws: Laws) -> list[Term]:
    """A field's equation may have either sign. This gives it that in which the field diffuses, so
    that its flux runs down its gradient at the start. One of first order is carried away from its
    value.
    """
    found, case = laws.terms(whole, u.presence), laws.case
    if u.has_time_derivative:
        return found
    frozen = freeze(Equation(u, axes, tuple(found)), case.unknowns)
    lead = sympy.Add(*(along.diffusivity + along.curvature for along in frozen))
    sides = (side for b in case.boundary.values() if u.name in b.value for side in b.side)
    for side in sides if lead == 0 else ():
        along = frozen[axes.index(Symbol(side.axis))]
        lead += (along.velocity + along.drift) * (1 if side.position < np.inf else -1)
    is_backward = np.nansum(_on_a_sample(_at_the_start(lead, laws, axes), case)) < 0
    return laws.terms(-whole, u.presence) if is_backward else found


def _on_a_sample(expression: Expr, case: Case) -> np.ndarray:
    """Of the cells. Any symbol but a position is nearly 0."""
    lines = (axis.centres[:: 1 + axis.size // 16] for axis in case.grid.axes.values())
    values = dict.fromkeys(expression.free_symbols, float(_TINY))
    values |= dict(zip(map(Symbol, case.grid.axes), np.ix_(*lines), strict=True))
    return evaluate(expression, values)


def _at_the_start(expression: Expr, laws: Laws, axes: tuple[Symbol, ...]) -> Expr:
    """Roughly, as a function of position. What is averaged stands for its own mean."""
    case, found = laws.case, {}
    starts = {nodes.deviation(name): _start(case, name) for name in case.species}
    for leaf in expression.atoms(nodes.Partial, nodes.Diff):
        along = (Symbol(nodes.unlabel(label)) for label in leaf.args[1:])
        found[leaf] = sympy.diff(starts.get(leaf.args[0], S.Zero), *along) + _TINY
    volume = math.prod(case.grid.cell_measures(name).sum() for name in case.grid.axes)
    for symbol in expression.free_symbols & laws.reductions.keys():
        reduction = laws.reductions[symbol]
        if not isinstance(reduction, nodes.Outflow | nodes.Area):
            inner = _at_the_start(reduction.args[0], laws, axes)
            place = dict(zip(axes, reduction.args[1:], strict=False))
            scale = nodes.exact(volume) if isinstance(reduction, nodes.Total) else 1
            found[symbol] = scale * (
                inner.xreplace(place) if reduction.func is nodes.Probe else inner
            )
    return expression.xreplace(found | {u: start + _TINY for u, start in starts.items()})


def _start(case: Case, name: str) -> Expr:
    """An initial deviation. One from a file counts as 0."""
    species = case.species[name]
    given = species.initial if isinstance(species.initial, Expr) else species.background
    own = {n: region.initial[name] for n, region in case.region.items() if name in region.initial}
    start = nodes.Bracket(case.by_region(own, given) - species.background)
    return start.xreplace(dict.fromkeys(start.atoms(nodes.Noise), S.Zero))


def _in_a_closure(case: Case, q: Unknown, axes: tuple[Symbol, ...]) -> Iterator[Term]:
    """dQ/dt = N d2Q/d(eta)2 + div(D grad Q) - u . grad Q + R, with grad in space alone.

    Where the density P of the mixture fraction varies, the second term is div(P D grad Q) / P.
    """
    assert case.cmc is not None
    is_space = [x.name not in ("member", "eta") for x in axes]
    diffusivity = [case.cmc.turbulent_diffusivity * int(counts) for counts in is_space]
    yield terms.mixing(q.name, q.symbol)
    diffusion = terms.diffusion(q.name, q.symbol, diffusivity, axes)
    yield terms.weighted(diffusion) if case.density_varies else diffusion
    yield terms.convective_derivative(q.name, q.symbol, case.cmc.velocity, axes)
    if case.chemistry:
        yield terms.PRODUCTION


def _momentum(laws: Laws, flow: Flow, axis: Symbol, axes: tuple[Symbol, ...]) -> Iterator[Term]:
    """One component of

        du/dt = -div(u u) - grad p + nu laplacian(u) + f                         incompressible
        du/dt = -(u . grad) u - c_s^2 grad(ln rho) + div(2 nu rho S) / rho + f     compressible

    The last stress is nu laplacian(u) + (nu / 3) grad(div u) + 2 nu S . grad(ln rho).
    """
    case, number, velocity = laws.case, axes.index(axis), laws.case.velocity
    u = velocity[number]
    yield terms.diffusion(u.name, u, [flow.viscosity] * len(axes), axes)
    if flow.type == "incompressible":
        yield terms.advection(u.name, u, velocity)
        yield terms.pressure_gradient(PRESSURE, axis, axes)
    else:
        density = case.fields["density"]
        log_gradient = [nodes.differentiate(density, x, case.unknowns) / density for x in axes]
        yield terms.convective_derivative(u.name, u, velocity, axes)
        yield terms.isothermal_pressure(flow.sound_speed, log_gradient[number], axis)
        yield terms.dilatation(flow.viscosity, velocity, axis, axes)
        yield terms.density_stress(flow.viscosity, velocity, log_gradient, axis, axes)
    if flow.force:
        yield Term(
            as_text(flow.force[number]), source=case.centred(laws.with_symbols(flow.force[number]))
        )


def _acting(found: Iterable[Term]) -> tuple[Term, ...]:
    return tuple(term for term in found if any(part != 0 for part in (*term.flux, term.source)))


def _shares(case: Case) -> dict[str, Expr]:
    """What each species gains from the [reaction] tables, in the cells."""
    parts: dict[str, list[Expr]] = {name: [] for name in case.species}
    for reaction in case.reactions_on(None).values():
        speed = _speed(case, reaction)
        for name in reaction.involved:
            parts[name].append(reaction.net_gain(name) * speed)
    return {name: sympy.Add(*found) for name, found in parts.items()}


def _speed(case: Case, reaction: Reaction) -> Expr:
    """Zero outside its regions, and wherever one of its species is absent."""
    involved = reaction.involved
    active = {
        name: int(name in (reaction.regions or case.region) and not any(map(r.excludes, involved)))
        for name, r in case.region.items()
    }
    return nodes.Where(case.by_region(active, int(reaction.regions is None)), reaction.speed, 0)


def _conditions(case: Case, laws: Laws, name: str) -> dict[str, Condition]:
    """In the input's order. Where two boundaries cover one face, the later one holds."""
    found = {}
    for key, b in case.boundary.items():
        gains = _gains_on(case, key, name)
        if b.state is not None:
            found[key] = Condition(value=nodes.label("inflow"))
        elif name in b.mentioned or gains:
            given = (
                b.value.get(name),
                sympy.Add(b.flux.get(name, 0), *gains) if gains else b.flux.get(name),
                S.Zero if name in b.open else b.gradient.get(name),
            )
            value, flux, gradient = (e if e is None else laws.with_symbols(e) for e in given)
            is_wall = name in b.wall or gradient is not None
            found[key] = Condition(value, flux, is_wall, gradient, is_open=name in b.open)
    return found


def _gains_on(case: Case, boundary: str, name: str) -> list[Expr]:
    """For unit area. A fixed value stands for a reservoir, which no reaction changes."""
    if name in case.boundary[boundary].value:
        return []
    species, reactions = case.species[name], case.reactions_on(boundary).values()
    gains = [r.net_gain(name) * r.speed for r in reactions if r.net_gain(name) != 0]
    return gains + [species.rate + species.source] * (species.boundary == boundary)
