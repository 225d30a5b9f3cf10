"""The problems that show only between tables."""

from collections.abc import Iterator

import numpy as np
import sympy
from sympy import Expr

from mgsim.case.case import Case
from mgsim.case.closure_conflicts import closure_conflicts
from mgsim.case.geometry import Side
from mgsim.case.names import Problem
from mgsim.case.surface_conflicts import surface_conflicts
from mgsim.errors import suggestion
from mgsim.expressions import nodes


def conflicts(case: Case) -> Iterator[Problem]:
    if not case.grid.axes:
        yield (
            "grid",
            "is missing. Add [grid] with x = { edges = [0, 1], cells = 64, periodic = true }",
        )
        return
    if case.cmc is not None:
        yield from closure_conflicts(case, case.cmc)
        if (case.cmc.study and case.output.series) or (case.flow and case.is_closure):
            return
    elif any(series.has(nodes.Unconditional) for series in case.measures.values()):
        yield "output.series", "unconditional() is a closure's mean. Use mean()"
    if not case.unknowns:
        example = 'a table such as [species.u], or a built-in model such as model = "model-g"'
        yield "species", f"is missing. Add {example}"
    if case.flow_type == "incompressible" and len(case.grid.axes) == 1:
        yield "flow.type", "on one axis an incompressible flow is uniform. Prescribe it instead"
    if case.flow and any(map(case.differentiates_a_jump, case.flow.force or ())):
        yield "flow.force", "takes the derivative of a jump. Smooth it, as with tanh"
    for name, table in case.field.items():
        if not table.equation.has(sympy.Symbol(name)):
            yield f"field.{name}.equation", f"does not hold {name}, so it cannot fix it. Correct it"
    if case.noises and case.time.steady:
        yield "time.steady", "a run with noise never becomes steady. Remove one of them"
    vectors = ["velocity"] if case.flow else []
    for key, names, choices in [
        ("fields", case.output_fields, list(case.fields)),
        ("spectra", case.output.spectra, [*case.fields, *vectors]),
    ]:
        for name in names:
            if name not in choices:
                yield (
                    f"output.{key}",
                    f"'{name}' is not a field. {suggestion(name, [*choices, *case.definitions])}",
                )
    for name in case.output.series:
        if name == "t" or not name.isprintable():
            yield f"output.series.{name}", "cannot head a column. Choose another name"
    for key, measure in (case.laws | case.measures).items():
        for probe in sorted(measure.atoms(nodes.Probe), key=sympy.default_sort_key):
            yield from _probe_conflicts(case, key, probe)
    for name, reaction in case.reaction.items():
        for region in reaction.regions or ():
            for species in filter(case.region[region].excludes, reaction.involved):
                yield (
                    f"reaction.{name}.regions",
                    f"{species} is absent from {region}. Remove it",
                )
    for name, boundary in case.boundary.items():
        if boundary.state is not None and not case.chemistry:
            yield f"boundary.{name}.state", "is for a flame with [chemistry]. Give values"
        for side in boundary.side:
            if message := _side_conflict(case, side):
                yield f"boundary.{name}.side", message
    yield from surface_conflicts(case)
    if case.solver.precision == "single" and case.time.tolerance < 1e-6:
        yield (
            "time.tolerance",
            "is below the rounding error of single precision. Use 1e-6 or more, or double",
        )


def _side_conflict(case: Case, side: Side) -> str | None:
    axis = case.grid.axes[side.axis]
    face = side.face(axis)
    nearest = axis.faces[face]
    if np.isfinite(side.position) and abs(nearest - side.position) > 1e-9 * axis.length:
        return (
            f"{side.axis} = {side.position:g} is not on a face between cells; the nearest is "
            f"at {nearest:g}. Add it to the edges of grid.{side.axis}"
        )
    if axis.periodic and face in (0, axis.size):
        return f"{side.axis} is periodic, so it has no ends. Remove periodic, or this side"
    if case.grid.face_measures(side.axis)[face] == 0:
        return "r = 0 has no area, and needs no condition. Remove this side"
    return None


def _probe_conflicts(case: Case, key: str, probe: Expr) -> Iterator[Problem]:
    for (name, axis), position in zip(case.grid.axes.items(), probe.args[1:], strict=True):
        slack = 1e-12 * axis.length
        if not position.is_number:
            yield key, "a probe stays in one place. Give at() numbers or parameters for it"
        elif not axis.edges[0] - slack <= float(position) <= axis.edges[-1] + slack:
            span = f"{axis.edges[0]:g} to {axis.edges[-1]:g}"
            yield key, f"{name} = {float(position):g} is outside the grid. Choose from {span}"
