"""What the outflows and areas in the rates are in a uniform state.

An outflow has such a value only if its boundary lets the state stay uniform. Nothing passes a wall.
An open end passes the species' own flux, which a wave changes as it does a probe.
"""

import math

import sympy
from sympy import Expr, S

from mgsim.case.case import Case
from mgsim.expressions import nodes
from mgsim.model.linearisation import linearisation_of
from mgsim.model.model import Model


def uniform_readings(model: Model) -> dict[Expr, Expr]:
    """By node, in the concentrations. Refuses those that have no such value."""
    case, found = model.case, {}
    for key, law in case.laws.items():
        for node in () if key.startswith("boundary") else law.atoms(nodes.Outflow, nodes.Area):
            names = list(map(nodes.unlabel, node.args))
            if isinstance(node, nodes.Area):
                found[node] = sympy.Add(*_areas(case, key, *names).values())
            else:
                found[node] = _outflow(model, key, *names)
    return found


def _outflow(model: Model, key: str, name: str, boundary: str) -> Expr:
    case, row = model.case, list(model.rates).index(name)
    equation, faces = model.species[row], _faces(case, boundary)
    held = {b: c for b, c in equation.conditions.items() if faces & _faces(case, b)}
    for other, condition in held.items():
        if condition.value is not None or any(part != 0 for part in condition.expressions):
            raise case.refusal(
                key,
                f"stability has no uniform state for outflow({name}, {boundary}): what "
                f"boundary.{other} imposes on {name} shapes both the state and its modes. "
                "Run the input from a slightly disturbed state instead",
            )
    is_free = row in model.constraints and boundary not in held
    if not (is_free or any(map(equation.passes, held.values()))):
        return S.Zero
    flux = dict(
        zip(case.grid.axes, map(linearisation_of(model).when_flat, equation.flux), strict=False)
    )
    if all(flux.get(axis, 0) == 0 for axis, _ in faces):
        return S.Zero
    if held.keys() - {boundary}:
        raise case.refusal(key, f"stability needs boundary.{boundary} to share its sides with none")
    areas = _areas(case, key, boundary).items()
    return sympy.Add(*((1 if face else -1) * area * flux[axis] for (axis, face), area in areas))


def _faces(case: Case, boundary: str) -> set[tuple[str, int]]:
    sides = case.boundary[boundary].side
    return {(side.axis, side.face(case.grid.axes[side.axis])) for side in sides}


def _areas(case: Case, key: str, boundary: str) -> dict[tuple[str, int], Expr]:
    axes, faces = case.grid.axes, _faces(case, boundary)
    are_ends = all(not axes[a].periodic and face in (0, axes[a].size) for a, face in faces)
    is_whole = case.boundary[boundary].where == 1 and not case.region
    if not (are_ends and is_whole and case.grid.coordinates == "cartesian"):
        need = "to be whole sides of a Cartesian box with no regions"
        raise case.refusal(key, f"stability needs boundary.{boundary} {need}")
    return {
        (axis, face): nodes.exact(math.prod(a.length for n, a in axes.items() if n != axis))
        for axis, face in faces
    }
