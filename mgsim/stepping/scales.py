"""The size against which each unknown's error counts, where their units differ."""

import functools
import math

import numpy as np
import sympy
from sympy import Expr

from mgsim.expressions.evaluate import evaluate
from mgsim.expressions.nodes import TIME, Absolute, Diff, Outflow, Partial, exact, unlabel
from mgsim.model.linearisation import as_rate, linearisation_of
from mgsim.model.model import Model
from mgsim.stepping.stepper import floored_sizes

_LENGTH = sympy.Dummy()


def error_scales(model: Model, sizes: np.ndarray, tolerance: float, length: float) -> np.ndarray:
    """A species has `floored_sizes` among the species. A field's error follows from theirs, so it
    does not count. A variable's floor is the rounding that its rate adds up over a time `length`.

    A species on a boundary is compared with what the others hold in the thinnest cell.
    """
    dtype, sizes = model.case.dtype, above_rounding(model, sizes, tolerance)
    if not (model.constraints or model.variables or model.surface_species):
        return floored_sizes(sizes, dtype, tolerance)
    species = sizes.copy()
    species[model.constraints + model.variables] = 0
    scales = floored_sizes(species, dtype, tolerance)
    if bound := model.surface_species:
        species[bound] = 0
        scales, width = floored_sizes(species, dtype, tolerance), _thinnest(model)
        amounts = np.append(sizes[bound], width * species.max())
        scales[bound] = floored_sizes(amounts, dtype, tolerance)[:-1]
    scales[model.constraints] = np.inf
    values = dict(
        zip(map(sympy.Symbol, model.rates), np.abs(model.backgrounds) + sizes, strict=False)
    )
    for row, gross in zip(model.variables, _gross_rates(model), strict=True):
        added = np.fmin(length * evaluate(gross, values | {_LENGTH: length}), sizes.max())
        scales[row] = floored_sizes(np.array([sizes[row], added]), dtype, tolerance)[0]
    return scales


def above_rounding(model: Model, sizes: np.ndarray, tolerance: float) -> np.ndarray:
    """Sizes in which no species is asked for an error below its `carried_rounding`."""
    rounding = carried_rounding(model)
    return sizes if rounding is None else np.maximum(sizes, rounding / tolerance)


@functools.lru_cache(maxsize=4)
def carried_rounding(model: Model) -> np.ndarray | None:
    """For each unknown, the error with which transport carries its background.

    A flow with no divergence leaves a background as it is, but only to rounding. A species that is
    still at its background then holds nothing but that error. So it is with laplacian(c^3).
    """
    case, found = model.case, np.zeros(len(model.held))
    rows = [row for row in range(len(model.species)) if row not in model.constraints]
    species = [case.unknowns[row] for row in rows]
    for row in (row for row in rows if model.backgrounds[row] and case.flow_type != "compressible"):
        speeds = sympy.Tuple(*(c.velocity + c.drift for c in model.frozen[row]))
        flat = {slope: sympy.S.Zero for slope in speeds.atoms(Partial) if slope.has(*species)}
        if any(speed != 0 for speed in speeds.xreplace(flat)) or _has_large_parts(model):
            found[row] = max(1e-13, 4 * np.finfo(case.dtype).eps) * abs(model.backgrounds[row])
    return found if found.any() else None


def _has_large_parts(model: Model) -> bool:
    """Whether a function of the unknowns that is not 0 at their backgrounds is differentiated, or
    is the source of a field.
    """
    unknowns = model.case.unknowns
    rates = sympy.Tuple(*(as_rate(term, model) for e in model.species for term in e.terms))
    parts = [slope.args[0] for slope in rates.atoms(Diff)]
    parts += [model.species[row].source for row in model.constraints]
    at_rest = dict.fromkeys([*unknowns, *sympy.Tuple(*parts).atoms(Diff, Partial)], sympy.S.Zero)
    return any(part.has(*unknowns) and part.xreplace(at_rest) != 0 for part in parts)


@functools.lru_cache(maxsize=4)
def _thinnest(model: Model) -> float:
    return min(np.diff(axis.faces).min() for axis in model.case.grid.axes.values())


@functools.lru_cache(maxsize=4)
def _gross_rates(model: Model) -> list[Expr]:
    """For each variable, the sum of its terms' sizes in a flat state.

    An outflow counts as all that the grid holds, in one step. Rounding of that hides any less.
    """
    grid, elsewhere = model.case.grid, dict.fromkeys([TIME, *model.axes], sympy.S.One)
    emptying = exact(math.prod(grid.cell_measures(name).sum() for name in grid.axes)) / _LENGTH
    outflows = {
        symbol: emptying * sympy.Symbol(unlabel(node.args[0]))
        for symbol, node in model.reductions.items()
        if isinstance(node, Outflow)
    }
    sources = (model.species[row].source.xreplace(outflows) for row in model.variables)
    flat = map(linearisation_of(model).when_flat, sources)
    rates = (sympy.expand_mul(rate).xreplace(elsewhere) for rate in flat)
    return [sympy.Add(*map(Absolute, sympy.Add.make_args(rate))) for rate in rates]
