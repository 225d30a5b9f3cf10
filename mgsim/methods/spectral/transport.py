"""General transport in the form that an exponential method needs, du/dt = L(k) u + N.

L(k) is the linearisation about the background. A coefficient that varies in space or time gives
it the middle of its range, so that N is left the smaller part. N is the whole rate less L u.
Fields are eliminated from L, and are worked out afresh for each N.
"""

import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from sympy import Expr, Symbol

from mgsim.expressions import nodes
from mgsim.fft.transform import Transform
from mgsim.fft.whole import WholeTransform
from mgsim.kernels.program import compile_terms
from mgsim.methods.spectral.calculus import Calculus, means_of
from mgsim.methods.spectral.decomposition import Polynomial, Sum, decomposition_of
from mgsim.methods.spectral.operator import LinearOperator, PolynomialOperator
from mgsim.methods.spectral.system import (
    System,
    Tangent,
    forcings,
    missed_by_parabola,
    sample_times,
)
from mgsim.methods.spectral.tangent import AveragedPass, TangentPass
from mgsim.model.linearisation import Entry, eliminated, linearisation_of
from mgsim.model.model import Model
from mgsim.model.zeros import NOT_REAL

Spectra = dict[Expr, np.ndarray]
Known = dict[Expr, Any]  # spectra, and the values of reductions
Products = list[tuple[Expr, np.ndarray]]  # the symbol of each spectrum in a sum, and its factor
Pass: TypeAlias = "_Pass | TangentPass | AveragedPass"


