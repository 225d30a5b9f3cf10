"""Probes, outflows and derivatives, from the same graph that the steps use. All are collective."""

import functools
from collections.abc import Sequence

import numpy as np
from sympy import Expr

from mgsim.methods.finite_volume.general.equations import GeneralEquations


class GeneralReadings:
    def __init__(self, equations: GeneralEquations) -> None:
        self._equations, self._balance = equations, equations.balance
        self._reduction = functools.cache(self._balance.reductions.of)
        self._sizes = functools.cache(self._balance.sizes)
        self._slope = functools.cache(
            lambda e: self._balance.on_block(self._balance.calculus.in_cells(e))
        )

    def reduce(self, fields: np.ndarray, reductions: Sequence[Expr], time: float) -> list[float]:
        return self._equations.totals([*map(self._reduction, reductions)], fields, time).tolist()

    def derivative(self, fields: np.ndarray, slope: Expr, time: float) -> np.ndarray:
        (found,) = self._equations.read([self._slope(slope)], fields, time)
        return found.reshape(fields.shape[1:]).astype(fields.dtype)

    def balance_of(self, fields: np.ndarray, row: int, time: float) -> list[float]:
        """For a floating field, the last three arguments of `judge_balance`."""
        return self._equations.totals(self._sizes(row), fields, time).tolist()
