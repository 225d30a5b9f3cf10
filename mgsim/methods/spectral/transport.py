"""General transport in the form that an exponential method needs, du/dt = L(k) u + N.

L(k) is the linearisation about the background. A coefficient that varies in space or time gives
it the middle of its range, so that N is left the smaller part. N is the whole rate less L u.
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from sympy import Expr, Symbol

from mgsim.expressions import nodes
from mgsim.fft.transform import Transform
from mgsim.kernels.program import compile_terms
from mgsim.methods.spectral.calculus import Calculus
from mgsim.methods.spectral.decomposition import Decomposition, Polynomial, Sum
from mgsim.methods.spectral.operator import LinearOperator, PolynomialOperator
from mgsim.methods.spectral.system import System, forcings, missed_by_parabola, sample_times
from mgsim.model.linearisation import Linearisation
from mgsim.model.model import Model
from mgsim.model.zeros import NOT_REAL

Spectra = dict[Expr, np.ndarray]
Products = list[tuple[Expr, np.ndarray]]  # the symbol of each spectrum in a sum, and its factor


class GeneralTransport(System):
    def __init__(self, model: Model, transform: Transform) -> None:
        self._transform, self._calculus = transform, Calculus(transform)
        self._parts = parts = Decomposition(model)
        self._labels, unknowns = [nodes.label(x.name) for x in model.axes], model.case.unknowns
        self.jacobian, self._exact = model.kinetics.linear, _constant_parts(model)
        self.forcings = forcings(model.kinetics, transform)
        self.autonomous = not any(f.expression.has(nodes.TIME) for f in parts.functions.values())

        rates = [self._remainder_of(row, rate, unknowns) for row, rate in enumerate(parts.rates)]
        self._rates = [rate for rate in rates if rate]
        self.directions = np.eye(len(unknowns))[:, [bool(rate) for rate in rates]]
        self._sums = {symbol: self._products(each) for symbol, each in parts.sums.items()}
        read = {a for products in (*self._rates, *self._sums.values()) for a, _ in products}
        read = read.union(*(f.expression.free_symbols for f in parts.functions.values()))
        self.reads = [n for n, u in enumerate(unknowns) if u in read]
        self._read = [unknowns[n] for n in self.reads]

        self._spectra = {symbol: transform.zeros() for symbol in (*parts.sums, *parts.functions)}
        self._spare = transform.zeros()
        levels: dict[int, dict[Expr, Expr]] = defaultdict(dict)
        for symbol, function in parts.functions.items():
            levels[function.level][symbol] = function.expression
        odd = {symbol: self._odd(symbol) for symbol in (*self._read, *parts.sums, *parts.functions)}
        self._passes = [_Pass(levels[level], odd, self._calculus) for level in sorted(levels)]

    def operator(self, transform: Transform, kept_fraction: float | None) -> LinearOperator:
        return PolynomialOperator(self.jacobian, self._exact, transform, kept_fraction)

    def remainder(
        self,
        time: float,
        inputs: Sequence[np.ndarray],
        outputs: Sequence[np.ndarray],
        since: float | None = None,
    ) -> np.ndarray:
        spectra = self._spectra | dict(zip(self._read, inputs, strict=True))
        missed = np.zeros(len(outputs))
        if since is not None and not self.autonomous:
            # An error in a flux is differentiated, so it is measured on the spectra of N itself.
            samples = np.zeros((5, len(outputs), *self._spare.shape), self._spare.dtype)
            for sample, moment in zip(samples, sample_times(since, time), strict=True):
                self._evaluate(moment, spectra, list(sample))
            missed = missed_by_parabola(samples).reshape(len(outputs), -1).sum(axis=1, dtype=float)
            missed = self._transform.domain.comm.allreduce(missed)
        self._evaluate(time, spectra, outputs)
        return missed

    def _evaluate(self, time: float, spectra: Spectra, outputs: Sequence[np.ndarray]) -> None:
        for each in self._passes:
            for symbol in filter(self._sums.__contains__, each.reads):
                self._add_up(self._sums[symbol], spectra, spectra[symbol])
            each(time, spectra)
        for products, output in zip(self._rates, outputs, strict=True):
            self._add_up(products, spectra, output)

    def _add_up(self, products: Products, spectra: Spectra, result: np.ndarray) -> None:
        for number, (symbol, factor) in enumerate(products):
            np.multiply(spectra[symbol], factor, out=self._spare if number else result)
            if number:
                result += self._spare

    def _odd(self, symbol: Expr) -> list[int]:
        return [axis for axis, label in enumerate(self._labels) if label in self._parts.odd[symbol]]

    def _products(self, given: Sum) -> Products:
        factors = ((a, self._calculus.factor(p, self._odd(a))) for a, p in given.items())
        return [(symbol, factor.astype(self._transform.dtype)) for symbol, factor in factors]

    def _remainder_of(self, row: int, rate: Sum, unknowns: list[Expr]) -> Products:
        """The rate less L u. A Nyquist mode keeps L, since no flux on the grid can damp it."""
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
        return self._products({a: p for a, p in rate.items() if a not in unknowns}) + products


class _Pass:
    """Evaluates some functions. What is even stays in tiles, and what is odd fills an array."""

    def __init__(
        self, functions: dict[Expr, Expr], odd: dict[Expr, list[int]], calculus: Calculus
    ) -> None:
        self._transform = transform = calculus.transform(())
        domain, dtype = transform.domain, transform.real_dtype
        needed = set().union(*(expression.free_symbols for expression in functions.values()))
        self.reads = sorted((s for s in odd if s in needed), key=lambda s: bool(odd[s]))
        writes = sorted(functions, key=lambda s: bool(odd[s]))
        self._even = [[s for s in side if not odd[s]] for side in (self.reads, writes)]
        self._odd_reads = [(s, calculus.transform(odd[s])) for s in self.reads if odd[s]]
        self._odd_writes = [
            (s, calculus.transform(odd[s]), np.zeros(domain.shape, dtype)) for s in writes if odd[s]
        ]
        self._any_order = not (
            self._odd_reads or self._odd_writes or needed & {*domain.coordinates}
        )
        terms = [functions[symbol] for symbol in writes]
        self._kernel = compile_terms(self.reads, terms, dtype=dtype, coordinates=domain.coordinates)

    def __call__(self, time: float, spectra: Spectra) -> None:
        whole = [transform.backward(spectra[symbol]) for symbol, transform in self._odd_reads]

        def compute(
            chunk: slice, given: Sequence[np.ndarray], wanted: Sequence[np.ndarray]
        ) -> None:
            results = (values[chunk] for _, _, values in self._odd_writes)
            self._kernel([*given, *(a[chunk] for a in whole), *wanted, *results], [time], chunk)

        inputs, outputs = ([spectra[symbol] for symbol in side] for side in self._even)
        self._transform.apply(compute, inputs, outputs, any_order=self._any_order)
        for symbol, transform, values in self._odd_writes:
            transform.forward(values, spectra[symbol])


def _constant_parts(model: Model) -> dict[tuple[int, int], Polynomial]:
    """The transport in L, by row and column."""
    state = {Symbol(e.unknown.name): e.unknown.background for e in model.species}
    found: dict[tuple[int, int], Polynomial] = defaultdict(lambda: defaultdict(float))
    for row, column, orders, coefficient, _ in Linearisation(model).entries:
        value = coefficient.xreplace(state)
        times = np.linspace(0, model.case.time.end, 12 if value.has(nodes.TIME) else 1)
        ends = np.nan if value.has(*NOT_REAL) else [model.range_of(value, time) for time in times]
        if np.isfinite(middle := (np.min(ends) + np.max(ends)) / 2):
            found[row, column][orders] += middle
    return found
