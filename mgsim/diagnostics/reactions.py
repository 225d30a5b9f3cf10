"""The rates and their Jacobian at a few points, and the growth of small waves there."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from mgsim.expressions.evaluate import evaluate
from mgsim.expressions.nodes import TIME
from mgsim.model.kinetics import sparse_jacobian
from mgsim.model.linearisation import Linearisation, linearisation_of
from mgsim.model.model import Model
from mgsim.model.traces import trace_growth_rates

Place = Mapping[Expr, Any]  # the positions of the points, and the time
_WAVES = 24


class Reactions:
    """A state holds full concentrations, with the shape (species, *points)."""

    def __init__(self, model: Model) -> None:
        self.model, self.case = model, model.case
        self.symbols = [sympy.Symbol(name) for name in model.rates]
        self.expressions = list(map(model.in_concentrations, model.rates.values()))
        self.slopes = sparse_jacobian(self.expressions, self.symbols)
        varying = set().union(*(slope.free_symbols for slope in self.slopes.values()))
        #: For each species, whether the Jacobian depends on it.
        self.is_nonlinear = np.array([c in varying for c in self.symbols], dtype=bool)
        self.jacobian_has_time = TIME in varying
        positions = varying - {TIME, *self.symbols}
        self.jacobian_has_position = bool(positions)
        #: The sum of the slopes that depend on position, largest where growth is likeliest.
        self.local_slopes = sympy.Add(*(s for s in self.slopes.values() if s.has(*positions)))

    def rates(self, state: np.ndarray, place: Place, *, sources: bool = True) -> np.ndarray:
        """Without `sources`, the terms of position or time alone are left out."""
        values, rates = self.values(state, place), np.empty(state.shape)
        for i, rate in enumerate(self.expressions if sources else self._without_sources):
            rates[i] = evaluate(rate, values)
        return rates

    def jacobian(self, state: np.ndarray, place: Place) -> np.ndarray:
        """Shape (*points, species, species), with 0 where a slope is not finite."""
        values = self.values(state, place)
        jacobian = np.zeros((*state.shape[1:], len(state), len(state)))
        for (i, j), slope in self.slopes.items():
            jacobian[..., i, j] = evaluate(slope, values)
        return np.nan_to_num(jacobian, posinf=0, neginf=0)

    @functools.cached_property
    def trace_growth(self) -> list[Expr | None]:
        return trace_growth_rates(self.model)

    def growth_rates(self, state: np.ndarray, place: Place, members: np.ndarray) -> np.ndarray:
        """At each point, the largest real part of an eigenvalue of L(k) over the grid's k.

        Only the species that `members` marks there take part; its shape is (species, points). If
        others hold them in check, as an inhibitor does its activator, the rate is that of all.
        """
        rates, jacobians = np.zeros(state.shape[1]), self.jacobian(state, place)

        def among(kind: np.ndarray, points: np.ndarray) -> np.ndarray:
            blocks = jacobians[points][:, kind][:, :, kind]
            if not self.transport:
                return _abscissas(blocks, self.decays(kind))
            waves = self.waves(np.geomspace(1 / max(self.case.grid.shape), 1, _WAVES))
            values = self.values(state, place).items()
            there = {s: np.broadcast_to(v, points.shape)[points] for s, v in values}
            moving = self.transport.matrices(there, waves)[..., kind, :][..., kind]
            return _largest_real_parts(blocks[:, None] + moving)

        kinds, kind_of = np.unique(members.T, axis=0, return_inverse=True)
        for number, kind in enumerate(kinds):
            if kind.any():
                points = kind_of.ravel() == number
                rates[points] = among(kind, points)
        if (partial := (rates > 0) & ~members.all(axis=0)).any():
            rates[partial] = np.minimum(rates[partial], among(np.ones(len(members), bool), partial))
        return rates

    @functools.cached_property
    def transport(self) -> Linearisation | None:
        """If there is more to it than diffusion, and no flow that is solved for."""
        is_general = self.model.general_transport and not self.case.has_solved_flow
        return linearisation_of(self.model) if is_general else None

    def waves(self, fractions: np.ndarray) -> np.ndarray:
        """Along each axis and along the diagonal, as fractions of the grid's highest k."""
        return np.multiply.outer(fractions, self._shortest_waves).reshape(-1, len(self.model.axes))

    @functools.cached_property
    def _shortest_waves(self) -> np.ndarray:
        highest = [np.pi * axis.size / axis.length for axis in self.case.grid.axes.values()]
        return np.unique([*np.diag(highest), highest], axis=0)

    def decays(self, members: np.ndarray) -> np.ndarray:
        """D k^2 of some species for a range of waves, shape (waves, members)."""
        diffusivities = self.model.diffusivities[members]
        rows = [np.zeros((1, len(diffusivities)))]
        for axis, column in zip(self.case.grid.axes.values(), diffusivities.T, strict=True):
            if np.ptp(column):  # where all diffuse alike, no wave outgrows k = 0
                k = np.pi / axis.length * np.geomspace(1, axis.size, _WAVES)
                rows.append(np.outer(k**2, column))
        return np.unique(np.concatenate(rows), axis=0)

    @functools.cached_property
    def _without_sources(self) -> list[Expr]:
        def is_kept(term: Expr) -> bool:
            return not term.free_symbols or not term.free_symbols.isdisjoint(self.symbols)

        return [sympy.Add(*filter(is_kept, sympy.Add.make_args(r))) for r in self.expressions]

    def values(self, state: np.ndarray, place: Place) -> dict[Expr, Any]:
        return {**place, **dict(zip(self.symbols, state, strict=True))}


def _abscissas(jacobians: np.ndarray, decays: np.ndarray) -> np.ndarray:
    # Most points share a state, so matrices that agree to six digits are solved once.
    flat = jacobians.reshape(len(jacobians), -1)
    fractions, exponents = np.frexp(flat * (np.abs(flat) > 1e-12 * np.abs(flat).max()))
    keys = np.ldexp(fractions.round(6), exponents)
    _, distinct, copies = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    matrices = jacobians[distinct, None] - decays[:, None] * np.eye(decays.shape[1])
    return _largest_real_parts(matrices)[copies.ravel()]


def _largest_real_parts(matrices: np.ndarray) -> np.ndarray:
    """Over the waves, for matrices of shape (points, waves, species, species)."""
    values = np.linalg.eigvals(matrices)
    largest = values.real.max(axis=-1)
    largest[np.abs(largest) < 1e-13 * np.abs(values).max(axis=-1)] = 0  # a conserved sum
    return largest.max(axis=-1)
