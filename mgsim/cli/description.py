"""A case in words and formulas, with the numbers filled in."""

import dataclasses
import re
from collections.abc import Iterator, Mapping

import numpy as np
from sympy import Expr, S, Symbol

from mgsim.case.case import Case
from mgsim.case.chemistry import ArrayFile, Reaction
from mgsim.case.closure import Closure
from mgsim.case.flame import Chemistry
from mgsim.case.geometry import Side
from mgsim.case.names import Names
from mgsim.expressions.text import as_text
from mgsim.model.equations import Equation
from mgsim.model.model import model_of


def describe(case: Case) -> dict[str, list[str]]:
    """Lines of text, by heading."""
    parameters = Names(case.document).parameters
    sections = {
        "Parameters": [_listed({name: parameters[name] for name in case.parameters})],
        "Grid": list(_grid(case)),
        "Equations": list(_equations(case)),
        "Closure": list(_closure(case.cmc)) if case.cmc else [],
        "Chemistry": list(_chemistry(case.chemistry, parameters)) if case.chemistry else [],
        "Regions": list(_regions(case)),
        "Boundaries": list(_boundaries(case)),
        "Initial values": list(_initial_values(case)),
    }
    return {heading: lines for heading, lines in sections.items() if any(lines)}


def _listed(values: Mapping[str, Expr | float]) -> str:
    return ", ".join(f"{name} = {as_text(value)}" for name, value in values.items())


def _vector(components: tuple[Expr | ArrayFile, ...]) -> str:
    return f"({', '.join(map(_value, components))})"


def _value(value: Expr | ArrayFile) -> str:
    return f"from {value.file}" if isinstance(value, ArrayFile) else as_text(value)


def _grid(case: Case) -> Iterator[str]:
    if case.grid.coordinates != "cartesian":
        yield f"{case.grid.coordinates} coordinates"
    for name, axis in case.grid.axes.items():
        widths = np.diff(axis.centres if name == "eta" else axis.faces)
        width = " to ".join(dict.fromkeys(f"{w:.4g}" for w in (widths.min(), widths.max())))
        span = f"{axis.edges[0]:g} to {axis.edges[-1]:g}{', periodic' * axis.periodic}"
        yield f"{name}: {span}, {sum(axis.cells)} cells of width {width}"


def _diffusivity(values: tuple[Expr, ...]) -> str:
    texts = list(map(as_text, values))
    return texts[0] if len(set(texts)) == 1 else f"diag({', '.join(texts)})"


def _equations(case: Case) -> Iterator[str]:
    """Where regions differ, each has its own equations."""
    model = model_of(case)
    if case.chemistry:
        first = model.species[0]
        text = re.sub(rf"(?<=[d2 ]){first.unknown.name}(?=[/) ])", "Y", _equation(first))
        yield f"{text}, for each species' mass fraction Y"
        return
    for name in [*case.region, None] if case.region else ():
        regions = {name: case.region[name].model_copy(update={"where": S.One})} if name else {}
        present = (e for e in model_of(case.changed(region=regions)).species if e.unknown.presence)
        present = (e for e in present if e.unknown.name not in case.surface_species)
        yield from (f"{f'in {name}' if name else 'elsewhere'}: {_equation(e)}" for e in present)
    others = model.equations[len(model.species) if case.region else 0 :]
    yield from (_equation(e) for e in others if e.unknown.name not in case.surface_species)
    yield from (_on_a_boundary(case, model.species[row]) for row in model.surface_species)
    for name, amplitude in case.noises.items():
        yield f"d{name} also gains ({as_text(amplitude)}) dW: white noise, in Ito's sense"
    if case.flow_type == "prescribed":
        yield f"u = {_vector(tuple(case.velocity))}"
    if case.flow_type == "compressible":
        yield f"rho = {as_text(case.fields['density'])}, and S is the traceless strain rate"
    if case.flow and case.flow.forcing:
        yield f"stirred with {_listed(dict(case.flow.forcing))}"


def _equation(equation: Equation) -> str:
    terms = [term.text for term in equation.terms]
    terms += [as_text(equation.reaction)] * (equation.reaction != 0)
    left = f"d{equation.unknown.name}/dt" if equation.unknown.has_time_derivative else "0"
    return f"{left} = {' + '.join(terms) or 0}".replace("+ -", "- ")


def _on_a_boundary(case: Case, equation: Equation) -> str:
    """With the name of each reaction for its speed."""
    species, name = case.species[equation.unknown.name], equation.unknown.name
    site = case.surface_species[name]
    gains = [r.net_gain(name) * Symbol(f"[{key}]") for key, r in case.reactions_on(site).items()]
    whole = sum(gains, species.rate + species.source + case.boundary[site].flux.get(name, 0))
    return f"on {site}: {_equation(dataclasses.replace(equation, reaction=whole))}"


def _reaction(name: str, reaction: Reaction) -> str:
    reactants, products = (
        " + ".join(as_text(count * Symbol(species)) for species, count in side.items())
        for side in reaction.equation[:2]
    )
    equation = f"{reactants} {'<' * reaction.equation.is_reversible}-> {products}".strip()
    if reaction.equilibrium_constant is not None:
        return f"[{name}] {equation}, at equilibrium: K = {as_text(reaction.equilibrium_constant)}"
    return f"[{name}] {equation}, at the speed {as_text(reaction.speed)}"


