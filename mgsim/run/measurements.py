"""Fields and series of the solution as it stands."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy
from mpi4py import MPI
from sympy import Expr

from mgsim.expressions import nodes
from mgsim.expressions.evaluate import evaluate
from mgsim.stepper import Stepper


class Measurements:
    """Good for one instant. Each field is fetched, and each reduction made, only once."""

    def __init__(self, stepper: Stepper, time: float) -> None:
        self._stepper = stepper
        self._domain = stepper.domain
        self._numbers: dict[Expr, float] = {nodes.TIME: time}
        self._fields: dict[Expr, np.ndarray] = {}

    def field(self, expression: Expr) -> np.ndarray:
        """Values on this rank's block, not to be changed. Collective."""
        values = self._values(expression)
        if expression in self._fields:
            return self._fields[expression]
        return self._domain.evaluate(expression, values, self._stepper.case.dtype)

    def series(self, series: Mapping[str, Expr]) -> dict[str, float]:
        """Collective."""
        centred = {name: self._stepper.case.centred(value) for name, value in series.items()}
        return {name: float(evaluate(e, self._values(e))) for name, e in centred.items()}

    def _values(self, expression: Expr) -> dict[Expr, Any]:
        """The fields and reductions in an expression, found in the same order on every rank."""
        values: dict[Expr, Any] = {nodes.TIME: self._numbers[nodes.TIME]}
        walk = sympy.preorder_traversal(expression)
        for node in walk:
            if isinstance(node, nodes.Reduction):
                if node not in self._numbers:
                    self._numbers[node] = self._reduce(node)
                values[node] = self._numbers[node]
                walk.skip()
            elif node in self._stepper.case.unknowns:
                if node not in self._fields:
                    self._fields[node] = self._stepper.field(node)
                values[node] = self._fields[node]
                walk.skip()
        return values

    def _reduce(self, node: Expr) -> float:
        integrand, domain = node.args[0], self._domain
        values = self._values(integrand)
        if isinstance(node, nodes.Probe):
            return self._probe(integrand, values, [float(a) for a in node.args[1:]])
        if isinstance(node, nodes.Mean | nodes.Total):
            total = domain.integral(integrand, values)
            return total / domain.volume if isinstance(node, nodes.Mean) else total
        sign = 1 if isinstance(node, nodes.Largest) else -1
        local = np.max([np.max(sign * part) for _, part in domain.chunks(integrand, values)])
        if domain.comm.allreduce(bool(np.isnan(local)), MPI.LOR):
            return math.nan
        return sign * domain.comm.allreduce(float(local), MPI.MAX)

    def _probe(self, expression: Expr, values: dict[Expr, Any], point: list[float]) -> float:
        """Each field is interpolated, since a function of it may be too rough to be."""
        for key, value in values.items():
            if key in self._fields:
                values[key] = self._stepper.probe(key, value, point)
        position = dict(zip(self._domain.coordinates, point, strict=True))
        return float(evaluate(expression, values | position))
