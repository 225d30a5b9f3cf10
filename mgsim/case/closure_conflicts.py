"""What a closure cannot be combined with."""

from collections.abc import Iterator

import numpy as np
import sympy

from mgsim.case.case import Case
from mgsim.case.closure import Closure
from mgsim.case.names import Problem
from mgsim.expressions import nodes


def closure_conflicts(case: Case, closure: Closure) -> Iterator[Problem]:
    model, given = closure.dissipation, closure.model_fields_set
    space = [name for name in case.grid.axes if name not in ("member", "eta")]
    uses_density = any(s.has(nodes.Unconditional, nodes.VARIANCE) for s in case.measures.values())
    for key, law in case.laws.items():
        if law.has(nodes.Operator):
            yield key, "a closure takes no derivative in a rate. Remove it"
        elif law.has(nodes.Reduction):
            yield key, "a closure takes no mean, probe or the like in its equations. Remove it"
    for key in (
        *map(case.key_of, case.field | case.variable),
        *(f"species.{n}.noise" for n in case.noises),
    ):
        yield key, "does not apply with a closure. Remove it"
    if closure.eta.periodic or closure.eta.size < 3:
        yield (
            "cmc.eta",
            "has two fixed ends and nodes between them. Give 2 cells or more, not periodic",
        )
    is_plain = model.model in ("expression", "uniform", "table") and not (
        model.tails or closure.density
    )
    if not is_plain and (closure.eta.edges[0], closure.eta.edges[-1]) != (0, 1):
        yield "cmc.eta", "this model is one of a mixture fraction. Let the edges run from 0 to 1"
    if (model.model == "simulation") != (closure.mixture_fraction is not None):
        yield "cmc.mixture_fraction", 'goes with dissipation = { model = "simulation" }. Give both'
    if closure.mixture_fraction is not None:
        yield from _beside_a_simulation(case, closure)
        return

    if (closure.needs_density or uses_density) and closure.density is None:
        yield "cmc.density", "is missing. Add { mean = 0.5, variance = 0.2 }"
    if case.flow or case.region or case.solver.model_fields_set - {"process_grid"}:
        key = "flow" if case.flow else "region" if case.region else "solver"
        yield key, "does not apply to a closure. Remove it, and see cmc.velocity and cmc.scheme"
    if closure.velocity and len(closure.velocity) != len(space):
        yield "cmc.velocity", f"needs one component for each of the {len(space)} axes of [grid]"
    if "turbulent_diffusivity" in given and not space:
        yield "cmc.turbulent_diffusivity", "acts in space. Add [grid], or remove it"
    if closure.turbulent_diffusivity.has(nodes.ETA):
        yield "cmc.turbulent_diffusivity", "is the same for all eta. Remove eta"
    varies = any(each.has(*map(sympy.Symbol, space)) for each in model.expressions)
    if varies and closure.density and not case.density_varies:
        message = "is one density for all space, so N cannot vary there"
        yield (
            "cmc.density",
            f"{message}. Give its mean or its variance as an expression of position",
        )
    if closure.study and case.density_varies:
        yield "cmc.density", "a study works out the variance. Give two numbers"
    for name, boundary in case.boundary.items():
        is_end = all(side.axis != "eta" and np.isinf(side.position) for side in boundary.side)
        if boundary.mentioned - set(boundary.value) or boundary.where != 1 or not is_end:
            yield f"boundary.{name}", "a closure takes only values, on whole sides of [grid]"
    for key, series in case.measures.items():
        if series.has(nodes.Outflow, nodes.Area, nodes.Operator) or closure.study:
            yield key, "is not available for this closure. Remove it"
        is_loose = nodes.outside_reductions(series).has(nodes.VARIANCE)
        if space and case.density_varies and is_loose and not key.startswith("definitions."):
            yield key, "'variance' varies in space. Put it inside mean(), max() or at()"
    if closure.study and closure.study.strain and model.strain.has(nodes.TIME):
        yield "cmc.study.strain", "would replace a strain that depends on t. Remove one of them"
    if case.output.spectra:
        yield "output.spectra", "are not available for a closure. Remove them"

    is_steady = closure.scheme == "steady"
    if closure.continuation and (not is_steady or len(set(closure.continuation)) == 1):
        yield "cmc.continuation", 'follows steady states between two scales. Set scheme = "steady"'
    if closure.table and (space or not (closure.continuation and case.chemistry)):
        yield "cmc.table", "needs [chemistry] and cmc.continuation, with no [grid]. Give that"
    yield from _of_a_flame(case, closure) if case.chemistry else ()
    is_implicit = closure.scheme == "implicit"
    if closure.study and (
        "counterflow" not in model.model or model.tails or space or not is_implicit
    ):
        yield (
            "cmc.study",
            "varies a counterflow model implicitly, with no tails or [grid]. Give that",
        )


def _of_a_flame(case: Case, closure: Closure) -> Iterator[Problem]:
    if (closure.eta.edges[0], closure.eta.edges[-1]) != (0, 1):
        yield "cmc.eta", "runs from the oxidiser to the fuel. Let the edges run from 0 to 1"
    if closure.scheme == "crank-nicolson":
        yield "cmc.scheme", "crank-nicolson is for reactions that are not stiff. Remove it"
    taken = {"scale", "mean", "scaled_variance", "branch", *(f"rate_{n}" for n in case.species)}
    for name in case.output_fields if closure.table else ():
        if name in taken:
            yield "output.fields", f"the flamelet table has its own '{name}'. Rename that field"
        elif case.fields.get(name, sympy.S.Zero).has(nodes.Reduction, nodes.VARIANCE, nodes.TIME):
            message = "a flamelet table cannot hold a field with t, variance, or a mean or the like"
            yield "output.fields", f"{message}. Remove '{name}'"
    if closure.petsc:
        yield "cmc.petsc", "a flame with [chemistry] has solvers of its own. Remove it"
    for name, boundary in case.boundary.items():
        if boundary.value:
            message = (
                'a flame takes all its species together. Give state = "mixed" or "equilibrium"'
            )
            yield f"boundary.{name}.value", message


def _beside_a_simulation(case: Case, closure: Closure) -> Iterator[Problem]:
    assert closure.mixture_fraction is not None
    for key in sorted(
        closure.model_fields_set - {"eta", "dissipation", "mixture_fraction", "petsc"}
    ):
        yield f"cmc.{key}", "does not apply beside a simulation. Remove it"
    if not all(axis.periodic and axis.uniform for axis in case.grid.axes.values()):
        yield "grid", "a simulation beside a closure needs equal cells and periodic = true"
    for name, series in case.output.series.items():
        species = {
            *map(sympy.Symbol, case.species),
            *map(nodes.deviation, case.species),
            nodes.TIME,
        }
        for mean in series.atoms(nodes.Unconditional):
            if mean.free_symbols - species or mean.args[0].has(nodes.Reduction, nodes.Operator):
                yield (
                    f"output.series.{name}",
                    "unconditional() takes a function of the species only",
                )
