"""Reactions that are singular, or jump, where a species runs out.

A sink such as k sqrt(c) or k (c > 0) uses its species up in a finite time. Where it has, the sink
takes just what arrives, which no value of c expresses. So each such root or jump is replaced by a
straight ramp over a tiny width w above its level:

    c^p     ->  c w^(p - 1)   for c < w,   if p < 1
    c > 0   ->  c / w         for c < w

An exhausted cell then holds less than w, and its place on the ramp gives its rate. The width is
1e-30, or as little as rounding allows. It is always measured in one species, and never in a
product or a ratio under the root, which may be tiny while the species is plentiful.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr, S, Symbol

from mgsim.expressions import nodes
from mgsim.expressions.evaluate import evaluate
from mgsim.model.kinetics import Kinetics, analyse
from mgsim.model.model import Model
from mgsim.model.positivity import Positivity
from mgsim.model.zeros import Zero, linear_root, zeros

# A stage of an implicit step may have to give back what an earlier one took. So below zero, a ramp
# goes on: for so many widths at a jump, and down to this value at a root.
_UNDERSHOOT, _ROOT_UNDERSHOOT = 16, nodes.exact(1e-15)
_TRIALS = 64

Key = str | tuple[str, str]  # of a term: the species whose rate it is, or that and a boundary


class Level(NamedTuple):
    """A value of a species near which a rate may be very steep. Newton's method stops on it."""

    species: int
    position: float  # of the deviation from the background
    width: float


class _Logarithm(NamedTuple):
    plain: Expr
    guarded: Expr  # 0 where its argument is
    species: list[int]


