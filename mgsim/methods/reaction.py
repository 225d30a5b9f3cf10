"""Advances the reaction alone, d phi / dt = R(phi, x, t), by one step in every cell."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr, Symbol

from mgsim.case.settings import Solver
from mgsim.expressions.horner import horner
from mgsim.expressions.nodes import TIME, Absolute, Both, Less, Where
from mgsim.kernels.program import Program
from mgsim.kernels.statements import Kernel
from mgsim.model.kinetics import Kinetics
from mgsim.model.model import Model
from mgsim.parallel.domain import Domain
from mgsim.solvers.pointwise import PointwiseNewton, PointwiseSystem
from mgsim.stepping.times import inside

_GAMMA = 1 - math.sqrt(0.5)


class _Step(NamedTuple):
    program: Program
    kinetics: Kinetics
    start: Symbol
    end: Symbol
    length: Symbol

    def at(self, expressions: Sequence[Expr], state: Sequence[Expr], time: Expr) -> list[Symbol]:
        """The values of expressions in phi and t."""
        values = {**dict(zip(self.kinetics.deviations, state, strict=True)), TIME: time}
        return self.program.let([expression.xreplace(values) for expression in expressions])

    def rates(self, state: Sequence[Expr], time: Expr) -> list[Symbol]:
        terms = self.at(
            [horner(t, self.kinetics.deviations) for t in self.kinetics.terms], state, time
        )
        return self.program.let(self.kinetics.combine(state, terms))

    def advanced(self, state: Sequence[Expr], by: Expr, slopes: Sequence[Expr]) -> list[Symbol]:
        return self.program.let([phi + by * k for phi, k in zip(state, slopes, strict=True)])


def reaction_order(solver: Solver) -> int:
    return {"rk4": 4, "taylor": solver.taylor_order, "implicit": 2}[solver.reaction]


class ReactionStep:
    """Updates one array for each species in place, and returns whether any cell failed.

    Such a cell keeps its old values, so that there is something left to diagnose.
    """

    def __init__(self, model: Model, domain: Domain) -> None:
        self._is_implicit = model.case.solver.reaction == "implicit"
        if self._is_implicit:
            self._stage = _implicit_stage(model, domain)
        else:
            self._kernel = _explicit_step(model, domain)

    def __call__(
        self, arrays: Sequence[np.ndarray], time: float, length: float, chunk: slice = slice(None)
    ) -> bool:
        """For arrays that hold the part `chunk` of the block."""
        if self._is_implicit:
            return self._implicit(arrays, time, length, chunk)
        return bool(self._kernel(arrays, [*inside(time, length), length], chunk)[0])

    def over(
        self, arrays: Sequence[np.ndarray], time: float, length: float
    ) -> Callable[[slice], bool]:
        """For arrays that hold the whole block: a function that advances a chunk of them."""
        if self._is_implicit:
            return lambda chunk: self([array[chunk] for array in arrays], time, length, chunk)
        advance = self._kernel.over(arrays, [*inside(time, length), length])
        return lambda chunk: advance(chunk)[0] > 0

    def _implicit(
        self, arrays: Sequence[np.ndarray], time: float, length: float, chunk: slice
    ) -> bool:
        """The two-stage, second-order, L-stable SDIRK method (Alexander 1977), g = 1 - 1/sqrt(2):

        U1 = phi + g h R(U1, t + g h)
        U2 = phi + (1 - g) / g (U1 - phi) + g h R(U2, t + h)
        """
        known, (start, end) = np.array([array.ravel() for array in arrays]), inside(time, length)
        newton, weight = PointwiseNewton(self._stage, list(known), chunk), _GAMMA * length
        newton.values[...] = known
        newton.solve(start + weight, weight)
        with np.errstate(all="ignore"):
            known += (1 - _GAMMA) / _GAMMA * (newton.values - known)
        newton.solve(end, weight)
        is_finite = np.isfinite(newton.values).all(axis=0)
        for array, values in zip(arrays, newton.values, strict=True):
            np.copyto(array.reshape(-1), values, where=is_finite)
        return not is_finite.all()


def _implicit_stage(model: Model, domain: Domain) -> PointwiseSystem:
    """U = known + weight R(U, t)"""
    unknowns, weight = model.kinetics.deviations, sympy.Dummy()
    known = sympy.symbols(f"known:{len(unknowns)}", cls=sympy.Dummy)
    parts = zip(unknowns, known, model.kinetics.rates, strict=True)
    size = sympy.Add(*map(Absolute, (*unknowns, *known)))
    return PointwiseSystem(
        [u - given - weight * rate for u, given, rate in parts],
        unknowns,
        fields=known,
        scalars=[TIME, weight],
        floors=[64 * float(np.finfo(model.case.dtype).eps) * size] * len(unknowns),
        origins=[0.0] * len(unknowns),
        dtype=model.case.dtype,
        coordinates=domain.coordinates,
    )


def _explicit_step(model: Model, domain: Domain) -> Kernel:
    """Its scalars are the step's first time, last time and length."""
    solver, program = model.case.solver, Program(model.case.dtype, domain.coordinates)
    cells = [program.array() for _ in model.species]
    step = _Step(program, model.kinetics, program.scalar(), program.scalar(), program.scalar())
    old = [program.load(cell) for cell in cells]
    is_taylor = solver.reaction == "taylor"
    new = _taylor(step, old, solver.taylor_order) if is_taylor else _runge_kutta(step, old)
    finite, *others = (Less(Absolute(value), sympy.oo) for value in new)
    for other in others:
        (finite,) = program.let([Both(finite, other)])
    program.store(
        [Where(finite, after, before) for before, after in zip(old, new, strict=True)], cells
    )
    program.largest([Where(finite, 0, 1)])
    return program.compile()