class GeneralTransport(System):
    """`interpolate` gives the value of an array of the grid at a point."""

    def __init__(
        self,
        model: Model,
        transform: Transform,
        interpolate: Callable[[np.ndarray, Sequence[float]], float],
    ) -> None:
        self._model, self._transform, self._calculus = model, transform, Calculus(transform)
        self._parts, self._interpolate = (parts := decomposition_of(model)), interpolate
        self._labels, unknowns = [nodes.label(x.name) for x in model.axes], model.case.unknowns
        self.jacobian, self._exact = model.kinetics.linear, _constant_parts(model)
        self.forcings = forcings(model.kinetics, transform)
        self.autonomous = not any(function.has(nodes.TIME) for function in parts.functions.values())
        self._is_uniform = (
            transform.layout.indices() == 0 if model.reductions else np.zeros(1, bool)
        )

        rates = [self._remainder_of(row, rate) for row, rate in enumerate(parts.rates)]
        self._rates = [rate for rate in rates if rate]
        self.directions = np.eye(len(unknowns))[:, [bool(rate) for rate in rates]]
        self.is_pointwise = not (parts.sums or parts.fields or parts.reduced) and all(
            symbol in parts.functions and not any(map(any, own[symbol]))
            for own, products in zip(parts.rates, rates, strict=True)
            for symbol, _ in products
        )
        self._sums = {symbol: self._products(each) for symbol, each in parts.sums.items()}
        for field, (own, rest) in parts.fields.items():
            divisor = self._divisor(own)
            self._sums[field] = [
                (a, -factor / divisor.astype(transform.dtype)) for a, factor in self._products(rest)
            ]
        read = {a for products in self._rates for a, _ in products}
        read = read.union(*map(parts.reads, parts.levels or ())) if self._rates else read
        self.reads = [n for n, u in enumerate(unknowns) if u in read and u not in parts.fields]
        self._read = [unknowns[n] for n in self.reads]

        self._spectra = {symbol: transform.zeros() for symbol in (*self._sums, *parts.functions)}
        self._spare, self._wholes = transform.zeros(), dict[frozenset, WholeTransform]()
        assert parts.levels is not None
        levels: dict[int, dict[Expr, Expr]] = defaultdict(dict)
        for symbol, function in parts.functions.items():
            levels[parts.levels[symbol]][symbol] = function
        odd = {symbol: self._odd(symbol) for symbol in (*unknowns, *parts.sums, *parts.functions)}
        scalars = list(parts.reduced)
        self._passes = [
            _Pass(levels[level], odd, scalars, self._calculus) for level in sorted(levels)
        ]
        self._for_fields = max((parts.levels[field] for field in parts.fields), default=0)

    def operator(self, transform: Transform, kept_fraction: float | None) -> LinearOperator:
        parts = self.jacobian, self._exact, self._model.constraints
        return PolynomialOperator(*parts, transform, kept_fraction)

    def unseen_growth_rate(self) -> float:
        """On this rank, of the part of the spectra that belongs to no real field. The functions on
        the grid cannot see it, so it lacks any damping that L has from them.
        """
        parts, unknowns = self._parts, self._model.case.unknowns
        sums = list(parts.rates)
        for field, (own, rest) in parts.fields.items():
            sums[unknowns.index(field)] = rest | {field: own}
        linear = {
            (row, column): each[u]
            for row, each in enumerate(sums)
            for column, u in enumerate(unknowns)
            if u in each
        }
        given = self.jacobian, linear, self._model.constraints, self._transform
        return PolynomialOperator(*given, self._model.case.dealias).largest_growth_rate()

    def solve_fields(self, time: float, state: Sequence[np.ndarray]) -> None:
        """Set their spectra from those of the other rows."""
        held = dict(zip(self._model.case.unknowns, state, strict=True))
        known = self._run(time, held | self._spectra, self._passes[: self._for_fields])
        for field in self._parts.fields:
            np.copyto(held[field], self._require(field, known))

    def imbalances(self, state: Sequence[np.ndarray]) -> Iterator[tuple[int, list[float], str]]:
        """After `solve_fields`, for each field that leaves a mode free: the arguments of
        `judge_balance`. Collective.
        """
        unknowns, transform = self._model.case.unknowns, self._transform
        spectra, domain = self._spectra | dict(zip(unknowns, state, strict=True)), transform.domain

        def size(spectrum: np.ndarray) -> float:
            values = np.abs(transform.backward(np.ascontiguousarray(spectrum, transform.dtype)))
            return domain.comm.allreduce(float(values.sum(dtype=float)))

        for field, (own, rest) in self._parts.fields.items():
            if (
                domain.comm.allreduce(bool((is_free := np.isinf(self._divisor(own))).any()))
                and rest
            ):
                parts = [spectra[symbol] * factor for symbol, factor in self._products(rest)]
                total = np.sum(parts, axis=0)
                sizes = [size(total * is_free), size(total), sum(map(size, parts))]
                axes = [x for a, x in enumerate(domain.grid.axes) if all(o[a] for o in own)]
                yield unknowns.index(field), sizes, " or ".join(axes) * (len(domain.shape) > 1)

    def remainder(
        self,
        time: float,
        inputs: Sequence[np.ndarray],
        outputs: Sequence[np.ndarray],
        since: float | None = None,
    ) -> np.ndarray:
        spectra, missed = self._with(inputs), np.zeros(len(outputs))
        if since is not None and not self.autonomous:
            # An error in a flux is differentiated, so it is measured on the spectra of N itself.
            samples = np.zeros((5, len(outputs), *self._spare.shape), self._spare.dtype)
            for sample, moment in zip(samples, sample_times(since, time), strict=True):
                self._evaluate(moment, spectra, list(sample))
            missed = missed_by_parabola(samples).reshape(len(outputs), -1).sum(axis=1, dtype=float)
            missed = self._transform.domain.comm.allreduce(missed)
        self._evaluate(time, spectra, outputs)
        return missed

    def tangent(self, time: float, inputs: Sequence[np.ndarray], most: int) -> Tangent | None:
        parts, domain = self._parts, self._transform.domain
        if sum(len(parts.reads(symbol)) for symbol in parts.functions) > most:
            return None
        known = self._run(time, self._with(inputs), self._passes)
        passes = [
            TangentPass(each.functions, each.reads, self._whole, domain, time, known)
            for each in self._passes
        ]

        def apply(steps: Sequence[Pass], changes: Sequence[np.ndarray]) -> list[np.ndarray]:
            found = self._run(time, self._with(changes), steps)
            outputs = [self._transform.zeros() for _ in self._rates]
            for products, output in zip(self._rates, outputs, strict=True):
                self._add_up(products, found, output)
            return outputs

        averaged = [each.averaged() for each in passes]
        return Tangent(functools.partial(apply, passes), functools.partial(apply, averaged))

    def _with(self, inputs: Sequence[np.ndarray]) -> Spectra:
        return self._spectra | dict(zip(self._read, inputs, strict=True))

    def _whole(self, symbol: Expr) -> WholeTransform | None:
        """For an array. A reduction has none."""
        if symbol in self._parts.reduced:
            return None
        if (odd := self._parts.odd[symbol]) not in self._wholes:
            transform, fft = (
                self._calculus.transform(self._odd(symbol)),
                self._model.case.solver.fft,
            )
            self._wholes[odd] = WholeTransform(transform, is_tuned=fft == "tuned")
        return self._wholes[odd]

    def _evaluate(self, time: float, spectra: Spectra, outputs: Sequence[np.ndarray]) -> None:
        known = self._run(time, spectra, self._passes)
        for products, output in zip(self._rates, outputs, strict=True):
            self._add_up(products, known, output)

    def _run(self, time: float, spectra: Spectra, passes: Sequence[Pass]) -> Known:
        """Returns the species and the functions, and what else those have needed."""
        known: Known = {
            symbol: each for symbol, each in spectra.items() if symbol not in self._sums
        }
        for each in passes:
            for symbol in each.reads:
                self._require(symbol, known)
            each(time, known)
        return known

    def _require(self, symbol: Expr, known: Known) -> Any:
        if symbol not in known and symbol in self._sums:
            self._add_up(self._sums[symbol], known, self._spectra[symbol])
            known[symbol] = self._spectra[symbol]
        elif symbol not in known:
            known[symbol] = self._reduce(
                self._model.reductions[symbol], self._require(self._parts.reduced[symbol], known)
            )
        return known[symbol]

    def _reduce(self, reduction: Expr, spectrum: np.ndarray) -> float:
        domain = self._transform.domain
        if isinstance(reduction, nodes.Probe):
            return self._interpolate(
                self._transform.backward(spectrum), [*map(float, reduction.args[1:])]
            )
        mean = float(means_of(self._transform, [spectrum])[0])
        return mean * domain.volume if isinstance(reduction, nodes.Total) else mean

    def _divisor(self, polynomial: Polynomial) -> np.ndarray:
        """P(k), but infinite where it vanishes."""
        terms = [self._calculus.factor({orders: c}, ()) for orders, c in polynomial.items()]
        total = sum(terms, np.zeros(self._transform.layout.shape))
        return np.where(np.abs(total) > 1e-12 * sum(map(np.abs, terms)), total, np.inf)

    def _add_up(self, products: Products, known: Known, result: np.ndarray) -> None:
        spectra = [self._require(symbol, known) for symbol, _ in products]
        for number, (spectrum, (_, factor)) in enumerate(zip(spectra, products, strict=True)):
            np.multiply(spectrum, factor, out=self._spare if number else result)
            if number:
                result += self._spare

    def _odd(self, symbol: Expr) -> list[int]:
        return [axis for axis, label in enumerate(self._labels) if label in self._parts.odd[symbol]]

    def _products(self, given: Sum) -> Products:
        factors = ((a, self._calculus.factor(p, self._odd(a))) for a, p in given.items())
        return [(symbol, factor.astype(self._transform.dtype)) for symbol, factor in factors]

    def _remainder_of(self, row: int, rate: Sum) -> Products:
        """The rate less L u. A Nyquist mode keeps L, since no flux on the grid can damp it."""
        model, unknowns = self._model, self._model.case.unknowns
        if row in model.constraints:
            return []
        excess: Sum = {}
        for column, u in enumerate(unknowns):
            whole, exact = rate.get(u, {}), self._exact.get((row, column), {})
            pairs = {o: (whole.get(o, 0), exact.get(o, 0)) for o in sorted(whole | exact)}
            if left := {o: a - b for o, (a, b) in pairs.items() if abs(a - b) > 1e-14 * abs(a)}:
                excess[u] = left
        products, bases = self._products(excess), self._transform.bases
        for (u, factor), (axis, basis) in itertools.product(products, enumerate(bases)):
            if not basis.ends and any(orders[axis] for orders in excess[u]):
                factor *= self._transform.layout.along(axis, basis.fractions < 1 - 1e-12)
        if row in model.variables:  # L damps its other modes
            products = [(u, factor * self._is_uniform) for u, factor in products]
        products += self._through_fields(row)
        return self._products({a: p for a, p in rate.items() if a not in unknowns}) + products

    def _through_fields(self, row: int) -> Products:
        """The linear terms in the fields, less the part of them that L holds."""
        rows, unknowns = self._model.constraints, self._model.case.unknowns
        direct = {unknowns[n]: self._exact[row, n] for n in rows if (row, n) in self._exact}
        if not direct:
            return []
        order = [row, *rows, *(n for n in range(len(unknowns)) if n != row and n not in rows)]
        matrix = np.zeros(
            (*self._transform.layout.shape, 1 + len(rows), len(unknowns)), self._transform.dtype
        )
        for (i, j), polynomial in self._exact.items():
            if i in rows or (i == row and j in rows):
                matrix[..., order.index(i), order.index(j)] = self._calculus.factor(polynomial, ())
        held = np.moveaxis(eliminated(matrix, range(1, 1 + len(rows)))[..., 0, :], -1, 0)
        reached = {j for i, j in self._exact if i in rows and j not in rows}
        return self._products(direct) + [
            (unknowns[j], -held[order.index(j)]) for j in sorted(reached)
        ]