class Depletion:
    """`rates` and `fluxes` are the model's, with ramps. `fluxes` are by species and boundary."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._symbols = [Symbol(name) for name in model.rates]
        self._numbers = {c: number for number, c in enumerate(self._symbols)}
        self._thresholds: set[tuple[Symbol, Expr]] = set()
        self._roots: set[tuple[Symbol, Expr]] = set()
        #: The species in which some rate has a root, or a jump at which it may rest.
        self.singular: set[int] = set()
        #: Those of them whose own rate has it, so that they may reach it in a finite time.
        self.exhaustible: set[int] = set()
        #: The species that leave a rate undefined if rounding takes them past their level.
        self.fragile: set[int] = set()
        fluxes = {
            (e.unknown.name, boundary): condition.flux
            for e in model.species
            for boundary, condition in e.conditions.items()
            if condition.flux is not None
        }
        terms = model.rates | fluxes
        for key, term in terms.items():
            self._find_thresholds(_owner(key), model.in_concentrations(term))
        stepped = {key: self._with_ramps(term) for key, term in terms.items()}
        self.positivity = Positivity(model, stepped)
        self._logarithms = {key: list(self._vanishing_logarithms(t)) for key, t in stepped.items()}
        self.fragile |= {n for found in self._logarithms.values() for f in found for n in f.species}
        smooth = {key: self._with_straight_roots(key, term) for key, term in stepped.items()}
        self.singular |= self.exhaustible
        self.rates = {name: smooth[name] for name in model.rates}
        self.fluxes = {key: smooth[key] for key in fluxes}

    @functools.cached_property
    def kinetics(self) -> Kinetics:
        model = self._model
        return model.kinetics if self.rates == model.rates else analyse(model.case, self.rates)

    @functools.cached_property
    def levels(self) -> list[Level]:
        """Zero, for a concentration that enters a rate but not as a polynomial; and the ramps."""
        found, steep = self._thresholds | self._roots, self.positivity.kept()
        for term in (*self.rates.values(), *self.fluxes.values()):
            for part in sympy.Add.make_args(self._model.in_concentrations(term)):
                own = (c for c in self._species_in(part) if self._numbers[c] in steep)
                found |= {(c, S.Zero) for c in own if not nodes.is_polynomial(part, c)}
        return sorted(
            Level(
                self._numbers[c], float(level - self._background(c)), float(self._width(c, level))
            )
            for c, level in found
        )

    def limit_at_zero(self, name: str) -> Expr:
        """A species' rate as the input has it, but with c log(c) taken as 0 at c = 0."""
        rate = self._model.rates[name]
        ends = {
            old: nodes.Either(nodes.Equal(old.args[0], 0), nodes.Equal(1 / old.args[0], 0))
            for old, _, _ in self._logarithms[name]
        }
        return rate.xreplace({old: nodes.Where(end, 0, old) for old, end in ends.items()})

    def _find_thresholds(self, c: Symbol, rate: Expr) -> None:
        """The levels at which a species' own rate jumps down as it rises. It may rest there.

        Where the rate jumps up, the species just passes through.
        """
        for test in rate.atoms(nodes.Less, nodes.LessOrEqual):
            if (found := self._as_threshold(test)) and found[0] == c:
                _, level, is_above = found
                random, axes = np.random.default_rng(0), self._model.case.grid.axes
                trials = {s: 10 ** random.uniform(-6, 6, _TRIALS) for s in self._symbols}
                trials |= {Symbol(x): random.choice(a.centres, _TRIALS) for x, a in axes.items()}
                trials[nodes.TIME] = random.uniform(0, self._model.case.time.end, _TRIALS)
                trials |= {c: float(level)} | dict.fromkeys(
                    [*self._model.parameters, *self._model.reductions], 1.0
                )
                # So that the jump is seen in however small a region, and at however brief a time.
                known = {t for t in rate.atoms(nodes.Test) if not self._species_in(t)}
                trials |= {t: random.integers(2, size=_TRIALS) for t in sorted(known, key=str)}
                below, above = (
                    evaluate(rate, trials | {test: is_above == side}) for side in (0, 1)
                )
                if np.any(above < below):
                    self._thresholds.add((c, level))
                    self.exhaustible.add(self._numbers[c])

    def _as_threshold(self, test: Expr) -> tuple[Symbol, Expr, bool] | None:
        """The species and the level in a test such as 2 c > 1, and whether it holds above that."""
        excess = test.args[1] - test.args[0]
        for c in self._species_in(excess):
            if (level := linear_root(excess, c)) is not None:
                return c, level, bool(excess.diff(c) > 0)
        return None

    def _with_ramps(self, term: Expr) -> Expr:
        ramps = {}
        for test in term.atoms(nodes.Less, nodes.LessOrEqual) if self._thresholds else ():
            found = self._as_threshold(self._model.in_concentrations(test))
            if found and found[:2] in self._thresholds:
                c, level, is_above = found
                x = nodes.Bracket(c - level) / self._width(c, level)
                foot = -_UNDERSHOOT if level == 0 else 0
                ramp = nodes.Where(nodes.Less(x, foot), 0, nodes.Minimum(x, 1))
                ramps[test] = ramp if is_above else 1 - ramp
        return _blended(term, ramps) if ramps else term

    def _with_straight_roots(self, key: Key, term: Expr) -> Expr:
        owner, changes = _owner(key), {old: new for old, new, _ in self._logarithms[key]}
        for power in term.atoms(sympy.Pow):
            if not (power.exp.is_Number and power.exp > 0 and not power.exp.is_Integer):
                continue
            base = self._model.in_concentrations(power.base)
            candidates = zeros(base, self._species_in(base))
            found = [z for z in candidates if z.level >= 0 or not self._is_kept(z.species)]
            for c, _, _ in found if power.exp < 1 else ():
                (self.exhaustible if c == owner else self.singular).add(self._numbers[c])
            # The root of a species that the equations drive below zero is an error, and stays so.
            is_clipped = base.has(nodes.Maximum, nodes.Absolute)
            if found := [z for z in found if is_clipped or z.level or self._is_kept(z.species)]:
                changes[power] = self._straightened(base, power.exp, found)
                self.fragile |= {self._numbers[z.species] for z in found if not is_clipped}
        return term.xreplace(changes)

    def _vanishing_logarithms(self, term: Expr) -> Iterator[_Logarithm]:
        """Those in a product such as c log(c), which tends to 0 with c but is undefined at 0."""
        least = nodes.exact(1e3 * float(np.finfo(self._model.case.dtype).tiny))
        for product in term.atoms(sympy.Mul) if term.has(sympy.log) else ():
            plain = (factor for factor in product.args if not factor.has(sympy.log))
            rest = nodes.Absolute(self._model.in_concentrations(sympy.Mul(*plain)))
            kept = filter(self._is_kept, self._species_in(rest))
            vanishing = [c for c, level, _ in zeros(rest, kept) if level == 0]
            for logarithm in product.atoms(sympy.log):
                for sign in (1, -1):  # log(K / c) is -log(c / K)
                    inner = self._model.in_concentrations(logarithm.args[0]) ** sign
                    if own := [c for c, level, _ in zeros(inner, vanishing) if level == 0]:
                        inner = nodes.Bracket(inner)
                        value = nodes.Where(nodes.Less(least, inner), sympy.log(inner), 0)
                        yield _Logarithm(logarithm, sign * value, [self._numbers[c] for c in own])

    def _straightened(self, base: Expr, p: Expr, found: list[Zero]) -> Expr:
        """base^p. Within a width of a zero it is the value at that width, times the share of it."""
        lifted, shares = {c: nodes.Bracket(c) for c in self._species_in(base)}, []
        for c, level, side in found:
            self._roots.add((c, level))
            width, offset = self._width(c, level), nodes.Bracket(c - level)
            distance = side * offset if side else nodes.Absolute(offset)
            reach, is_near = max(_ROOT_UNDERSHOOT, 1000 * width), nodes.Less(distance, width)
            is_beyond = nodes.Less(distance, -reach)
            share = nodes.Minimum(distance / width, 1) if p < 1 else 1 - is_near
            if level == 0 and side > 0 and self._is_kept(c):
                shares.append(nodes.Where(is_beyond, 0, share))
            else:  # the ramp must not hold it there, so it gives nothing back
                shares.append(nodes.Where(is_beyond, 1, nodes.Maximum(share, 0)))
                is_near = nodes.Both(is_near, nodes.LessOrEqual(-reach, distance))
            lifted[c] = nodes.Where(is_near, level + (side or 1) * width, lifted[c])
        inner = nodes.Bracket(base.xreplace(lifted))
        root = nodes.Where(nodes.Equal(inner, 0), 0, inner**p)  # whose slope would be infinite
        return functools.reduce(nodes.Minimum, shares) * root

    def _is_kept(self, c: Symbol) -> bool:
        return self._numbers[c] in self.positivity.kept()

    def _width(self, c: Symbol, level: Expr) -> Expr:
        is_single = self._model.case.dtype == np.float32
        least, share = (1e-20, 1e-5) if is_single else (1e-30, 1e-12)
        size = max(abs(float(level)), abs(float(self._background(c))))
        return nodes.exact(max(least, share * size))

    def _background(self, c: Symbol) -> Expr:
        return self._model.species[self._numbers[c]].unknown.background

    def _species_in(self, expression: Expr) -> list[Symbol]:
        return sorted(expression.free_symbols & self._numbers.keys(), key=str)


