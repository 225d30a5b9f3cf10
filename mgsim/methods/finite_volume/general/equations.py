"""Any model after discretisation by finite volumes: m du/dt = F(u, s, t), with scalars s(u, t).

An array stacks the rows' deviations, and has the shape (rows, *block). All work is in double.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from sympy import Expr, S

from mgsim.methods.finite_volume.general.balance import Balance
from mgsim.methods.finite_volume.general.plan import Plan
from mgsim.model.depletion import depletion_of
from mgsim.model.model import Model
from mgsim.model.traces import regrowing_rows
from mgsim.parallel.collective import summed
from mgsim.parallel.domain import Domain
from mgsim.parallel.tiles import aligned


class Jacobian(NamedTuple):
    """`values` are those of the `pattern` of the equations' plan. Its rows are the rates and then
    this rank's parts of the scalars. Its columns are the mesh's cells and then the scalars.
    """

    values: np.ndarray
    diagonal: np.ndarray  # the reactions' dR_i/du_i


class GeneralEquations:
    """Every method is collective. Unless its linear solves are `exact`, no equation is linear."""

    def __init__(self, model: Model, domain: Domain, *, exact: bool = True) -> None:
        self.model, self.case, self.domain, self._exact = model, model.case, domain, exact
        self.balance, self.levels = Balance(model, domain), depletion_of(model).levels
        self.traces = regrowing_rows(model) if exact else np.zeros(0, int)
        self._cells = len(model.species) * self.balance.mesh.cells.size
        self._plans: dict[tuple[Expr, ...], Plan] = {}

    @functools.cached_property
    def is_linear(self) -> bool:
        """An exact solver has the whole grid on one rank, so no other rank need agree."""
        return self._exact and self.plan.slopes.is_linear

    @functools.cached_property
    def has_constant_jacobian(self) -> bool:
        return self.is_linear and self.plan.slopes.are_constant

    @functools.cached_property
    def plan(self) -> Plan:
        return Plan(self.balance.graph, [*self._rates, *self.balance.definitions], self._diagonal)

    def zeros(self) -> np.ndarray:
        return aligned((len(self.model.species), *self.domain.shape), self.case.dtype)

    def bind(
        self, fields: np.ndarray, result: np.ndarray, diagonal: np.ndarray | None = None
    ) -> Callable[[float, float], object]:
        plan, shape = self.plan, self.domain.shape
        rates = [(plan[s].reshape(shape), row) for s, row in zip(self._rates, result, strict=True)]
        wanted = () if diagonal is None else diagonal
        slopes = [
            (plan[s].reshape(shape), row) for s, row in zip(self._diagonal, wanted, strict=False)
        ]

        def evaluate(time: float, scale: float) -> None:
            self._run(plan, fields, time)
            for found, row in rates:
                np.multiply(found, scale, out=row, casting="same_kind")
            for found, row in slopes:
                row[...] = found

        return evaluate

    def jacobian(self, fields: np.ndarray, time: float) -> Jacobian:
        self._run(plan := self.plan, fields, time)
        diagonal = np.array([plan[symbol] for symbol in self._diagonal], self.case.dtype)
        diagonal[~np.isfinite(diagonal)] = 0
        return Jacobian(plan.slopes.values(), diagonal.reshape(fields.shape))

    def read(self, symbols: Sequence[Expr], fields: np.ndarray, time: float) -> list[np.ndarray]:
        """Any arrays of the graph, to be used before the next reading."""
        with np.errstate(all="ignore"):
            self._run(plan := self._plan_for(symbols), fields, time)
        return [plan[symbol] for symbol in symbols]

    def residuals(self, fields: np.ndarray, time: float) -> list[np.ndarray]:
        """Of the fields' equations alone, as from `read`."""
        return self.read(self._residuals, fields, time)

    @property
    def has_linear_fields(self) -> bool:
        """With coefficients that never change. It holds for this rank's cells."""
        inputs = self.balance.graph.inputs
        own = [*(inputs[row] for row in self.model.constraints), *self.balance.scalars]
        return self._plan_for(self._residuals).has_fixed_slopes(own)

    def totals(self, symbols: Sequence[Expr], fields: np.ndarray, time: float) -> np.ndarray:
        """Over all ranks, of some scalars of the graph."""
        return summed(self.domain.comm, np.concatenate(self.read(symbols, fields, time)))

    def _plan_for(self, symbols: Sequence[Expr]) -> Plan:
        if (key := tuple(symbols)) not in self._plans:
            self._plans[key] = Plan(self.balance.graph, symbols)
        return self._plans[key]

    def _run(self, plan: Plan, fields: np.ndarray, time: float) -> None:
        self.balance.mesh.extend(fields, plan.inputs[: self._cells])
        scalars = self.balance.scalars  # whether another rank's plan reads one is not known here
        if scalars and (self.domain.comm.size > 1 or not plan.reads.isdisjoint(scalars)):
            plan.inputs[self._cells :] = self._scalars(plan.inputs[: self._cells], time)
        plan(time)

    def _scalars(self, cells: np.ndarray, time: float) -> np.ndarray:
        """s = f(s), always from s = 0, so that it depends on nothing earlier.

        Repeating f settles scalars that only read each other. A true loop, as when a flux depends
        on its own outflow, takes a root finder.
        """
        (plan, is_nested), parts = self._scalar_plan, self.balance.definitions
        plan.inputs[: self._cells] = cells

        def defined(values: np.ndarray) -> np.ndarray:
            plan.inputs[self._cells :] = values
            plan(time)
            return summed(self.domain.comm, np.concatenate([plan[symbol] for symbol in parts]))

        first = values = defined(np.zeros(len(parts)))
        for _ in parts if is_nested else ():
            values, earlier = defined(values), values
            if np.array_equal(values, earlier):
                return values
        if not is_nested or not np.isfinite(first).all():
            return values
        from scipy.optimize import root

        scales = np.where(first, np.abs(first), 1)
        found = root(lambda x: defined(x * scales) / scales - x, 0 * first, tol=1e-12)
        return found.x * scales if np.abs(found.fun).max() < 1e-8 else first * np.nan

    @functools.cached_property
    def _scalar_plan(self) -> tuple[Plan, bool]:
        plan = Plan(self.balance.graph, self.balance.definitions)
        is_nested = not plan.reads.isdisjoint(self.balance.scalars)
        return plan, self.domain.comm.allreduce(is_nested, MPI.LOR)

    @functools.cached_property
    def _rates(self) -> list[Expr]:
        return [self.balance.rate(row) for row in range(len(self.model.species))]

    @property
    def _residuals(self) -> list[Expr]:
        return [self._rates[row] for row in self.model.constraints]

    @functools.cached_property
    def _diagonal(self) -> list[Expr]:
        slopes, balance = depletion_of(self.model).kinetics.jacobian, self.balance
        own = (slopes.get((row, row), S.Zero) for row in range(len(self.model.species)))
        return [balance.on_block(balance.calculus.in_cells(slope)) for slope in own]