class _Pass:
    """Evaluates some functions. What is even stays in tiles, and what is odd fills an array."""

    def __init__(
        self,
        functions: dict[Expr, Expr],
        odd: dict[Expr, list[int]],
        scalars: list[Expr],
        calculus: Calculus,
    ) -> None:
        self.functions, self._transform = functions, (transform := calculus.transform(()))
        domain, dtype = transform.domain, transform.real_dtype
        needed = set().union(*(expression.free_symbols for expression in functions.values()))
        arrays = sorted((s for s in odd if s in needed), key=lambda s: bool(odd[s]))
        self._scalars = [symbol for symbol in scalars if symbol in needed]
        self.reads = arrays + self._scalars
        writes = sorted(functions, key=lambda s: bool(odd[s]))
        self._even = [[s for s in side if not odd[s]] for side in (arrays, writes)]
        self._odd_reads = [(s, calculus.transform(odd[s])) for s in arrays if odd[s]]
        self._odd_writes = [
            (s, calculus.transform(odd[s]), np.zeros(domain.shape, dtype)) for s in writes if odd[s]
        ]
        self._any_order = not (
            self._odd_reads or self._odd_writes or needed & {*domain.coordinates}
        )
        terms = [functions[symbol] for symbol in writes]
        self._kernel = compile_terms(
            arrays, terms, scalars=self._scalars, dtype=dtype, coordinates=domain.coordinates
        )

    def __call__(self, time: float, spectra: Known) -> None:
        scalars = [time, *(spectra[symbol] for symbol in self._scalars)]
        whole = [transform.backward(spectra[symbol]) for symbol, transform in self._odd_reads]

        def compute(
            chunk: slice, given: Sequence[np.ndarray], wanted: Sequence[np.ndarray]
        ) -> None:
            results = (values[chunk] for _, _, values in self._odd_writes)
            self._kernel([*given, *(a[chunk] for a in whole), *wanted, *results], scalars, chunk)

        inputs, outputs = ([spectra[symbol] for symbol in side] for side in self._even)
        self._transform.apply(compute, inputs, outputs, any_order=self._any_order)
        for symbol, transform, values in self._odd_writes:
            transform.forward(values, spectra[symbol])


