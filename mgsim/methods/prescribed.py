"""Warnings of a prescribed flow that would pile species up, or thin them out."""

from collections.abc import Iterator

import numpy as np
import sympy
from sympy import Expr

from mgsim.case.case import Case
from mgsim.expressions.evaluate import evaluate
from mgsim.expressions.nodes import TIME, Where

_MOST_POINTS = 48  # along each axis


def flow_warnings(case: Case) -> list[str]:
    return [*leaks(case), *_divergence(case)] if case.flow_type == "prescribed" else []


def sample_times(case: Case) -> np.ndarray:
    return case.time.end * np.linspace(0, 1, 8) ** np.pi  # in step with no period


def leaks(case: Case) -> Iterator[str]:
    """A warning for each periodic axis whose own component jumps between its ends."""
    axes = {sympy.Symbol(name): axis for name, axis in case.grid.axes.items()}
    samples = _samples(case)
    for number, ((x, axis), component) in enumerate(zip(axes.items(), case.velocity, strict=True)):
        along = samples | {x: np.array([axis.edges[0], *samples[x], axis.edges[-1]])}
        mesh = np.meshgrid(*along.values(), indexing="ij", sparse=True)
        values = evaluate(component, dict(zip(along, mesh, strict=True))) + 0 * sum(mesh)
        jump = np.abs(values.take(0, number) - values.take(-1, number)).max()
        if axis.periodic and jump > 1e-3 * np.abs(values).max():
            yield (
                f"{case.origin}: flow.velocity[{number}]: differs by {jump:.3g} between the ends "
                f"of {x}. Species will pile up or thin out there, though `divergence` does not "
                "show it. Make it periodic, or keep the species away from those ends."
            )


def _divergence(case: Case) -> Iterator[str]:
    samples = _samples(case)
    place = dict(
        zip(samples, np.meshgrid(*samples.values(), indexing="ij", sparse=True), strict=True)
    )

    def largest(expression: Expr) -> float:
        return float(
            np.max(np.abs(evaluate(Where(case.presence(*case.species), expression, 0), place)))
        )

    divergence, length = case.fields["divergence"], max(a.length for a in case.grid.axes.values())
    if (size := largest(divergence)) > 1e-3 * max(map(largest, case.velocity)) / length:
        remedy = "Correct it, unless the fluid is meant to be compressed"
        if len(case.grid.axes) == 1:
            remedy = (
                "If the fluid leaves sideways, as at a rotating disc, remove [flow] and write "
                f'rate = "-u * diff(c, {next(iter(case.grid.axes))})"'
            )
        yield (
            f"{case.origin}: flow.velocity: has a divergence of up to {size:.3g}. It carries "
            f"species as div(c u), so they will pile up or thin out. {remedy}."
        )


def _samples(case: Case) -> dict[Expr, np.ndarray]:
    lines = {
        sympy.Symbol(n): a.centres[:: 1 + a.size // _MOST_POINTS] for n, a in case.grid.axes.items()
    }
    return lines | {TIME: sample_times(case)}
