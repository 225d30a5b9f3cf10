"""Keys that are valid, but have no effect in the input that holds them."""

from collections.abc import Iterator

from sympy import S, Symbol

from mgsim.case.case import Case
from mgsim.case.closure import Closure
from mgsim.case.document import Document, model_within
from mgsim.case.names import Problem
from mgsim.expressions import nodes
from mgsim.expressions.text import as_text

_LAWS = "rate", "source"
STEADY_END = 1000  # what time.end is, if a steady solve gives none


def idle_keys(case: Case, document: Document) -> Iterator[Problem]:
    """`document` is the complete input. Each key comes with the reason."""
    if case.seed and not (case.is_random or case.noises):
        yield "seed", "nothing is random. Use noise() in an initial value, or remove it"
    for name, reaction in case.reaction.items():
        if all(reaction.net_gain(species) == 0 for species in case.species):
            yield f"reaction.{name}", "it gives back all that it takes. Correct its equation"
    yield from _passing_tests(case)
    series = (*case.measures.values(), *case.laws.values())
    readings = (r for each in series for r in each.atoms(nodes.Outflow, nodes.Area))
    measured = {nodes.unlabel(reading.args[-1]) for reading in readings}
    for name, boundary in case.boundary.items():
        is_site = name in case.surface_species.values() or case.reactions_on(name)
        if not (boundary.mentioned or name in measured or is_site) and boundary.state is None:
            yield f"boundary.{name}", "no series uses it. Give it a value, a flux or a wall"
    if case.cmc is not None and case.is_closure:
        yield from _in_a_closure(case, case.cmc, document)


def _passing_tests(case: Case) -> Iterator[Problem]:
    """A rate such as -k (c != 0) is meant to stop where its species runs out."""
    own = {f"species.{n}.{k}": (getattr(s, k), [n]) for n, s in case.species.items() for k in _LAWS}
    own |= {f"reaction.{n}": (r.speed, [*r.equation.reactants]) for n, r in case.reaction.items()}
    for name, boundary in case.boundary.items():
        own |= {f"boundary.{name}.flux.{s}": (flux, [s]) for s, flux in boundary.flux.items()}
    for key, (law, species) in own.items():
        for test in nodes.exact_tests(law):
            c, level = test.args
            if c in map(Symbol, species) and level.is_number:
                beside = law.xreplace({test: S.Zero}).xreplace({c: level})
                if not beside.has(S.NaN) and beside != law.xreplace({test: S.One, c: level}):
                    reason = f"steps pass over that value. Test with < or >, as in {c} > 0"
                    yield f"{key}, where {c} == {as_text(level)}", reason


def _in_a_closure(case: Case, closure: Closure, document: Document) -> Iterator[Problem]:
    brought = model_within(document).get("species", {})
    for name, table in document.get("species", {}).items():
        if table.get("diffusivity", 0) not in (0, brought.get(name, {}).get("diffusivity")):
            reason = "a closure mixes by cmc.dissipation and cmc.turbulent_diffusivity alone"
            yield f"species.{name}.diffusivity", f"{reason}. Remove it"
    is_read = any(s.has(nodes.Unconditional, nodes.VARIANCE) for s in case.measures.values())
    if closure.density and not (closure.needs_density or is_read or case.has_local_means):
        yield "cmc.density", "no model of N needs it. Use unconditional() in a series, or remove it"
    if closure.turbulent_diffusivity == 0 and all(u == 0 for u in closure.velocity):
        for name in (name for name, b in case.boundary.items() if b.value or b.state is not None):
            reason = "nothing moves in space. Give cmc.velocity or cmc.turbulent_diffusivity"
            yield f"boundary.{name}", reason
    if closure.scheme == "steady" and not closure.continuation:
        keys = [f"time.{key}" for key in ("step", "max_step", "steady") if getattr(case.time, key)]
        keys += ["time.stop"] * (case.time.stop is not None)
        keys += ["time.end"] * (case.time.end != STEADY_END)
        keys += [f"output.{key}" for key in ("every", "series_every") if getattr(case.output, key)]
        if keys:
            yield ", ".join(keys), 'a steady solve has no time. Set cmc.scheme = "implicit" for one'