def _constant_parts(model: Model) -> dict[tuple[int, int], Polynomial]:
    """The transport in L, by row and column."""
    state = {Symbol(e.unknown.name): e.unknown.background for e in model.species}
    found: dict[tuple[int, int], Polynomial] = defaultdict(lambda: defaultdict(float))
    for row, column, orders, coefficient, _ in linearisation_of(model).entries + _decays(model):
        value = coefficient.xreplace(state)
        times = np.linspace(0, model.case.time.end, 12 if value.has(nodes.TIME) else 1)
        ends = np.nan if value.has(*NOT_REAL) else [model.range_of(value, time) for time in times]
        if np.isfinite(middle := (np.min(ends) + np.max(ends)) / 2):
            found[row, column][orders] += middle
    return found


def _decays(model: Model) -> list[Entry]:
    """That of each variable by itself, where it is constant, so that it may be stiff."""
    symbols, found = {node: symbol for symbol, node in model.reductions.items()}, []
    for row, equation in enumerate(model.species):
        own = symbols.get(nodes.Mean(equation.unknown.symbol))
        if own and row in model.variables:
            slope = linearisation_of(model).when_flat(equation.source.diff(own))
            if slope.is_Number and slope < 0:
                found.append(Entry(row, row, (0,) * len(model.axes), slope, equation.terms[0]))
    return found
