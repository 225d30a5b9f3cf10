"""The size against which each unknown's error counts, where their units differ."""

import functools
import math

import numpy as np
import sympy
from sympy import Expr

from mgsim.expressions.evaluate import evaluate
from mgsim.expressions.nodes import TIME, Absolute, Outflow, exact, unlabel
from mgsim.model.linearisation import linearisation_of
from mgsim.model.model import Model
from mgsim.stepping.stepper import floored_sizes

_LENGTH = sympy.Dummy()


def error_scales(model: Model, sizes: np.ndarray, tolerance: float, length: float) -> np.ndarray:
    """A species has `floored_sizes` among the species. A field's error follows from theirs, so it
    does not count. A variable's floor is the rounding that its rate adds up over a time `length`.

    A species on a boundary is compared with what the others hold in the thinnest cell.
    """
    dtype = model.case.dtype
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