def _closure(closure: Closure) -> Iterator[str]:
    given = closure.dissipation
    settings = {key: getattr(given, key) for key in sorted(given.model_fields_set - {"model"})}
    texts = (f"{k} = {as_text(v) if isinstance(v, Expr) else v}" for k, v in settings.items())
    if given.model == "expression" and len(settings) == 1:
        yield f"N = {as_text(given.expression)}"
    else:
        yield ", ".join([f"N from the {given.model} model", *texts])
    if closure.velocity:
        yield f"u = {_vector(closure.velocity)}"
    if closure.density:
        yield f"a beta density with {_listed(dict(closure.density))}"
    if closure.mixture_fraction is not None:
        yield f"beside the simulation, on the mixture fraction {as_text(closure.mixture_fraction)}"
    if closure.continuation:
        yield "steady states, as N is scaled from {:g} to {:g}".format(*closure.continuation)


def _chemistry(chemistry: Chemistry, parameters: Mapping[str, Expr]) -> Iterator[str]:
    mechanism, gas = chemistry.mechanism, chemistry.mechanism.gas
    counts = f"{gas.n_species} species and {gas.n_reactions} reactions"
    yield f"{mechanism.path.name}, phase {gas.name}: {counts}, at {chemistry.pressure:g} Pa"
    for eta, stream in enumerate(chemistry.streams):
        pairs = zip(mechanism.names, stream.mass_fractions, strict=True)
        masses = ", ".join(f"{name} {share:.6g}" for name, share in pairs if share)
        yield f"at eta = {eta}: {stream.temperature:g} K, and by mass {masses}"
    if "eta_st" in parameters:
        yield f"eta_st = {float(parameters['eta_st']):.6g}"
    pairs = zip(gas.species_names, mechanism.names, strict=True)
    if respelt := [f"{own} as {name}" for own, name in pairs if own != name]:
        more = f", and {len(respelt) - 8} more" if len(respelt) > 8 else ""
        yield f"write {', '.join(respelt[:8])}{more}"


def _state(share: Expr | ArrayFile) -> str:
    named = {S.Zero: "mixed", S.One: "at equilibrium"}
    if isinstance(share, ArrayFile):
        return _value(share)
    return named.get(share, f"burnt by the share {as_text(share)}")


def _regions(case: Case) -> Iterator[str]:
    def diffusivities(given: Mapping[str, tuple[Expr, ...] | None]) -> list[str]:
        return [f"D of {name} = {_diffusivity(row or (S.Zero,))}" for name, row in given.items()]

    for name, region in case.region.items():
        facts = [*diffusivities(region.diffusivity), *(f"no {s}" for s in region.absent)]
        facts += [f"partition of {s} = {as_text(k)}" for s, k in region.partition.items()]
        facts += ["solid"] * region.solid
        yield f"{name}, where {as_text(region.where)}: {', '.join(facts) or 'as elsewhere'}"
    if case.region:
        others = case.field | case.variable
        own = {name: s.diffusivity for name, s in case.species.items() if name not in others}
        yield f"otherwise: {', '.join(diffusivities(own))}"


def _side(side: Side) -> str:
    if np.isinf(side.position):
        return f"{side.axis}_{'max' if side.position > 0 else 'min'}"
    return f"{side.axis} = {side.position:g}"


def _boundaries(case: Case) -> Iterator[str]:
    for name, boundary in case.boundary.items():
        place = " and ".join(map(_side, boundary.side)) or f"the surface of {boundary.region}"
        place += "" if boundary.where == 1 else f" where {as_text(boundary.where)}"
        inflows = {f"inflow of {species}": flux for species, flux in boundary.flux.items()}
        inflows |= {f"inward gradient of {field}": g for field, g in boundary.gradient.items()}
        facts = [_listed(boundary.value | inflows), *(f"a wall to {s}" for s in boundary.wall)]
        facts += [] if boundary.state is None else [f"the gas is {_state(boundary.state)}"]
        facts += [f"open to {species}" for species in boundary.open]
        facts += [_reaction(key, reaction) for key, reaction in case.reactions_on(name).items()]
        yield f"{name}, on {place}: {', '.join(filter(None, facts)) or 'no condition'}"
    if any(not axis.periodic for name, axis in case.grid.axes.items() if name in "xyzr"):
        yield "otherwise: walls"


def _initial_values(case: Case) -> Iterator[str]:
    if case.chemistry:
        yield f"the gas is {_state(case.chemistry.start)}"
        return
    for name, species in case.species.items():
        text = _value(species.background if species.initial is None else species.initial)
        for region_name, region in case.region.items():
            if name in region.initial:
                text += f"; {as_text(region.initial[name])} in {region_name}"
        yield f"{name} = {text}{', as a first guess' * (name in case.field)}"
    if case.flow and case.flow.type != "prescribed":
        noise = f" + noise of energy {case.flow.random.energy:g}" if case.flow.random else ""
        yield f"u = {_vector(case.flow.velocity) if case.flow.velocity else 0}{noise}"
