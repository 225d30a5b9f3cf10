"""The problems of reactions and species on boundaries, that show only between tables."""

from collections.abc import Iterator

import numpy as np
import sympy

from mgsim.case.case import Case
from mgsim.case.chemistry import Reaction
from mgsim.case.names import Problem
from mgsim.expressions import nodes


def surface_conflicts(case: Case) -> Iterator[Problem]:
    for name, boundary in case.boundary.items():
        if boundary.region and not case.region[boundary.region].solid:
            remedy = f"Give region.{boundary.region} solid = true"
            yield f"boundary.{name}.region", f"only a solid region has a surface. {remedy}"
        yield from _equilibria(case, name)
    for name in case.surface_species:
        yield from _surface_species(case, name)
    for name, reaction in case.reaction.items():
        if (site := case.site(reaction)) is not None:
            yield from ((f"reaction.{name}", text) for text in _reaction(case, reaction, site))
        elif reaction.equilibrium_constant is not None:
            remedy = "Give it one, or else a large rate_constant = [forward, backward]"
            yield f"reaction.{name}.equilibrium_constant", f"needs a boundary. {remedy}"
    if case.surface_species:
        yield from _readings(case)
        if case.solver.precision == "single":
            cause = "the rate of a species on a boundary is a small difference of large ones"
            yield "solver.precision", f"{cause}, which single precision would lose. Remove it"
    if case.cmc is not None and (
        case.surface_species or len(case.reactions_on(None)) < len(case.reaction)
    ):
        yield "cmc", "a closure has no reactions or species on a boundary. Remove one of them"


def _surface_species(case: Case, name: str) -> Iterator[Problem]:
    species, site = case.species[name], case.surface_species[name]
    for key in sorted(species.model_fields_set & {"noise", "background"}):
        yield f"species.{name}.{key}", "is not available on a boundary. Remove it"
    if _has_derivative(species.rate + species.source):
        yield f"species.{name}", "on a boundary its rate can hold no derivative. Use diffusivity"
    if any(species.diffusivity or ()) and len(case.boundary[site].side) != 1:
        yield f"species.{name}.diffusivity", f"needs {site} to be one flat side. Remove it"
    for key, region in case.region.items():
        if name in region.partition:
            yield f"region.{key}.partition.{name}", f"{name} lives on a boundary. Remove it"
    for key, boundary in case.boundary.items():
        if name in boundary.mentioned and not (key == site and name in boundary.flux):
            remedy = "Give it a rate, or a reaction"
            yield f"boundary.{key}", f"{name} lives on {site}, so it takes no condition. {remedy}"


def _reaction(case: Case, reaction: Reaction, site: str) -> Iterator[str]:
    boundary = case.boundary[site]
    if reaction.regions:
        yield f"runs on {site}, so it has no regions. Give that boundary a where"
    if _has_derivative(reaction.speed):
        yield "on a boundary a derivative belongs inside at(), mean() or integral()"
    changed = [name for name in reaction.involved if reaction.net_gain(name) != 0]
    for name in changed:
        if (home := case.surface_species.get(name, site)) != site:
            yield f"runs on {site}, but {name} lives on {home}. Use one boundary"
        elif name in boundary.open:
            yield f"changes {name}, to which {site} is open. Remove one of them"
        elif name in boundary.gradient:
            yield f"changes {name}, to which {site} gives a gradient. Remove one of them"
        elif not (name in case.surface_species or name in boundary.value or _moves(case, name)):
            yield (
                f"changes {name}, which cannot reach {site} or leave it. Give {name} a "
                f'diffusivity, or boundary = "{site}" if it is bound there'
            )
    is_inside = any(np.isfinite(side.position) for side in boundary.side)
    if is_inside and len({name in boundary.wall for name in changed}) > 1:
        yield f"{site} is a wall to some of its species only. Make it one to all, or to none"


def _equilibria(case: Case, site: str) -> Iterator[Problem]:
    """Transport is what limits an instantaneous reaction, so each must need some of its own."""
    carried = [
        name not in case.surface_species and name not in case.boundary[site].value
        for name in case.species
    ]
    rows = []
    for name, reaction in case.reactions_on(site).items():
        if reaction.equilibrium_constant is not None:
            gains = map(reaction.net_gain, case.species)
            rows.append([float(gain) if gain.is_number else np.pi for gain in gains])
            if np.linalg.matrix_rank(np.array(rows) * carried) < np.linalg.matrix_rank(rows):
                yield (
                    f"reaction.{name}.equilibrium_constant",
                    "nothing would limit its rate, since it needs no species that must diffuse to "
                    f"{site}. Give a large rate_constant = [forward, backward] instead",
                )
                return


def _readings(case: Case) -> Iterator[Problem]:
    """A surface species has a value only on its own boundary."""
    sites = {f"species.{name}": site for name, site in case.surface_species.items()}
    sites |= {f"{key}.diffusivity": site for key, site in sites.items()}
    sites |= {f"reaction.{name}": case.site(r) or "" for name, r in case.reaction.items()}
    sites |= {f"boundary.{n}.{key}": n for n, b in case.boundary.items() for key in b.given}
    noises = {f"species.{name}.noise": amplitude for name, amplitude in case.noises.items()}
    for key, law in (case.laws | noises).items():
        for name in case.surface_species_in(law):
            if (home := case.surface_species[name]) != sites.get(key):
                remedy = f"Use a reaction on {home}, or mean({name})"
                yield key, f"holds {name}, which has a value only on {home}. {remedy}"
    for key, whole in (case.laws | case.measures).items():
        for node in sorted(whole.atoms(nodes.Reduction), key=sympy.default_sort_key):
            if names := case.surface_species_in(inner := node.args[0]):
                yield from ((key, text) for text in _reduction(case, node, inner, names))


def _reduction(case: Case, node: sympy.Expr, inner: sympy.Expr, names: list[str]) -> Iterator[str]:
    bulk = {
        sympy.Symbol(n)
        for n in case.species.keys() - case.surface_species.keys() - case.variable.keys()
    }
    terms = sympy.Add.make_args(sympy.expand_mul(nodes.outside_reductions(inner)))
    if len({case.surface_species[name] for name in names}) > 1:
        yield f"{' and '.join(names)} live on different boundaries. Take them one at a time"
    elif _has_derivative(inner):
        yield f"takes a derivative on the boundary of {names[0]}, which is not available"
    elif isinstance(node, nodes.Total) and any(
        term.free_symbols & bulk and not case.surface_species_in(term) for term in terms
    ):
        yield f"adds {names[0]}, an amount for unit area, to one for unit volume. Integrate each"


def _moves(case: Case, name: str) -> bool:
    species = case.species[name]
    given = [species.diffusivity, *(r.diffusivity.get(name) for r in case.region.values())]
    has_law = _has_derivative(species.rate + species.source)
    return has_law or bool(case.flow) or any(any(each or ()) for each in given)


def _has_derivative(expression: sympy.Expr) -> bool:
    return bool(nodes.outside_reductions(expression).has(nodes.Operator))
