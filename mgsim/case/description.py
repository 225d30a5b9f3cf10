"""A case in words and formulas, with the numbers filled in."""

from collections.abc import Iterator, Mapping

import numpy as np
from sympy import Expr

from mgsim.case.case import Case
from mgsim.case.chemistry import ArrayFile
from mgsim.case.closure import Closure
from mgsim.case.flow import Flow
from mgsim.case.geometry import Side
from mgsim.case.names import Names
from mgsim.expressions.text import as_text


def describe(case: Case) -> dict[str, list[str]]:
    """Lines of text, by heading."""
    parameters = Names(case.document).parameters
    sections = {
        "Parameters": [_listed({name: parameters[name] for name in case.parameters})],
        "Grid": list(_grid(case)),
        "Equations": [*_species(case), *(_flow(case, case.flow) if case.flow else ())],
        "Closure": list(_closure(case.cmc)) if case.cmc else [],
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


def _diffusivity(values: tuple[float, ...]) -> str:
    return f"{values[0]:.8g}" if len(set(values)) == 1 else f"diag{values}"


def _species(case: Case) -> Iterator[str]:
    """Where regions differ, each has its own equations."""
    if not case.region:
        yield from _rates(case, case.rates)
        return
    for name in [*case.region, None]:
        region = case.region[name] if name else None
        local = case.changed(
            region={name: region.model_copy(update={"where": 1})} if region else {}
        )
        present = (s for s in case.species if not (region and region.excludes(s)))
        rates = {species: local.rates[species] for species in present}
        yield from (f"{f'in {name}' if name else 'elsewhere'}: {e}" for e in _rates(case, rates))


def _rates(case: Case, rates: Mapping[str, Expr]) -> Iterator[str]:
    diffusivities = dict(zip(case.species, case.diffusivities, strict=True))
    for name, rate in rates.items():
        terms, row = [], diffusivities[name]
        if case.is_closure:
            terms.append(f"N d2{name}/deta2")
        elif any(name in region.diffusivity for region in case.region.values()):
            terms.append(f"div(D grad {name})")
        elif row.any():
            terms.append(f"div({_diffusivity(tuple(row.tolist()))} grad {name})")
        terms += [f"-div({name} u)"] * bool(case.flow) + [as_text(rate)] * (rate != 0)
        yield f"d{name}/dt = {' + '.join(terms) or 0}".replace("+ -", "- ")


def _flow(case: Case, flow: Flow) -> Iterator[str]:
    if flow.type == "prescribed":
        yield f"u = {_vector(tuple(case.velocity))}"
        return
    force = f" + {_vector(flow.force)}" if flow.force else ""
    if flow.density is not None:
        pressure = f"{flow.sound_speed**2:.8g} grad(rho) / rho"
        stress = f"div({2 * flow.viscosity:.8g} rho S) / rho"
        yield f"du/dt = -(u . grad) u - {pressure} + {stress}{force}, S the traceless strain rate"
        yield f"rho = {as_text(case.fields['density'])}"
    else:
        yield f"du/dt = -(u . grad) u - grad p + div({flow.viscosity:.8g} grad u){force}, div u = 0"
    if flow.forcing:
        yield f"stirred with {_listed(dict(flow.forcing))}"


def _closure(closure: Closure) -> Iterator[str]:
    given = closure.dissipation
    settings = {key: getattr(given, key) for key in sorted(given.model_fields_set - {"model"})}
    texts = (f"{k} = {as_text(v) if isinstance(v, Expr) else v}" for k, v in settings.items())
    if given.model == "expression" and len(settings) == 1:
        yield f"N = {as_text(given.expression)}"
    else:
        yield ", ".join([f"N from the {given.model} model", *texts])
    if closure.velocity or closure.turbulent_diffusivity != 0:
        diffusivity = as_text(closure.turbulent_diffusivity)
        yield f"carried at {_vector(closure.velocity or (0,))}, with the diffusivity {diffusivity}"
    if closure.density:
        yield f"a beta density with {_listed(dict(closure.density))}"
    if closure.mixture_fraction is not None:
        yield f"beside the simulation, on the mixture fraction {as_text(closure.mixture_fraction)}"
    if closure.continuation:
        yield "steady states, as N is scaled from {:g} to {:g}".format(*closure.continuation)


def _regions(case: Case) -> Iterator[str]:
    def diffusivities(given: Mapping[str, tuple[float, ...] | None]) -> list[str]:
        return [f"D of {name} = {_diffusivity(row or (0,))}" for name, row in given.items()]

    for name, region in case.region.items():
        facts = [*diffusivities(region.diffusivity), *(f"no {s}" for s in region.absent)]
        facts += ["solid"] * region.solid
        yield f"{name}, where {as_text(region.where)}: {', '.join(facts) or 'as elsewhere'}"
    if case.region:
        own = {name: species.diffusivity for name, species in case.species.items()}
        yield f"otherwise: {', '.join(diffusivities(own))}"


def _side(side: Side) -> str:
    if np.isinf(side.position):
        return f"{side.axis}_{'max' if side.position > 0 else 'min'}"
    return f"{side.axis} = {side.position:g}"


def _boundaries(case: Case) -> Iterator[str]:
    for name, boundary in case.boundary.items():
        place = " and ".join(map(_side, boundary.side))
        place += "" if boundary.where == 1 else f" where {as_text(boundary.where)}"
        inflows = {f"inflow of {species}": flux for species, flux in boundary.flux.items()}
        facts = [_listed(boundary.value | inflows), *(f"a wall to {s}" for s in boundary.wall)]
        yield f"{name}, on {place}: {', '.join(filter(None, facts)) or 'no condition'}"
    if any(not axis.periodic for name, axis in case.grid.axes.items() if name in "xyzr"):
        yield "otherwise: walls"


def _initial_values(case: Case) -> Iterator[str]:
    for name, species in case.species.items():
        text = _value(species.background if species.initial is None else species.initial)
        for region_name, region in case.region.items():
            if name in region.initial:
                text += f"; {as_text(region.initial[name])} in {region_name}"
        yield f"{name} = {text}"
    if case.flow and case.flow.type != "prescribed":
        noise = f" + noise of energy {case.flow.random.energy:g}" if case.flow.random else ""
        yield f"u = {_vector(case.flow.velocity) if case.flow.velocity else 0}{noise}"
