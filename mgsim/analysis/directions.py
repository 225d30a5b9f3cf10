"""The directions of the waves by which a state's stability is judged.

Along a unit vector n, a species diffuses with the sum over axes of D n^2. For two species only the
ratio of these matters, and it is extreme on an axis. With more, an oblique wave may grow alone.
So it may with general transport, for which `anisotropy` searches.
"""

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
import scipy.optimize

from mgsim.analysis.anisotropy import Anisotropy, growth, negativity
from mgsim.analysis.dispersion import Dispersion
from mgsim.analysis.uniform import UniformEquations
from mgsim.model.linearisation import oblique

_WIDEST = 6.0  # the logarithm of the largest ratio of two axes' shares in the first search


class Direction(NamedTuple):
    name: str
    cosines: dict[str, float]  # for each axis, the largest that such a wave has with it
    wave: Dispersion


def directions(equations: UniformEquations, state: np.ndarray) -> list[Direction]:
    """Each set of axes along which the species diffuse alike, and any less stable direction."""
    if equations.transport:
        return _of_general_transport(equations, state)
    groups: dict[tuple[float, ...], list[str]] = {}
    for name, column in zip(equations.case.grid.axes, equations.model.diffusivities.T, strict=True):
        groups.setdefault(tuple(column), []).append(name)
    found = [
        Direction(" and ".join(axes), dict.fromkeys(axes, 1.0), _diffusing(equations, state, own))
        for own, axes in groups.items()
    ]
    columns = np.array([column for column in groups if any(column)])
    if len(columns) > 1 and (len(state) > 2 or equations.case.flow is not None):
        shares = _least_stable_shares(equations, state, columns)
        wave = _diffusing(equations, state, shares @ columns)
        others = np.array([_height(direction.wave) for direction in found])
        if _height(wave) > others.max() + 1e-6 * abs(_height(wave)):
            pairs = list(zip((groups[tuple(c)] for c in columns), np.sqrt(shares), strict=True))
            name = ", ".join(f"{cosine:.3g} {axes[0]}" for axes, cosine in pairs)
            cosines = {axis: float(cosine) for axes, cosine in pairs for axis in axes}
            found.append(Direction(f"({name})", cosines, wave))
    return found


def _diffusing(
    equations: UniformEquations, state: np.ndarray, diffusivities: npt.ArrayLike
) -> Dispersion:
    return Dispersion(equations, state, {2: -np.diag(np.asarray(diffusivities))})


def _of_general_transport(equations: UniformEquations, state: np.ndarray) -> list[Direction]:
    """One for all, if they are alike. Otherwise each axis, and any less stable direction."""
    case, transport = equations.case, Anisotropy(equations, state)
    axes, units = list(case.grid.axes), np.eye(len(case.grid.axes))
    if transport.is_absent:
        wave = Dispersion(equations, state, transport.powers(units[0]))
        return [Direction(" and ".join(axes), dict.fromkeys(axes, 1.0), wave)]
    if "r" in axes and any(orders[axes.index("r")] % 2 for orders in transport.parts):
        cause = "a term that is odd in r has no plane waves"
        raise case.refusal("grid.coordinates", f"stability needs Cartesian ones here: {cause}")

    def along(unit: np.ndarray) -> Direction:
        parts = {axis: float(part) for axis, part in zip(axes, unit, strict=True) if part}
        name = ", ".join(f"{part:.3g} {axis}" for axis, part in parts.items())
        cosines = {axis: abs(part) for axis, part in parts.items()}
        wave = Dispersion(equations, state, transport.powers(unit), cosines)
        return Direction(f"({name})" if len(parts) > 1 else next(iter(parts)), cosines, wave)

    found, generic = list(map(along, units)), along(oblique(len(axes))).wave
    ranges = np.array([w.wavenumbers[[0, -1]] for w in (generic, *(d.wave for d in found))])
    low, high = ranges.min(), ranges.max()
    candidates = list(transport.peaks(growth, low, high))
    if generic.longest:
        candidates.append(transport.best_at(growth, generic.longest))
    for direction in (along(unit) for unit in candidates if np.count_nonzero(unit) > 1):
        if _is_less_stable(direction.wave, [d.wave for d in found]):
            found.append(direction)
    # Beneath another instability, a Turing band need not show in the largest growth rate.
    if any(d.wave.kinds for d in found) and not any(d.wave.has_real_band for d in found):
        others = map(along, transport.peaks(negativity, low, high))
        found += itertools.islice((d for d in others if d.wave.has_turing_band), 1)
    return found


def _is_less_stable(wave: Dispersion, others: list[Dispersion]) -> bool:
    """By its fastest wave, or by its pattern; or because it alone is ill-posed."""

    def exceeds(rate: float, rates: Iterable[float]) -> bool:
        return rate > max(rates) + 1e-7 * abs(rate) + wave.resolution

    def is_unbounded(each: Dispersion) -> bool:
        return math.isinf(each.fastest.wavenumber) and each.fastest.growth > 0

    if any(map(is_unbounded, others)):
        return False
    return (
        is_unbounded(wave)
        or exceeds(wave.fastest.growth, (other.fastest.growth for other in others))
        or exceeds(_height(wave), map(_height, others))
    )


def _least_stable_shares(
    equations: UniformEquations, state: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """n^2 for each row of diffusivities: the best of a coarse search, refined."""

    def shares(logarithms: np.ndarray) -> np.ndarray:
        weights = np.exp([0, *logarithms]) / columns.max(axis=1)
        return weights / weights.sum()

    def depth(logarithms: np.ndarray) -> float:
        return -_height(_diffusing(equations, state, shares(logarithms) @ columns))

    ranges = [(-_WIDEST, _WIDEST)] * (len(columns) - 1)
    start = np.atleast_1d(scipy.optimize.brute(depth, ranges, Ns=7, finish=None))
    bounds = [(-3 * _WIDEST, 3 * _WIDEST)] * len(start)
    simplex = start + np.eye(len(start) + 1, len(start), -1)
    options = {"initial_simplex": simplex, "xatol": 1e-3, "fatol": np.inf}
    best = scipy.optimize.minimize(
        depth, start, method="Nelder-Mead", bounds=bounds, options=options
    )
    return shares(best.x)


def _height(wave: Dispersion) -> float:
    """The growth rate of the wave of finite length that stands out, if one does."""
    return -1e300 if wave.pattern is None else wave.pattern.growth
