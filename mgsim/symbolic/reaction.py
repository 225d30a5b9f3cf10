"""Kernels that advance the reaction alone, d phi / dt = R(phi, x, t), by one step in every cell."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr, Symbol

from mgsim.case.settings import Solver
from mgsim.expressions.nodes import TIME
from mgsim.symbolic.kinetics import Kinetics
from mgsim.symbolic.program import Kernel, Program

_NEWTON_ITERATIONS = 40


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
        terms = self.at(self.kinetics.terms, state, time)
        return self.program.let(self.kinetics.combine(state, terms))

    def advanced(self, state: Sequence[Expr], by: Expr, slopes: Sequence[Expr]) -> list[Symbol]:
        return self.program.let([phi + by * k for phi, k in zip(state, slopes, strict=True)])


def reaction_order(solver: Solver) -> int:
    return {"rk4": 4, "taylor": solver.taylor_order, "implicit": 2}[solver.reaction]


def compile_reaction(
    kinetics: Kinetics, solver: Solver, dtype: np.dtype, coordinates: Mapping[Expr, np.ndarray]
) -> Kernel:
    """A kernel that updates one array for each species in place.

    Its scalars are the step's first time, last time and length. It returns whether any cell failed.
    Such a cell keeps its old values, so that there is something left to diagnose.
    """
    program = Program(dtype, coordinates)
    cells = [program.array() for _ in kinetics.deviations]
    step = _Step(program, kinetics, program.scalar(), program.scalar(), program.scalar())
    old = [program.load(cell) for cell in cells]
    if solver.reaction == "rk4":
        new = _runge_kutta(step, old)
    elif solver.reaction == "taylor":
        new = _taylor(step, old, solver.taylor_order)
    else:
        new = _implicit(step, old, float(np.finfo(dtype).eps))

    program.before_loop("failures = 0")
    finite = program.load(" & ".join(f"(abs({value}) < real(np.inf))" for value in new))
    program.line(f"failures += not {finite}")
    for cell, before, after in zip(cells, old, new, strict=True):
        program.line(f"{cell} = {after} if {finite} else {before}")
    return program.compile(returns="failures > 0")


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


def _implicit(step: _Step, phi: list[Symbol], epsilon: float) -> list[Symbol]:
    """The two-stage, second-order, L-stable SDIRK method (Alexander 1977), g = 1 - 1/sqrt(2):

    U1 = phi + g h R(U1, t + g h)
    U2 = phi + (1 - g) / g (U1 - phi) + g h R(U2, t + h)
    """
    size, g = len(phi), sympy.Float(1 - math.sqrt(0.5), 17)
    step.program.before_loop(f"matrix = np.empty(({size}, {size}), real)")
    step.program.before_loop(f"update = np.empty({size}, real)")
    first = _newton(step, phi, phi, g * step.length, step.start + g * step.length, epsilon)
    change = step.program.let([a - b for a, b in zip(first, phi, strict=True)])
    known = step.advanced(phi, (1 - g) / g, change)
    return _newton(step, known, first, g * step.length, step.end, epsilon)


def _newton(
    step: _Step, known: list[Symbol], guess: list[Symbol], weight: Expr, time: Expr, epsilon: float
) -> list[Symbol]:
    """Solve U = known + weight R(U, time) to rounding error. U is NaN where that fails."""
    program, size = step.program, len(known)
    jacobian = sympy.Matrix(step.kinetics.rates).jacobian(step.kinetics.deviations)
    unknown = [program.load(str(value)) for value in guess]
    converged = program.load("False")
    with program.block(f"for _ in range({_NEWTON_ITERATIONS}):"):
        target = step.advanced(known, weight, step.rates(unknown, time))
        entries = step.at(list(sympy.eye(size) - weight * jacobian), unknown, time)
        for row in range(size):
            program.line(f"update[{row}] = {target[row]} - {unknown[row]}")
            for column, entry in enumerate(entries[row * size : (row + 1) * size]):
                # An infinite slope, as of sqrt(c) at 0, would freeze the iteration.
                fallback = "one" if row == column else "zero"
                finite = f"abs({entry}) < np.inf"
                program.line(f"matrix[{row}, {column}] = {entry} if {finite} else {fallback}")
        program.line("solve_in_place(matrix, update)")
        for row, value in enumerate(unknown):
            program.line(f"{value} += update[{row}]")
        # Convergence is quadratic, so an update this small leaves an error at rounding level.
        sizes = [f"abs({a}) + abs({b})" for a, b in zip(unknown, known, strict=True)]
        floor = program.load(f"{64 * epsilon!r} * ({' + '.join(sizes)})")
        small = (
            f"abs(update[{row}]) <= {epsilon**0.6!r} * ({sizes[row]}) + {floor}"
            for row in range(size)
        )
        program.line(f"{converged} = {' and '.join(small)}")
        with program.block(f"if {converged}:"):
            program.line("break")
    return [program.load(f"{value} if {converged} else real(np.nan)") for value in unknown]
