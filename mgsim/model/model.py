"""The model: a case's equations, which every method and every analysis reads."""

import dataclasses
import operator
from collections.abc import Collection, Iterator
from functools import cached_property

import numpy as np
import sympy
from sympy import Expr, S, Symbol

from mgsim.activity import doing
from mgsim.case.case import Case
from mgsim.case.reading import with_free_parameters
from mgsim.expressions import nodes
from mgsim.expressions.evaluate import evaluate
from mgsim.model.equations import Coefficients, Equation, Location
from mgsim.model.frozen import freeze
from mgsim.model.kinetics import Kinetics, analyse
from mgsim.model.laws import Laws
from mgsim.model.statement import state_equations, with_capacity
from mgsim.model.terms import Term, advection

_SAMPLE = 1 << 18  # cells


class Model:
    """`case` gives the grid, the regions and the boundaries on which the equations are posed.

    `parameters` are symbols that the equations hold in place of numbers. A method needs numbers.
    A divergence over a capacity is a source, except in the model `with_capacities`.
    """

    def __init__(
        self,
        case: Case,
        parameters: tuple[Symbol, ...] = (),
        stated: tuple[Laws, tuple[Equation, ...]] | None = None,
    ) -> None:
        self.case, self.parameters = case, parameters
        self.axes = tuple(map(Symbol, case.grid.axes))
        with doing("stating the equations"):
            self._laws, self.equations = stated or (
                own := Laws(case),
                (*state_equations(case, own),),
            )
        #: Each mean, integral, probe, outflow or area, by the symbol that stands for it.
        self.reductions = self._laws.reductions
        #: The equations of the case's `species`, and so of its fields and variables too.
        self.species = tuple(e for e in self.equations if e.unknown.kind == "species")
        #: The rows among them that have no time derivative.
        self.constraints = [
            n for n, e in enumerate(self.species) if not e.unknown.has_time_derivative
        ]
        #: And those that are one number for the whole domain.
        self.variables = [
            n for n, e in enumerate(self.species) if e.unknown.location is Location.GLOBAL
        ]
        #: And those that live on a boundary.
        self.surface_species = [
            n for n, e in enumerate(self.species) if e.unknown.location is Location.BOUNDARY
        ]
        #: The equations whose unknowns a stepper holds: all but the pressure's.
        self.held = tuple(e for e in self.equations if e.unknown.kind != "pressure")

    def with_free(self, names: Collection[str]) -> "Model":
        """The same model with some parameters as symbols, to be differentiated or varied."""
        free = {name: Symbol(name) for name in names}
        return Model(with_free_parameters(self.case, free), tuple(free.values()))

    @cached_property
    def with_capacities(self) -> "Model":
        """For a method that can divide the divergence of a flux by a capacity."""
        found = tuple(
            with_capacity(e, self._laws) if any(term.quotient for term in e.terms) else e
            for e in self.equations
        )
        is_same = all(map(operator.is_, found, self.equations))
        return self if is_same else Model(self.case, self.parameters, (self._laws, found))

    @cached_property
    def rates(self) -> dict[str, Expr]:
        """Each species' reaction, in the input's own names."""
        return {equation.unknown.name: equation.reaction for equation in self.species}

    @cached_property
    def kinetics(self) -> Kinetics:
        """The reactions, expanded about the backgrounds."""
        return analyse(self.case, self.rates)

    @cached_property
    def backgrounds(self) -> np.ndarray:
        """Of the species."""
        return np.array([float(equation.unknown.background) for equation in self.species])

    @cached_property
    def coefficients(self) -> list[list[Coefficients]]:
        """The linear transport of each equation, by axis."""
        return [coefficients for coefficients, _ in self._split]

    @cached_property
    def other_terms(self) -> list[list[Term]]:
        """For each equation, the terms that its `coefficients` do not wholly describe."""
        return [others for _, others in self._split]

    @cached_property
    def frozen(self) -> list[list[Coefficients]]:
        """For each of the `species`, by axis: its own transport, which may depend on the state."""
        return [freeze(equation, self.case.unknowns) for equation in self.species]

    @cached_property
    def diffusivities(self) -> np.ndarray:
        """Of the species, outside any region, with the shape (species, axes).

        With `general_transport` they are only a guide: the middle of a range, and not below 0.
        """
        outside = {region.where: S.Zero for region in self.case.region.values()}
        outside = {test: value for test, value in outside.items() if test.free_symbols}
        rows = self.coefficients[: len(self.species)]
        found = [c.diffusivity.xreplace(outside) for row in rows for c in row]
        numbers = [max(sum(self.range_of(value)) / 2, 0) for value in found]
        return np.array(numbers, float).reshape(-1, len(self.axes))

    @cached_property
    def general_transport(self) -> list[tuple[str, Term]]:
        """With its unknown, each term but a species' flow, and its diffusion if that is constant
        by region.
        """
        found = []
        for equation in () if self.case.is_closure else self.species:
            c = equation.unknown
            is_species = c.has_time_derivative and c.location is Location.CELLS
            for term in (term for term in equation.terms if term != self.advection(equation)):
                alone = dataclasses.replace(equation, terms=(term,))
                if not (is_species and self._is_plain_diffusion(alone)):
                    found.append((c.name, term))
        return found

    def advection(self, equation: Equation) -> Term:
        """The term by which the flow would carry a species."""
        c = equation.unknown
        return advection(c.name, c.background + c.symbol, self.case.velocity)

    def by_region(self, value: Expr) -> list[Expr]:
        """What a coefficient is in each region."""
        tests = [region.where for region in self.case.region.values()]
        if isinstance(value, nodes.Where) and value.args[0] in tests:
            return [part for branch in value.args[1:] for part in self.by_region(branch)]
        return [value]

    def range_of(self, coefficient: Expr, time: float = 0.0) -> tuple[float, float]:
        """Over a sample of the cells. NaN if it depends on more than position and time."""
        if coefficient.is_Number:
            return float(coefficient), float(coefficient)
        if not coefficient.free_symbols <= {*self.axes, nodes.TIME}:
            return np.nan, np.nan
        most = round(_SAMPLE ** (1 / len(self.axes)))
        lines = (axis.centres[:: 1 + axis.size // most] for axis in self.case.grid.axes.values())
        place = dict(zip(self.axes, np.ix_(*lines), strict=True))
        values = evaluate(coefficient, place | {nodes.TIME: time})
        return float(np.min(values)), float(np.max(values))

    @cached_property
    def is_free(self) -> Expr:
        """Of position: 0 where the unknowns keep their initial values, as at the ends of eta."""
        if (eta := self.case.grid.axes.get("eta")) is None:
            return S.One
        low, high = (nodes.exact(eta.edges[end]) for end in (0, -1))
        return nodes.Less(low, nodes.ETA) * nodes.Less(nodes.ETA, high)

    @property
    def volume_terms(self) -> list[Expr]:
        """Every expression in the cells through which t may enter the equations."""
        noises = self.case.noises.values()
        return [*self.rates.values(), *noises, *dict.fromkeys(self._given_parts())]

    @property
    def boundary_terms(self) -> list[Expr]:
        """The values, fluxes and gradients that the boundaries give, in the input's own names."""
        conditions = (c for equation in self.equations for c in equation.conditions.values())
        return [part for c in conditions for part in c.expressions]

    def in_concentrations(self, expression: Expr) -> Expr:
        """An expression in the input's names, with the species in place of their deviations."""
        return expression.xreplace(self._deviations)

    @cached_property
    def _deviations(self) -> dict[Expr, Expr]:
        unknowns = (equation.unknown for equation in self.species)
        shifts = self.case.fields  # the input's phi counts from the background that it declares
        return {
            u.symbol: Symbol(u.name) - u.background + (shifts[u.symbol.name] - u.symbol)
            for u in unknowns
        }

    @cached_property
    def _split(self) -> list[tuple[list[Coefficients], list[Term]]]:
        symbols = {equation.unknown.symbol for equation in self.equations}
        return [equation.split({*symbols, *self.reductions}) for equation in self.equations]

    def _is_plain_diffusion(self, equation: Equation) -> bool:
        row, others = equation.split({*self.case.unknowns, *self.reductions})
        values = [value for along in row for value in self.by_region(along.diffusivity)]
        is_constant = all(
            v.free_symbols <= {*self.parameters} and not v.is_negative for v in values
        )
        return is_constant and not others and all(part == 0 for c in row for part in c[1:])

    def _given_parts(self) -> Iterator[Expr]:
        """The largest pieces of the terms that hold no derivative, and no solved velocity."""
        hidden = [e.unknown.symbol for e in self.equations if e.unknown.kind != "species"]
        terms = (term for equation in self.equations for term in equation.terms)
        wholes = [part for term in terms for part in (*term.flux, term.source)]
        for whole in (*wholes, *(reduction.args[0] for reduction in self.reductions.values())):
            walk = sympy.preorder_traversal(whole)
            for node in walk:
                if isinstance(node, nodes.Partial) or not node.has(nodes.TIME):
                    walk.skip()
                elif not node.has(nodes.Partial, nodes.Operator, *hidden):
                    yield node
                    walk.skip()
        if self.case.cmc is not None:
            yield from self.case.cmc.expressions


def model_of(case: Case) -> Model:
    """The case's one model, which is built when it is first asked for."""
    if "_model" not in vars(case):
        vars(case)["_model"] = Model(case)
    return vars(case)["_model"]
