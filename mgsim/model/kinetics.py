"""Splits the reaction terms into the parts that a time stepper can treat differently.

    R(phi, x, t) = J phi + sum_r b_r N_r(phi, x, t) + sum_q b_q f_q(x) g_q(t)

J is the Jacobian at the background and each b is a fixed direction in species space. There are as
few remainders N_r as the algebra allows, because each costs a transform at every stage. All
coefficients are exact rationals, so the background's constant terms cancel exactly.
"""

import functools
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sympy
from sympy import QQ, Expr, S
from sympy.polys.matrices import DomainMatrix

from mgsim.activity import doing
from mgsim.case.case import Case
from mgsim.expressions import nodes
from mgsim.model.centring import change_from_zero, value_at_zero

_MOST_TERMS = 200  # a product that would expand past this stays whole
_ROUNDING = sympy.Rational(1, 10**14)

Terms = dict[Expr, Expr]  # the numerical coefficient of each term
Direction = tuple[Expr, ...]  # one number for each species
Sparse = dict[tuple[int, int], Expr]  # the entries of a matrix that are not zero


class Remainder(NamedTuple):
    direction: Direction
    expression: Expr


class Source(NamedTuple):
    direction: Direction
    profile: Expr  # of position
    signal: Expr  # of time


@dataclass(frozen=True)
class Kinetics:
    deviations: tuple[sympy.Symbol, ...]
    linear_part: Sparse  # J
    remainders: tuple[Remainder, ...]
    sources: tuple[Source, ...]

    @functools.cached_property
    def linear(self) -> np.ndarray:
        """J in floating point, shape (species, species)."""
        matrix = np.zeros((len(self.deviations),) * 2)
        for place, entry in self.linear_part.items():
            matrix[place] = entry
        return matrix

    @property
    def terms(self) -> list[Expr]:
        """The scalar functions N_r and f_q g_q."""
        sources = (source.profile * source.signal for source in self.sources)
        return [*(remainder.expression for remainder in self.remainders), *sources]

    def combine(self, state: Iterable[Expr], terms: Iterable[Expr]) -> list[Expr]:
        """J state + sum of b term, for values of `self.terms` or of their derivatives."""
        state, sums = list(state), [[S.Zero] for _ in self.deviations]
        for (row, column), entry in self.linear_part.items():
            sums[row].append(entry * state[column])
        parts: list[Remainder | Source] = [*self.remainders, *self.sources]
        for part, term in zip(parts, terms, strict=True):
            for row, weight in enumerate(part.direction):
                if weight is not S.Zero:
                    sums[row].append(weight * term)
        return [sympy.Add(*each) for each in sums]

    @functools.cached_property
    def rates(self) -> list[Expr]:
        """R, for each species."""
        return self.combine(self.deviations, self.terms)

    @functools.cached_property
    def jacobian(self) -> Sparse:
        """dR/d(phi), at any state."""
        return sparse_jacobian(self.rates, self.deviations)


@doing("differentiating the reactions")
def sparse_jacobian(expressions: Sequence[Expr], symbols: Sequence[Expr]) -> Sparse:
    """In time proportional to the terms. They are differentiated one by one, and only once."""
    columns = {symbol: column for column, symbol in enumerate(symbols)}
    parts: dict[tuple[int, int], list[Expr]] = defaultdict(list)
    for row, expression in enumerate(expressions):
        for coefficient, term in (t.as_coeff_Mul() for t in sympy.Add.make_args(expression)):
            for symbol in nodes.symbols_in(term) & columns.keys():
                parts[row, columns[symbol]].append(coefficient * nodes.slope_of(term, symbol))
    entries = ((place, sympy.Add(*parts[place])) for place in sorted(parts))
    return {place: entry for place, entry in entries if entry != 0}


def are_linear(terms: Iterable[Expr], slopes: Iterable[Expr], unknowns: Iterable[Expr]) -> bool:
    """Given the entries of their Jacobian. A test has no slope, so it is looked for apart."""
    tests, symbols = {test for term in terms for test in term.atoms(nodes.Step)}, set(unknowns)
    return not any(part.free_symbols & symbols for part in (*slopes, *tests))


