"""The species' terms, linearised about a flat state with their coefficients frozen.

A small wave v exp(i k . x) then obeys dv/dt = (J + T(k)) v, where J is the reactions' Jacobian and

    T(k)[row, column] = sum over the entries of coefficient (i k_x)^p (i k_y)^q (i k_z)^r.

A wave leaves a mean as it is, so each reduction keeps the value that it has in the flat state.
A probe does feel a wave, but forces only the uniform mode with it, and so changes no growth rate.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Expr, S, Symbol

from mgsim.expressions import nodes
from mgsim.expressions.evaluate import evaluate
from mgsim.model.model import Model
from mgsim.model.terms import Term
from mgsim.model.zeros import NOT_REAL

Orders = tuple[int, ...]  # of a derivative, along each axis


class Entry(NamedTuple):
    row: int
    column: int
    orders: Orders
    coefficient: Expr  # of the concentrations, position and time
    term: Term


class Linearisation:
    """`readings` are flat values for some reductions. An outflow is otherwise 0, and an area 1."""

    def __init__(self, model: Model, readings: Mapping[Expr, Expr] | None = None) -> None:
        self._model, unknowns = model, [equation.unknown for equation in model.species]
        self._columns = {u.symbol: column for column, u in enumerate(unknowns)}
        self._in_full = {u.symbol: Symbol(u.name) - u.background for u in unknowns}
        for symbol, reduction in model.reductions.items():
            self._in_full[symbol] = (readings or {}).get(reduction, self._flat_value(reduction))
        self.entries: list[Entry] = []
        for row, equation in enumerate(model.species):
            for term in equation.terms:
                sums: dict[tuple[int, Orders], Expr] = defaultdict(lambda: S.Zero)
                for column, orders, slope in self._slopes(as_rate(term, model)):
                    sums[column, orders] += slope
                self.entries += [Entry(row, *key, c, term) for key, c in sums.items() if c != 0]

    def when_flat(self, expression: Expr) -> Expr:
        """A part of a term, in the concentrations, where no derivative is other than zero."""
        slopes = expression.atoms(nodes.Partial, nodes.Diff)
        return expression.xreplace(dict.fromkeys(slopes, S.Zero) | self._in_full)

    def matrices(
        self, values: Mapping[Expr, Any], waves: np.ndarray, term: Term | None = None
    ) -> np.ndarray:
        """T with its fields `eliminated`, or one term's part. The shape is (*points, waves, n, n).

        `waves` has the shape (waves, axes). A coefficient that is not finite counts as 0.
        """
        points, size = np.broadcast_shapes(*map(np.shape, values.values())), len(self._columns)
        result = np.zeros((*points, len(waves), size, size), complex)
        for entry in (entry for entry in self.entries if term in (None, entry.term)):
            coefficient = np.nan_to_num(evaluate(entry.coefficient, values), posinf=0, neginf=0)
            factors = 1j ** sum(entry.orders) * np.prod(waves**entry.orders, axis=1)
            result[..., entry.row, entry.column] += np.multiply.outer(coefficient, factors)
        return eliminated(result, () if term else self._model.constraints)

    def _flat_value(self, reduction: Expr) -> Expr:
        if isinstance(reduction, nodes.Outflow | nodes.Area):
            return S.One * isinstance(reduction, nodes.Area)
        grid = self._model.case.grid
        volume = math.prod(grid.cell_measures(name).sum() for name in grid.axes)
        scale = nodes.exact(volume) if isinstance(reduction, nodes.Total) else 1
        return scale * self.when_flat(reduction.args[0])

    def _slopes(self, expression: Expr) -> Iterator[tuple[int, Orders, Expr]]:
        leaves = {*expression.atoms(nodes.Partial, nodes.Diff), *self._columns}
        dummies = {leaf: sympy.Dummy() for leaf in sorted(leaves, key=sympy.default_sort_key)}
        plain = expression.xreplace(dummies)
        flat = {dummy: self._in_full.get(leaf, S.Zero) for leaf, dummy in dummies.items()}
        flat |= {symbol: self._in_full[symbol] for symbol in self._model.reductions}
        for leaf, dummy in dummies.items():
            if not plain.has(dummy) or (slope := nodes.slope_of(plain, dummy).xreplace(flat)).has(
                *NOT_REAL
            ):
                continue
            inner, *labels = leaf.args or [leaf]
            if inner in self._columns:
                yield (
                    self._columns[inner],
                    raised((0,) * len(self._model.axes), labels, self._model),
                    slope,
                )
                continue
            for column, orders, factor in self._slopes(inner):
                yield column, raised(orders, labels, self._model), slope * factor


def linearisation_of(model: Model) -> Linearisation:
    if "_linearisation" not in vars(model):
        vars(model)["_linearisation"] = Linearisation(model)
    return vars(model)["_linearisation"]


def eliminated(matrices: np.ndarray, constraints: Sequence[int]) -> np.ndarray:
    """What is left of matrices of shape (..., rows, columns) once some rows are held at zero:
    their Schur complement, with zeros in those rows and columns. A field that is left free is 0.
    """
    for row in constraints:
        pivots = matrices[..., row, row, None, None]
        through = matrices[..., :, row, None] * matrices[..., None, row, :]
        matrices = matrices - through / np.where(pivots == 0, np.inf, pivots)
        matrices[..., row, :] = matrices[..., :, row] = 0
    return matrices


def oblique(axes: int) -> np.ndarray:
    """A unit vector that lies along no axis or diagonal. What is the same along it and along an
    axis is taken to be isotropic.
    """
    vector = np.sqrt([0.29, 0.47, 0.61][:axes])
    return vector / np.linalg.norm(vector)


def as_rate(term: Term, model: Model) -> Expr:
    """source - div(flux), in Cartesian coordinates."""
    pairs = zip(term.flux, model.axes, strict=False)
    changes = (nodes.Diff(flux, nodes.label(x.name)) for flux, x in pairs if flux != 0)
    return term.source - sympy.Add(*changes)


def raised(orders: Orders, labels: list[Expr], model: Model) -> Orders:
    """After further derivatives along some axes."""
    pairs = zip(orders, model.axes, strict=True)
    return tuple(order + labels.count(nodes.label(axis.name)) for order, axis in pairs)
