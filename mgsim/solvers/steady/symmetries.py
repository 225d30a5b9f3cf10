"""Continuous symmetries: a shift along an axis, a constant added to a row, or a turn of two rows
into each other, as of the phase of a complex field.

Each has a generator g(u), which is the rate of change of u under it. A state that moves along its
symmetries at the speeds s solves F(u) - sum s g(u) = 0, and each g is then a neutral mode.
"""

import itertools
from typing import Literal, NamedTuple

import numpy as np
from sympy import Expr, S, Symbol

from mgsim.expressions import nodes
from mgsim.model.model import Model
from mgsim.solvers.steady.equations import Frame, SteadyEquations, independent
from mgsim.solvers.steady.invariants import Invariants

_FLAT = 1e-7  # a row whose change is this share of its size has none
_FAINT = 1e-6  # of the slow rate: the pull of a term that depends on position, if it has died away
_TAIL = 1e-3  # of a pattern's steepest slope: what may be left of it at a wall
_ROUNDING = 1e-13  # of the fastest rate
_RIM = 0.05  # the share of a closed axis, at each end, in which a free pattern must be flat
_MOST_TURNING = 6  # species among which turns are looked for


class Symmetry(NamedTuple):
    kind: Literal["translation", "level", "phase"]
    places: tuple[int, ...]  # the axis, the row, or the two rows

    def generator(self, equations: SteadyEquations, state: np.ndarray) -> np.ndarray:
        if self.kind == "translation":
            return -equations.mass * equations.derivative(state, *self.places)
        result = np.zeros_like(state)
        if self.kind == "level":
            result[self.places] = 1
        else:
            (a, b), values = self.places, state + equations.backgrounds
            result[a], result[b] = -values[b], values[a]
        return result

    def name(self, equations: SteadyEquations) -> str:
        model = equations.model
        if self.kind == "translation":
            return model.axes[self.places[0]].name
        return f"{self.kind}({', '.join(model.held[row].unknown.name for row in self.places)})"


class Motion(NamedTuple):
    """Of a state along those symmetries that change it."""

    speeds: dict[Symmetry, float]
    generators: list[np.ndarray]
    rates: list[float]  # the largest share of a row's size by which each changes it in unit time

    def frame(self, equations: SteadyEquations, slowest: float) -> Frame:
        """Without motions whose rates are below `slowest`."""
        rows, axes = equations.shape[0], len(equations.shape) - 1
        frame = Frame(np.zeros(axes), np.zeros((rows, rows)))
        for ((kind, places), speed), rate in zip(self.speeds.items(), self.rates, strict=True):
            if kind == "translation" and rate > slowest:
                frame.velocity[places] = speed
            elif kind == "phase" and rate > slowest:
                frame.rotation[places], frame.rotation[places[::-1]] = speed, -speed
        return frame


AT_REST = Motion({}, [], [])


def find_motion(
    equations: SteadyEquations,
    symmetries: list[Symmetry],
    invariants: Invariants,
    state: np.ndarray,
    rates: np.ndarray,
    scales: np.ndarray,
) -> Motion:
    """The speeds that account for most of the `rates`, by least squares."""
    found, sizes = {}, {}
    for symmetry in symmetries:
        generator = invariants.project(symmetry.generator(equations, state)) / scales
        sizes[symmetry] = float(equations.largest(np.abs(generator)).max())
        if sizes[symmetry] * _reach(equations, symmetry, scales) > _FLAT:
            found[symmetry] = generator
    if not found:
        return AT_REST
    kept, products = independent(equations, list(found.values()), 1e-3)
    chosen, scaled = [list(found)[number] for number in kept], rates / scales
    speeds = np.linalg.solve(products, [equations.dot(found[s], scaled) for s in chosen])
    return Motion(
        dict(zip(chosen, speeds.tolist(), strict=True)),
        [np.multiply(found[s], scales, out=found[s]) for s in chosen],
        [abs(speed) * sizes[s] for s, speed in zip(chosen, speeds, strict=True)],
    )


def find_symmetries(
    equations: SteadyEquations,
    invariants: Invariants,
    state: np.ndarray,
    scales: np.ndarray,
    slow_rate: float,
    fastest_rate: float,
) -> list[Symmetry]:
    """Those that hold near a state, and that change none of its conserved totals."""
    found = [
        Symmetry("translation", (axis,))
        for axis in range(len(equations.model.axes))
        if _can_slide(equations, axis, state, scales, slow_rate)
    ]
    inner = _inner_candidates(equations)
    found += [s for s in inner if _commutes(equations, s, found, state, scales, fastest_rate)]

    def keeps_totals(symmetry: Symmetry) -> bool:
        generator = invariants.project(symmetry.generator(equations, state))
        noise = _FLAT * scales / _reach(equations, symmetry, scales)
        return all(
            abs(equations.dot(weight, generator))
            <= equations.dot(np.abs(weight), _TAIL * np.abs(generator) + noise)
            for weight in invariants.weights
        )

    return list(filter(keeps_totals, found)) if invariants.weights else found