@doing("expanding the reactions")
def analyse(case: Case, rates: Mapping[str, Expr]) -> Kinetics:
    """Split a rate for each of the case's species."""
    deviations = tuple(map(nodes.deviation, rates))
    declared = {nodes.deviation(name) for name in rates if case.species[name].declares_background}
    held, fields = set(deviations), {*deviations, *map(sympy.Symbol, rates)}
    columns: dict[Expr, list[Expr]] = defaultdict(lambda: [S.Zero] * len(rates))
    for row, rate in enumerate(rates.values()):
        for term, coefficient in _centred_terms(
            case, _expand(rate, fields), held, declared
        ).items():
            columns[term][row] = coefficient
    linear = {
        (row, column): entry
        for column, phi in enumerate(deviations)
        for row, entry in enumerate(columns.pop(phi, ()))
        if entry != 0
    }
    nonlinear: dict[Expr, list[Expr]] = {}
    profiles: dict[Expr, dict[Expr, list[Expr]]] = defaultdict(dict)
    for term in sorted(columns, key=sympy.default_sort_key):
        profile, signal = _separate(term)
        if term.free_symbols & held or signal.free_symbols - {nodes.TIME}:
            nonlinear[term] = columns[term]
        else:
            profiles[signal][profile] = columns[term]

    remainders = tuple(Remainder(*part) for part in factorise(nonlinear))
    sources = tuple(
        Source(*part, signal) for signal, group in profiles.items() for part in factorise(group)
    )
    return Kinetics(deviations, linear, remainders, sources)


def fastest_rate(jacobian: Sparse) -> Expr:
    """sqrt(sum of |J_ij J_ji|), an estimate of the spectral radius that no choice of units alters.

    It is a bound if the eigenvalues are real, since the trace of J^2 is the sum of their squares.
    """
    pairs = (entry * jacobian.get((j, i), 0) for (i, j), entry in jacobian.items())
    return sympy.sqrt(sympy.Add(*(nodes.Absolute(pair) for pair in pairs if pair != 0)))


def _centred_terms(case: Case, rate: Terms, deviations: set[Expr], declared: set[Expr]) -> Terms:
    """A rate as a sum of 1, of each phi, and of terms that are neither."""
    terms: Terms = defaultdict(lambda: S.Zero)
    scale = S.Zero  # of the numbers that were added up to give the constant term
    for raw, coefficient in rate.items():
        for term, weight in _centre(case.centred(raw), deviations, declared).items():
            terms[term] += coefficient * weight
            if term == 1:
                scale += abs(coefficient * weight)
    # A background that is a steady state up to rounding is meant to be one exactly.
    if abs(terms[S.One]) <= _ROUNDING * scale:
        terms[S.One] = S.Zero
    return {term: coefficient for term, coefficient in terms.items() if coefficient != 0}


def _centre(term: Expr, deviations: set[Expr], declared: set[Expr]) -> Terms:
    """Expand a polynomial term; take the value and slope at the background out of any other.

    The second is done only about a declared background. The slope of a saturating law at a zero
    that the solution never visits would add a large linear term for the remainder to cancel.
    """
    symbols = sorted(term.free_symbols & deviations, key=str)
    if not symbols or term.is_polynomial(*symbols):
        return _expand(term, deviations)
    if not term.free_symbols <= declared:
        return {term: S.One}
    start = value_at_zero(term)
    slopes = {phi: value_at_zero(nodes.slope_of(term, phi)) for phi in symbols}
    change = change_from_zero(term)
    if any(part.has(S.NaN) for part in [start, change, *slopes.values()]):
        return {term: S.One}
    rest = change - sympy.Add(*(slope * phi for phi, slope in slopes.items()))
    return {S.One: start, **slopes} | ({rest: S.One} if rest != 0 else {})


