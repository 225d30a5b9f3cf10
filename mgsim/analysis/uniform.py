"""The equations of a state that is the same everywhere, and their steady solutions."""

import contextlib
import functools
import math

import numpy as np
import scipy.linalg
import scipy.optimize
import sympy
from mpi4py import MPI
from sympy import Expr, S

from mgsim.analysis.ends import uniform_readings
from mgsim.case.case import Case
from mgsim.expressions.evaluate import evaluate
from mgsim.model.floating import floating_in
from mgsim.model.kinetics import sparse_jacobian
from mgsim.model.linearisation import Linearisation, eliminated
from mgsim.model.model import Model, model_of
from mgsim.model.zeros import NOT_REAL
from mgsim.parallel.domain import Domain
from mgsim.run.initial import initial_deviation
from mgsim.run.sample import sampled
from mgsim.solvers.newton import find_root

_STARTS = 450
_MOST_CELLS = 1 << 27


class UniformEquations:
    """dc/dt = R(c). A source that depends on position or time, and on no species, is left out.

    The rows of `conserved` are the sums of species that R keeps. Each stays at its initial mean.
    A [field] has 0 = R instead. One that only its gradients fix counts as conserved.
    """

    def __init__(self, case: Case) -> None:
        if case.is_closure:
            raise case.refusal("cmc", "a closure has no uniform state. Use `mgsim steady`")
        if not case.species.keys() - case.field.keys() - case.variable.keys():
            raise case.refusal("species", "stability needs species that react and diffuse in space")
        if any(region.diffusivity or region.partition for region in case.region.values()):
            raise case.refusal(
                "region", "stability needs the same diffusivities everywhere, and no partition"
            )
        for name in case.surface_species:
            raise case.refusal(f"species.{name}", "stability needs each species to fill the grid")
        self.case, self.model = case, model_of(case)
        #: If there is more to the transport than constant diffusion.
        self.transport = _linearised_transport(self.model)
        self.symbols = [sympy.Symbol(name) for name in case.species]
        self.backgrounds = self.model.backgrounds
        self.left_out: list[str] = []
        reactions = [self._uniform_part(e.unknown.name, e.reaction) for e in self.model.species]
        sources = [
            self.transport.when_flat(e.source) if self.transport else S.Zero
            for e in self.model.species
        ]
        #: The fields whose level nothing fixes.
        self.floating = floating_in(
            self.model, [case.centred(sources[n]) for n in self.model.constraints]
        )
        self._rates = [
            S.Zero if n in self.floating else r + s
            for n, (r, s) in enumerate(zip(reactions, sources, strict=True))
        ]
        self._slopes = sparse_jacobian(self._rates, self.symbols)
        self._wave_slopes = sparse_jacobian(reactions, self.symbols)
        for entry in self.transport.entries if self.transport else ():
            if not any(entry.orders):
                self._wave_slopes[entry[:2]] = (
                    self._wave_slopes.get(entry[:2], 0) + entry.coefficient
                )
        #: The rows that can carry a wave of their own.
        self.waving = [
            n for n, name in enumerate(case.species) if name not in case.field | case.variable
        ]
        terms = list(map(_coefficients, self._rates))
        for row in set(self.model.constraints) - set(self.floating):
            terms[row][sympy.Dummy()] = S.One  # so that it is part of no conserved sum
        kinds = list(dict.fromkeys(term for row in terms for term in row if row[term] != 0))
        table = sympy.Matrix([[row.get(kind, 0) for row in terms] for kind in kinds or [None]])
        sums = np.array([list(v) for v in table.nullspace()], float).reshape(-1, len(terms))
        self.conserved = scipy.linalg.orth(sums.T).T if len(sums) else sums
        # The directions in which a uniform state can move, as columns.
        self.free = scipy.linalg.null_space(sums) if len(sums) else np.eye(len(terms))

    def values(self, expressions: list[Expr], state: np.ndarray) -> np.ndarray:
        given = dict(zip(self.symbols, state, strict=True))
        return np.array([evaluate(expression, given) for expression in expressions], dtype=float)

    def jacobian(self, state: np.ndarray, *, of_waves: bool = False) -> np.ndarray:
        """That `of_waves` leaves the means as they are."""
        matrix, slopes = (
            np.zeros((len(state), len(state))),
            self._wave_slopes if of_waves else self._slopes,
        )
        for place, value in zip(slopes, self.values([*slopes.values()], state), strict=True):
            matrix[place] = value
        return matrix

    def uniform_matrix(self, state: np.ndarray) -> np.ndarray:
        """For the uniform changes that keep the conserved sums, and that the fields follow."""
        free, rows = self.free, self.model.constraints
        if rows:
            free = scipy.linalg.null_space(np.vstack([self.conserved, np.eye(len(state))[rows]]))
        return free.T @ eliminated(self.jacobian(state), rows) @ free

    def settle(self, start: np.ndarray) -> np.ndarray | None:
        """The steady state that Newton's method finds from a start, if it finds one."""
        state, free = start, self.free
        if len(self.conserved):
            state = start + self.conserved.T @ self.conserved @ (self.initial_mean - start)
        scale = np.abs([start, state]).max()

        def correction(state: np.ndarray) -> tuple[np.ndarray, float]:
            rates, jacobian = self.values(self._rates, state), self.jacobian(state)
            if not (np.isfinite(rates).all() and np.isfinite(jacobian).all()):
                return state, np.inf
            if not rates.any():
                return rates, 0
            change = -free @ np.linalg.solve(free.T @ jacobian @ free, free.T @ rates)
            return change, (np.abs(change) / (1e-11 * np.abs(state + change) + 1e-14 * scale)).max()

        root = find_root(correction, state, 80)
        return root if root is None else np.where(np.abs(root) < 1e-13 * scale, 0, root)

    def steady_states(self) -> list[np.ndarray]:
        """Those found from many starts, nearest to the initial state first."""
        random, known = np.random.default_rng(0), [self.backgrounds, self.initial_mean]
        # The mean may be mere noise, so the starts also lie round 1, and far and wide.
        scales = 10 ** random.uniform(-9, 9, (_STARTS, 1))
        scales[::3], scales[1::3] = np.abs(known).max() or 1, 1
        shape = _STARTS, len(self.symbols)
        starts = 10 ** random.uniform(-3, 2, shape) * np.sign(random.uniform(-1, 9, shape))
        found: list[np.ndarray] = []
        for start in [*known, 0 * self.backgrounds, *(scales * starts)]:
            state = self.settle(start)
            state = state if state is None else self.settle(state)  # now on its own scale
            if state is not None and not any(
                np.allclose(state, other, rtol=1e-6, atol=1e-12 * np.abs(other).max())
                for other in found
            ):
                found.append(state)
        return sorted(found, key=lambda state: np.abs(state - self.initial_mean).sum())

    def is_degenerate(self, state: np.ndarray) -> bool:
        """As is every member of a continuous family of steady states."""
        matrix = self.free.T @ self.jacobian(state) @ self.free
        return bool(np.isfinite(matrix).all() and matrix.size and np.linalg.cond(matrix) > 1e13)

    @property
    def mean_is_sampled(self) -> bool:
        is_needed = len(self.conserved) and math.prod(self.case.grid.shape) <= _MOST_CELLS
        return not (self.case.array_files or is_needed)

    @functools.cached_property
    def initial_mean(self) -> np.ndarray:
        case = sampled(self.case) if self.mean_is_sampled else self.case
        ranks = (1,) * (len(case.grid.shape) - 1)
        with contextlib.closing(Domain(case.grid, MPI.COMM_SELF, ranks)) as domain:
            totals = [
                domain.integral(c, {c: initial_deviation(case, domain, c.name)})
                for c in self.symbols
            ]
            return self.backgrounds + np.array(totals) / domain.volume

    def _uniform_part(self, name: str, rate: Expr) -> Expr:
        species, kept = set(self.symbols), []
        for term in sympy.Add.make_args(self.model.in_concentrations(rate)):
            if term.free_symbols <= species:
                kept.append(term)
            elif term.free_symbols & species:
                message = "its reactions vary with position or time, so no uniform state is steady"
                raise self.case.refusal(f"species.{name}", f"{message}. Give them constant rates")
            elif name not in self.left_out:
                self.left_out.append(name)
        return sympy.Add(*kept)


