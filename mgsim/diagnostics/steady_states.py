"""Finds a uniform steady state of the reactions that the fields lie on, or near."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr

from mgsim.diagnostics.patches import Extremes, Patches
from mgsim.diagnostics.reactions import Place, Reactions
from mgsim.expressions.nodes import TIME, exact
from mgsim.solvers.newton import find_root

_NEAR = 0.25  # of a steady value: how far from it a plateau, or most of the domain, may lie
_MOST_PLATEAUS = 4


class SteadyState(NamedTuple):
    values: list[Expr]  # of every species
    is_unstable: bool
    fastest_rate: float  # the spectral radius of its Jacobian


def nearby_steady_state(
    reactions: Reactions, patches: Patches, fields: Extremes, time: float
) -> SteadyState | None:
    """An unstable one on which the fields have a plateau; else one near their commonest value.

    `fields` holds full concentrations.
    """
    found = []
    for patch, guess, is_plateau in _guesses(fields, reactions.case.dtype):
        place = {TIME: time} | {axis: x[patch] for axis, x in patches.positions.items()}
        values = [_as_written(reactions, number, value) for number, value in enumerate(guess)]
        start = np.array(values, dtype=float)
        if (state := _settle(reactions, start, place, fields.sizes)) is None:
            continue
        scales = np.where(state, np.abs(state), fields.sizes)
        is_near = np.abs(fields.middles.T - state) <= _NEAR * scales
        if is_near[patch].all() if is_plateau else is_near.all(axis=1).mean() > 0.5:
            # A slope may differ on the two sides of a steady value, as that of max(u, 0) does.
            nudged = state + 1e-12 * (fields.middles.mean(axis=1) - state)
            jacobian = reactions.jacobian(nudged[:, None], place)
            everything = np.ones((len(state), 1), dtype=bool)
            (growth,) = reactions.growth_rates(nudged[:, None], place, everything)
            values = values if state is start else [*map(exact, state)]
            fastest = float(np.abs(np.linalg.eigvals(jacobian)).max())
            found.append(SteadyState(values, growth > 0, fastest))
    return max(found, key=lambda state: state.is_unstable, default=None)


def _guesses(fields: Extremes, dtype: np.dtype) -> Iterator[tuple[int, np.ndarray, bool]]:
    """The largest plateaus, then the median: a patch, the values, and whether it is a plateau."""
    middles, sizes = fields.middles, fields.sizes[:, None]
    rounding = 100 * np.finfo(dtype).eps * sizes
    is_level = (fields.spreads <= rounding).all(axis=0)
    levels = np.round(middles / np.where(sizes, sizes, 1), 4)
    plateaus = Counter(map(tuple, levels.T[is_level]))
    for level, _ in plateaus.most_common(_MOST_PLATEAUS):
        (members,) = np.nonzero(is_level & (level == levels.T).all(axis=1))
        patch = members[np.argmin((fields.spreads[:, members] / (rounding + 1e-300)).sum(axis=0))]
        yield patch, np.where(np.abs(middles) > rounding, middles, 0)[:, patch], True
    median = np.median(middles, axis=1)
    distances = (np.abs(middles.T - median) / (sizes.T + 1e-300)).sum(axis=1)
    yield int(distances.argmin()), median, False


def _as_written(reactions: Reactions, species: int, value: float) -> Expr:
    """The input's own number, if it rounds to this. A front's far field is then exactly steady."""
    case = reactions.case
    own = list(case.species.values())[species]
    numbers = own.initial.atoms(sympy.Rational) if isinstance(own.initial, Expr) else ()
    slack = 2 * np.finfo(case.dtype).eps * abs(value)
    alike = (n for n in [own.background, *sorted(numbers)] if abs(float(n) - value) <= slack)
    return next(alike, exact(float(str(case.dtype.type(value)))))


def _settle(
    reactions: Reactions, start: np.ndarray, place: Place, sizes: np.ndarray
) -> np.ndarray | None:
    """Newton's method, with the shortest steps where steady states come in a family.

    Returns `start` itself if that is steady up to rounding.
    """
    scales = np.where(sizes, sizes, 1)

    def correction(state: np.ndarray) -> tuple[np.ndarray, float]:
        rates = reactions.rates(state, place, sources=False)
        jacobian = reactions.jacobian(state, place) * scales
        if (np.abs(rates) <= 2e-15 * (np.abs(jacobian) @ np.abs(state / scales))).all():
            return np.zeros_like(state), 0
        rows = np.abs(jacobian).sum(axis=1) + 1e-300
        if not np.isfinite([rows, rates / rows]).all():
            return state, np.inf
        change = -scales * np.linalg.lstsq(jacobian / rows[:, None], rates / rows, 1e-12)[0]
        # Only the rates can show that it is done, so every update counts as too large.
        return np.where(np.abs(state + change) < 1e-11 * scales, -state, change), 1e9

    return find_root(correction, start, 40)