def _expand(expression: Expr, fields: set[Expr]) -> Terms:
    """Multiply out sums, except those of position alone or of time alone."""
    symbols = expression.free_symbols
    if not symbols:
        return {S.One: expression if expression.is_Rational else value_at_zero(expression)}
    terms: Terms = defaultdict(lambda: S.Zero)
    if expression.is_Add and (symbols & fields or (nodes.TIME in symbols and len(symbols) > 1)):
        for part in expression.args:
            for term, coefficient in _expand(part, fields).items():
                terms[term] += coefficient
        return terms
    if expression.is_Mul:
        factors = expression.args
    elif expression.is_Pow and expression.exp.is_Integer and 1 < expression.exp <= 8:
        factors = [expression.base] * int(expression.exp)
    else:
        return {expression: S.One}

    terms[S.One] = S.One
    for factor in factors:
        left, right, terms = terms, _expand(factor, fields), defaultdict(lambda: S.Zero)
        if len(left) * len(right) > _MOST_TERMS:
            return {expression: S.One}
        for a, a_coefficient in left.items():
            for b, b_coefficient in right.items():
                coefficient, term = (a * b).as_coeff_Mul()
                terms[term] += a_coefficient * b_coefficient * coefficient
    return terms


def _separate(term: Expr) -> tuple[Expr, Expr]:
    """A product as its factors without t, and those with."""
    profile, signal = S.One, S.One
    for factor in sympy.Mul.make_args(term):
        if isinstance(factor, sympy.exp) and factor.args[0].is_Add:
            parts = factor.args[0].as_independent(nodes.TIME, as_Add=True)
            real = {symbol: sympy.Dummy(real=True) for symbol in factor.free_symbols}
            # exp(a + b) = exp(a) exp(b) is safe where neither factor can overflow.
            if all(part.xreplace(real).is_nonpositive for part in parts):
                profile, signal = profile * sympy.exp(parts[0]), signal * sympy.exp(parts[1])
                continue
        if factor.has(nodes.TIME):
            signal *= factor
        else:
            profile *= factor
    return profile, signal


def factorise(columns: dict[Expr, list[Expr]]) -> list[tuple[Direction, Expr]]:
    """The fewest pairs (b, N) for which sum b N = sum column * term: a rank factorisation."""
    if not columns:
        return []
    shape = len(columns), len(next(iter(columns.values())))
    rows = {  # one for each term
        row: {n: QQ.convert(entry) for n, entry in enumerate(column) if entry is not S.Zero}
        for row, column in enumerate(columns.values())
    }
    reduced, pivots = DomainMatrix(rows, shape, QQ).rref()
    directions = reduced[: len(pivots), :].to_Matrix().tolist()
    return [
        (tuple(direction), sympy.Add(*(c[pivot] * t for t, c in columns.items() if c[pivot] != 0)))
        for direction, pivot in zip(directions, pivots, strict=True)
    ]


def separate_reactions(case: Case, rates: Sequence[Expr]) -> list[Remainder]:
    """Independent directions b and rates N with sum b N = rates, in which a slow reaction is never
    the small difference of two fast ones.

    It is Gaussian elimination in exact arithmetic. Each pivot is in the largest term that is left,
    and in the species that has the fewest terms. The rates are in the input's own names.
    """
    fields = {*map(sympy.Symbol, case.species), *map(nodes.deviation, case.species)}
    columns: dict[Expr, list[Expr]] = defaultdict(lambda: [S.Zero] * len(rates))
    for row, rate in enumerate(rates):
        for term, coefficient in _expand(rate, fields).items():
            columns[term][row] = coefficient
    left, found = {t: columns[t] for t in sorted(columns, key=sympy.default_sort_key)}, []
    while left := {term: column for term, column in left.items() if any(column)}:
        largest = max(left.values(), key=lambda column: max(map(abs, column)))
        rows = [n for n, entry in enumerate(largest) if 10 * abs(entry) >= max(map(abs, largest))]
        pivot = min(rows, key=lambda n: sum(column[n] != 0 for column in left.values()))
        direction = tuple(entry / largest[pivot] for entry in largest)
        found.append(Remainder(direction, sympy.Add(*(c[pivot] * t for t, c in left.items()))))
        left = {
            term: [entry - column[pivot] * b for entry, b in zip(column, direction, strict=True)]
            for term, column in left.items()
        }
    return found