def _runge_kutta(step: _Step, phi: list[Symbol]) -> list[Symbol]:
    """The classical fourth-order method: phi + h (k1 + 2 k2 + 2 k3 + k4) / 6."""
    h, middle = step.length, (step.start + step.end) / 2
    k1 = step.rates(phi, step.start)
    k2 = step.rates(step.advanced(phi, h / 2, k1), middle)
    k3 = step.rates(step.advanced(phi, h / 2, k2), middle)
    k4 = step.rates(step.advanced(phi, h, k3), step.end)
    sums = [a + 2 * b + 2 * c + d for a, b, c, d in zip(k1, k2, k3, k4, strict=True)]
    return step.advanced(phi, h / 6, step.program.let(sums))


def _taylor(step: _Step, phi: list[Symbol], order: int) -> list[Symbol]:
    """The series phi(t + h) = sum of a_n h^n, up to n = order.

    Putting the series into the equation gives (n + 1) a_(n+1) = R_n, the coefficient of h^n in R.
    R_n involves a_0 to a_n only, and follows from R_(n-1) by the chain rule:

        n R_n = dR_(n-1)/dt + sum over j < n of (j + 1) a_(j+1) dR_(n-1)/da_j
    """
    kinetics = step.kinetics
    values = {**dict(zip(kinetics.deviations, phi, strict=True)), TIME: step.start}
    terms = [term.xreplace(values) for term in kinetics.terms]
    series = [phi]
    for n in range(order):
        if n > 0:
            slopes = {step.start: sympy.S.One}
            for j in range(n):
                slopes |= {a: (j + 1) * b for a, b in zip(series[j], series[j + 1], strict=True)}
            terms = [_total_derivative(term, slopes) / n for term in terms]
        rates = kinetics.combine(series[n], step.program.let(terms))
        series.append(step.program.let([rate / (n + 1) for rate in rates]))

    total = series.pop()
    while series:
        total = step.advanced(series.pop(), step.length, total)
    return total


def _total_derivative(expression: Expr, slopes: Mapping[Symbol, Expr]) -> Expr:
    # Term by term, so that like terms merge and a polynomial stays short.
    return sympy.Add(
        *(
            piece * slopes[symbol]
            for term in sympy.Add.make_args(expression)
            for symbol in term.free_symbols & slopes.keys()
            for piece in sympy.Add.make_args(term.diff(symbol))
        )
    )