def depletion_of(model: Model) -> Depletion:
    if "_depletion" not in vars(model):
        vars(model)["_depletion"] = Depletion(model)
    return vars(model)["_depletion"]


def _owner(key: Key) -> Symbol:
    return Symbol(key if isinstance(key, str) else key[0])


def _defined(branch: Expr) -> Expr:
    """A branch that is not taken may be undefined, which no weight of zero would hide."""
    if all(nodes.is_polynomial(branch, symbol) for symbol in branch.free_symbols):
        return branch
    return nodes.Where(nodes.Less(nodes.Absolute(branch), S.Infinity), branch, 0)


def _blended(node: Expr, ramps: dict[Expr, Expr]) -> Expr:
    """With fractions in place of some tests, and so with weighted sums in place of choices."""
    if node in ramps or not node.has(*ramps):
        return ramps.get(node, node)
    a, *rest = (_blended(argument, ramps) for argument in node.args)
    if isinstance(node, nodes.Where) and node.args[0].has(*ramps):
        return a * _defined(rest[0]) + (1 - a) * _defined(rest[1])
    if isinstance(node, nodes.Both):
        return a * rest[0]
    if isinstance(node, nodes.Either):
        return a + rest[0] - a * rest[0]
    if isinstance(node, nodes.Equal) and rest[0] == 0 and isinstance(node.args[0], nodes.Test):
        return 1 - a
    return node.func(a, *rest)
