"""The directions of the waves by which a state's stability is judged.

Along a unit vector n, a species diffuses with the sum over axes of D n^2. For two species only the
ratio of these matters, and it is extreme on an axis. With more, an oblique wave may grow alone.
"""

from typing import NamedTuple

import numpy as np
import numpy.typing as npt
import scipy.optimize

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
        return [_any_direction(equations, state)]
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


def _any_direction(equations: UniformEquations, state: np.ndarray) -> Direction:
    """For general transport, which must be alike in all of them."""
    assert equations.transport is not None
    axes, entries = list(equations.case.grid.axes), equations.transport.entries
    units = np.array([np.eye(len(axes))[0], oblique(len(axes))])
    powers = {2: np.zeros((2, len(state), len(state)), complex)}
    values = equations.values([entry.coefficient for entry in entries], state)
    for entry, value in zip(entries, values, strict=True):
        if power := sum(entry.orders):  # the rest is in the Jacobian
            matrices = powers.setdefault(power, np.zeros_like(powers[2]))
            matrices[:, entry.row, entry.column] += (
                value * 1j**power * np.prod(units**entry.orders, axis=1)
            )
    if not all(np.allclose(a, b, rtol=1e-12, atol=0) for a, b in powers.values()):
        need = "such transport to be alike in all directions. Keep only one axis"
        raise equations.case.refusal("species", f"stability needs {need}")
    along = {p: m if m.imag.any() else m.real for p, (m, _) in powers.items()}
    return Direction(
        " and ".join(axes), dict.fromkeys(axes, 1.0), Dispersion(equations, state, along)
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
