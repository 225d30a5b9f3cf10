"""Chooses a background for the species that declare none.

About a state that most of the domain is near, the exponential method's exact linear part holds the
stiff reactions. About an unstable one, every method keeps the digits of a front's far tail.
Where the transport depends on a species, any typical value of it is better than none.
"""

import numpy as np
from sympy import Expr

from mgsim.case.case import Case
from mgsim.diagnostics.patches import Extremes, Patches
from mgsim.diagnostics.reactions import Reactions
from mgsim.diagnostics.steady_states import nearby_steady_state
from mgsim.expressions.nodes import exact
from mgsim.methods.method import MOST_COUPLED, Method, Trait
from mgsim.stepping.stepper import Solution

_TRACE = 0.02  # of a background

Found = dict[str, Expr]  # by species


def all_backgrounds(case: Case, found: Found) -> np.ndarray:
    """Each species' background: the one that was found, or else the input's."""
    return np.array([float(found.get(name, s.background)) for name, s in case.species.items()])


def may_move(case: Case, name: str, method: Method) -> bool:
    """A mirrored end that is fixed stays at the background, which must then stay too."""
    is_held = method.has(Trait.HIGH_ORDER) and any(name in b.value for b in case.boundary.values())
    return not (case.species[name].declares_background or is_held or case.cmc or name in case.field)


def find_backgrounds(
    reactions: Reactions,
    patches: Patches,
    method: Method,
    fields: Extremes,
    time: float,
    step: float | None,
) -> Found:
    """Those that help the method. `fields` are deviations from the input's backgrounds.

    `step` is the length of the steps, if that is known.
    """
    case = reactions.case
    if not any(may_move(case, name, method) for name in case.species):
        return {}
    full = fields.plus(all_backgrounds(case, {}))
    is_carrier = _in_coefficients(reactions) & method.has(Trait.EXACT_LINEAR_PART)
    if (state := nearby_steady_state(reactions, patches, full, time)) is None:
        middles = (full.lows.min(axis=1) + full.highs.max(axis=1)) / 2
        values = [exact(float(f"{middle:.6g}")) for middle in middles]
        return _kept(reactions, method, values, is_carrier, full)
    is_stiff = method.has(Trait.EXACT_LINEAR_PART) and len(case.species) <= MOST_COUPLED
    is_stiff = is_stiff and (step is None or step * state.fastest_rate > 1)
    helps = reactions.is_nonlinear & is_stiff | state.is_unstable | is_carrier
    return _kept(reactions, method, state.values, helps, full)


def _in_coefficients(reactions: Reactions) -> np.ndarray:
    """For each species, whether the linearised transport depends on it."""
    entries = reactions.transport.entries if reactions.transport else ()
    return np.array([any(e.coefficient.has(c) for e in entries) for c in reactions.symbols], bool)


def _kept(
    reactions: Reactions, method: Method, values: list[Expr], helps: np.ndarray, full: Extremes
) -> Found:
    case = reactions.case
    found = {
        name: value
        for name, value, is_helpful in zip(case.species, values, helps, strict=True)
        if value != 0 and is_helpful and may_move(case, name, method)
    }
    return _not_depleted(reactions, found, full)


def may_be_depleted(stepper: Solution, found: Found) -> bool:
    """Whether `not_depleted` could drop any, judged without looking at the fields."""
    sizes = dict(zip(stepper.case.species, stepper.sizes, strict=False))  # of adaptive steps only
    return any(sizes.get(name, np.inf) > abs(value) / 2 for name, value in found.items())


def not_depleted(reactions: Reactions, found: Found, fields: Extremes) -> Found:
    """Those that have not cost their species the digits that it needs near 0."""
    return _not_depleted(reactions, found, fields.plus(all_backgrounds(reactions.case, found)))


def _not_depleted(reactions: Reactions, found: Found, full: Extremes) -> Found:
    """A species needs them once it is small everywhere, or anywhere if a trace can regrow."""
    kept = {}
    for row, name in enumerate(reactions.case.species):
        if value := found.get(name):
            shares = np.array([full.lows[row], full.highs[row]]) / float(value)
            may_die_out = shares.min() < _TRACE and reactions.trace_growth[row] is not None
            if np.abs(shares).max() > 1 / 2 and not may_die_out:
                kept[name] = value
    return kept