def _linearised_transport(model: Model) -> Linearisation | None:
    case, species = model.case, {*map(sympy.Symbol, model.rates)}
    forces = (case.flow and case.flow.force) or ()
    if any(case.centred(force).has(*case.unknowns) for force in forces):
        raise case.refusal("flow.force", "stability cannot linearise a force that the species make")
    if not model.general_transport:
        return None
    transport = Linearisation(model, uniform_readings(model))
    for name, term in model.general_transport:
        parts = [entry.coefficient for entry in transport.entries if entry.term == term]
        parts += map(transport.when_flat, (term.source, *term.flux))
        if case.flow or not all(p.free_symbols <= species and not p.has(*NOT_REAL) for p in parts):
            cause = "beside a flow" if case.flow else "about a state that is the same everywhere"
            message = f"stability cannot linearise its {term.text} term {cause}"
            raise case.refusal(case.key_of(name), message)
    return transport


def _coefficients(rate: Expr) -> dict[Expr, Expr]:
    """Of each term, in a form that c / (c + 1 / 2) shares with 2 c / (2 c + 1)."""
    terms = map(
        functools.partial(sympy.factor_terms, clear=True),
        sympy.Add.make_args(sympy.expand_mul(rate)),
    )
    found: dict[Expr, Expr] = {}
    for number, kind in (term.as_coeff_Mul() for term in terms):
        found[kind] = found.get(kind, 0) + number
    return found
