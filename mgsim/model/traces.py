"""Finds the species of which a mere trace matters, since it can multiply, as a population does."""

import numpy as np
import sympy
from sympy import Expr

from mgsim.expressions.evaluate import evaluate
from mgsim.expressions.nodes import exact
from mgsim.model.model import Model
from mgsim.model.positivity import is_never_negative

_TRIALS = 512
_TRACE = exact(1e-30)  # not 0, where max(u, 0) has no slope


def trace_growth_rates(model: Model) -> list[Expr | None]:
    """For each species c, dR/dc as c goes to 0, in terms of the other species.

    It is None if a reaction makes c where there is none, or if no trial of the other species, over
    forty orders of magnitude, lets a trace grow. One that varies with position or time may, unless
    interval arithmetic shows otherwise.
    """
    symbols = [sympy.Symbol(name) for name in model.rates]
    random = np.random.default_rng(0)
    found: list[Expr | None] = []
    for c, rate in zip(symbols, model.rates.values(), strict=True):
        terms = sympy.Add.make_args(model.in_concentrations(rate))
        rate = sympy.Add(*(t for t in terms if t.has(*symbols) or not t.free_symbols))  # no sources
        others = sorted(rate.free_symbols - {c}, key=str)
        trials = {other: 10 ** random.uniform(-20, 20, _TRIALS) for other in others}
        if np.any(np.abs(evaluate(rate, trials | {c: 0.0})) > 0):
            found.append(None)
            continue
        growth = rate.diff(c).xreplace({c: _TRACE})
        if growth.free_symbols <= set(symbols):
            may_grow = bool(np.any(evaluate(growth, trials) > 0))
        else:
            may_grow = not is_never_negative(model, -growth, range(len(symbols)))
        found.append(growth if may_grow else None)
    return found


def regrowing_rows(model: Model) -> np.ndarray:
    """The species that can regrow from a trace, and that keep a trace's digits."""
    pairs = zip(trace_growth_rates(model), model.backgrounds, strict=True)
    return np.flatnonzero([growth is not None and not origin for growth, origin in pairs])
