"""Probes, outflows and derivatives, from the same graph that the steps use. All are collective."""

import functools
from collections.abc import Sequence

import numpy as np
from sympy import Expr

from mgsim.methods.finite_volume.general.equations import GeneralEquations
from mgsim.stepping.abilities import Surface


class GeneralReadings:
    def __init__(self, equations: GeneralEquations) -> None:
        self._equations, self._balance = equations, equations.balance
        self._reduction = functools.cache(self._balance.reductions.of)
        self._sizes = functools.cache(self._balance.sizes)
        self._faces = functools.cache(self._find_faces)
        self._slope = functools.cache(
            lambda e: self._balance.on_block(self._balance.calculus.in_cells(e))
        )

    def reduce(self, fields: np.ndarray, reductions: Sequence[Expr], time: float) -> list[float]:
        return self._equations.totals([*map(self._reduction, reductions)], fields, time).tolist()

    def derivative(self, fields: np.ndarray, slope: Expr, time: float) -> np.ndarray:
        (found,) = self._equations.read([self._slope(slope)], fields, time)
        return found.reshape(fields.shape[1:]).astype(fields.dtype)

    def on_surface(self, fields: np.ndarray, species: str, time: float) -> Surface:
        """As `Surfaces.on_surface`."""
        faces, symbols = self._faces(species)
        found = iter(self._equations.read(symbols, fields, time))
        model, parts = self._equations.model, []
        for links, areas in faces:
            values = {u: next(found) for u in model.case.unknowns}
            values |= {x: links.given[x] for x in model.axes}
            parts.append((areas[areas > 0], {key: a[areas > 0] for key, a in values.items()}))
        return parts

    def _find_faces(self, species: str) -> tuple[list, list[Expr]]:
        """Its links and areas, and the symbols of the unknowns on each set of links in turn."""
        balance, unknowns = self._balance, self._equations.case.unknowns
        faces = balance.reductions.faces_of(species)
        pairs = ((links, u) for links, _ in faces for u in unknowns)
        return faces, [balance.graph.array(k, balance.calculus.on_faces(u, k)) for k, u in pairs]

    def balance_of(self, fields: np.ndarray, row: int, time: float) -> list[float]:
        """For a floating field, the last three arguments of `judge_balance`."""
        return self._equations.totals(self._sizes(row), fields, time).tolist()