def _reach(equations: SteadyEquations, symmetry: Symmetry, scales: np.ndarray) -> float:
    """A large move along it."""
    if symmetry.kind == "translation":
        return list(equations.domain.grid.axes.values())[symmetry.places[0]].length
    return float(scales[symmetry.places].item()) if symmetry.kind == "level" else 1.0


def is_pinned(model: Model, x: Symbol) -> bool:
    """Whether anything but a reaction keeps a state from sliding along an axis."""
    case, line = model.case, model.case.grid.axes[x.name]
    if x.name not in "xyz" or not line.uniform or line.size < 3:
        return True
    fixed: list[Expr] = [*model.boundary_terms, *(S(b.where) for b in case.boundary.values())]
    for equation in model.equations:
        fixed += [*equation.flux, equation.source, *model.reductions.values()]
        fixed += [equation.unknown.presence, equation.unknown.partition]
    if case.cmc is not None:
        fixed += case.cmc.dissipation.expressions
    sides = (side for b in case.boundary.values() for side in b.side if side.axis == x.name)
    if any(part.has(x) for part in fixed) or any(
        line.periodic or 0 < side.face(line) < line.size for side in sides
    ):
        return True
    return any(isinstance(reduction, nodes.Probe) for reduction in model.reductions.values())


def _can_slide(
    equations: SteadyEquations, axis: int, state: np.ndarray, scales: np.ndarray, slow_rate: float
) -> bool:
    """A closed axis counts if the pattern is far from both ends, as a front may be. A source that
    depends on position does not matter once it has all but died away.
    """
    model, domain, x = equations.model, equations.domain, equations.model.axes[axis]
    case, line = model.case, model.case.grid.axes[x.name]
    if is_pinned(model, x):
        return False

    changes = np.abs(equations.beside(state, axis, 1) - state) / scales  # for a shift by one cell
    largest = float(equations.largest(changes).max())
    if not line.periodic:
        rim, cells = max(3, _RIM * line.size), domain.layout.cells[axis]
        in_rim = changes * ((cells < rim) | (cells >= line.size - 1 - rim))
        is_flat = largest * line.size < _TAIL
        if is_flat or not equations.largest(in_rim).max() < _TAIL * largest:
            return False
    values = {nodes.TIME: equations.time, **dict(zip(case.unknowns, state, strict=True))}
    values |= dict.fromkeys(model.reductions, 1.0)
    for row, rate in enumerate(model.kinetics.rates):
        if rate.has(x):
            moved = rate.xreplace({x: x + nodes.exact(line.length / line.size)}) - rate
            change = np.abs(domain.evaluate(moved, values, state.dtype))[None] / scales[row]
            if not equations.largest(change).max() <= _FAINT * slow_rate * largest:
                return False
    return True


def _inner_candidates(equations: SteadyEquations) -> list[Symmetry]:
    """A constant can be added only to what no reaction reads. Rows that turn diffuse alike."""
    model = equations.model
    rows = [row for row in range(len(model.held)) if row not in model.constraints]
    read = {column for _, column in model.kinetics.jacobian}
    found = [Symmetry("level", (row,)) for row in rows if row not in read]
    species = [row for row in rows if row < len(model.species)]
    for a, b in itertools.combinations(species if len(species) <= _MOST_TURNING else (), 2):
        linear, diffusivities = model.kinetics.linear, model.diffusivities
        is_alike = linear[a, a] == linear[b, b] and linear[a, b] == -linear[b, a]
        is_centred = not model.backgrounds[[a, b]].any()
        if (diffusivities[a] == diffusivities[b]).all() and (is_alike or not is_centred):
            found.append(Symmetry("phase", (a, b)))
    return found


def _commutes(
    equations: SteadyEquations,
    symmetry: Symmetry,
    translations: list[Symmetry],
    state: np.ndarray,
    scales: np.ndarray,
    fastest_rate: float,
) -> bool:
    """Whether F moves with the state to within rounding, for a nearby one that is not steady.
    Adding a constant to a velocity also sets the state travelling, which counts as no change.
    """
    offsets = equations.by_row(np.linspace(0.02, 0.05, len(state)))
    trial = state + offsets * (scales + np.abs(state))
    rates, generator = equations.rates(trial), symmetry.generator(equations, trial)
    if symmetry.kind == "level":
        change = equations.rates(trial + _reach(equations, symmetry, scales) * generator) - rates
    else:  # a turn by the angle whose sine is 0.6
        shrink = 0.2 * equations.by_row(np.isin(range(len(state)), symmetry.places))
        turned = trial + 0.6 * generator - shrink * (trial + equations.backgrounds)
        rates += 0.6 * symmetry.generator(equations, rates - equations.backgrounds) - shrink * rates
        change, scales = equations.rates(turned) - rates, np.maximum(scales, equations.backgrounds)
    change /= scales
    for translation in translations if symmetry.kind == "level" else ():
        along = translation.generator(equations, trial) / scales
        change -= along * equations.dot(along, change) / (equations.dot(along, along) or 1)
    return bool(np.sqrt(equations.means(change**2)).max() <= _ROUNDING * fastest_rate)
