"""The names that an input defines, and which of them each kind of expression may use."""

import dataclasses
import functools
import itertools
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import sympy
from sympy import Expr

from mgsim.case.data import Extent
from mgsim.case.data_names import DataNames
from mgsim.case.definitions import Definitions, in_order, names_in
from mgsim.case.document import Document
from mgsim.case.flame_names import compositions, mechanism_of, stoichiometric_eta
from mgsim.datafiles.files import DataError
from mgsim.datafiles.mechanisms import Mechanism
from mgsim.errors import suggestion
from mgsim.expressions import nodes
from mgsim.expressions.operators import operators_on
from mgsim.expressions.parser import CONSTANTS, KEYWORDS, Scope, expect_arguments, parse
from mgsim.expressions.tokens import NAME, AlreadyReportedError, ExpressionError

AXIS_NAMES = ("x", "y", "r", "z")
MOST_SPECIES = 100

Problem = tuple[str, str]  # the key, and what is wrong with it

_MISPLACED = {
    "noise": "noise() belongs in an initial value. For noise in time, give species.NAME.noise",
    **dict.fromkeys(
        ["mean", "integral", "at", "outflow", "area"],
        "it belongs under [output.series], in a rate, or in a boundary's condition",
    ),
    "unconditional": "it belongs under [output.series]",
    "eta_st": "it needs [chemistry], with one stream that is lean and one that is rich",
    **dict.fromkeys(
        ["diff", "grad", "div", "laplacian", "dot"],
        "it belongs in a rate, a source, a force or a series",
    ),
}


class Names:
    """A document's parameters, definitions, axes and species. Their faults gather in `problems`.

    `parameters` are numbers. In `symbolic`, which the equations use, the `free` ones stand for
    expressions of their own.
    """

    def __init__(
        self, document: Document, free: Mapping[str, Expr] = {}, folder: Path = Path()
    ) -> None:
        self.problems: list[Problem] = []
        self.axes = [name for name in AXIS_NAMES if name in _table(document, "grid")]
        closure = _table(document, "cmc")
        self.closure_fields = []
        if closure and "mixture_fraction" not in closure:
            self.axes.append("eta")
            self.closure_fields = ["dissipation", "variance"] + ["scale"] * (
                "continuation" in closure
            )
        self.species = list(_table(document, "species"))
        self.mechanism: Mechanism | None = None
        self._chemistry = _table(document, "chemistry")
        if "chemistry" in document:
            self._read_mechanism(folder)
        self.solved_fields = list(_table(document, "field"))
        self.variables = list(_table(document, "variable"))
        self.regions = list(_table(document, "region"))
        self.boundaries = list(_table(document, "boundary"))
        self.flow_fields = _flow_fields(_table(document, "flow"), self.axes)
        self.parameters: dict[str, Expr] = {}
        self.symbolic: dict[str, Expr] = {}
        self.used: set[str] = set()
        self._broken: set[str] = set()

        parameters, definitions = _table(document, "parameters"), _table(document, "definitions")
        self._definitions = Definitions(definitions)
        for name, fault in self._definitions.faults():
            self._broken.add(name)
            self.problems.append((f"definitions.{name}", fault))
        self.data = DataNames(_table(document, "data"), folder, self.problems, self._broken)
        self._check_spelling(list(parameters))
        self.data.load_curves(taken=_MISPLACED)
        self._resolve_parameters(parameters, free)
        grid = _table(document, "grid")
        self.data.load_fields(lambda: [self._extent(x, grid[x]) for x in AXIS_NAMES if x in grid])
        #: The definitions that are fields, and so can be written.
        self.defined: dict[str, Expr] = {}
        self._check_definitions(definitions)

    def mentioned(self, value: Any) -> set[str]:
        """The names in a value, and in the definitions that it uses."""
        return self._definitions.reached_from(names_in(value))

    def parse(self, value: Any, scope: Scope, *, may_be_vector: bool = False) -> Expr:
        """The expression that a TOML number or string stands for."""
        if isinstance(value, bool) or not isinstance(value, int | float | str):
            raise ExpressionError('must be a number, or an expression in quotes such as "2 * pi"')
        if isinstance(value, float) and nodes.exact(value) is sympy.nan:
            raise ExpressionError(f"is {value}. Give a finite number")
        mentioned = self.mentioned(value)
        self.used |= mentioned
        if mentioned & self._broken:
            raise AlreadyReportedError
        scope = dataclasses.replace(scope, definitions=self._definitions.texts)
        scope = self.data.added_to(scope, has_position=any(x in scope.names for x in self.axes))
        found = parse(str(value), scope, may_be_vector=may_be_vector)
        self.used |= {node.title for node, _ in self.data.lookups}
        return found

    def constant_scope(self) -> Scope:
        """For a number: parameters only."""
        reason = "this value is one number, so it can depend on parameters only"
        excluded = dict.fromkeys([*self._position_and_time(), *self._fields()], reason)
        return Scope(self.parameters, excluded=_MISPLACED | excluded)

    def coefficient_scope(self) -> Scope:
        """For a number in the equations."""
        return Scope(self.symbolic, excluded=self.constant_scope().excluded)

    def position_scope(self) -> Scope:
        """For a test of where something is."""
        names = self.parameters | {name: sympy.Symbol(name) for name in self.axes}
        excluded = dict.fromkeys(["t", *self._fields()], "this can depend on position only")
        return Scope(names, excluded=_MISPLACED | excluded)

    def given_scope(self) -> Scope:
        """For a prescribed value: position and time."""
        excluded = dict.fromkeys(self._fields(), "this can depend on position and time only")
        return Scope(self.symbolic | self._position_and_time(), excluded=_MISPLACED | excluded)

    def space_scope(self) -> Scope:
        """For a prescribed value in a closure that is the same for all eta."""
        scope = self.given_scope()
        names = {name: value for name, value in scope.names.items() if name != "eta"}
        return Scope(names, excluded={**scope.excluded, "eta": "this is the same for all eta"})

    def time_scope(self) -> Scope:
        """For a function of time alone."""
        return Scope({**self.symbolic, "t": nodes.TIME}, excluded=self.constant_scope().excluded)

    def spectrum_scope(self) -> Scope:
        """For a function of |k|."""
        scope = self.constant_scope()
        return Scope({**scope.names, "wavenumber": nodes.WAVENUMBER}, excluded=scope.excluded)

    def initial_scope(self) -> Scope:
        """For an initial value: position and noise too."""
        count = itertools.count()

        def noise(arguments: list[Expr]) -> Expr:
            expect_arguments("noise", arguments, 0)
            return nodes.Noise(next(count))

        names = self.symbolic | self._position_and_time() | {"t": sympy.S.Zero}
        excluded = dict.fromkeys(self._fields(), "an initial value cannot depend on a species")
        return Scope(names, {"noise": noise}, _MISPLACED | excluded)

    def rate_scope(self) -> Scope:
        """For a rate: position, time and the species."""
        names = self.symbolic | self._position_and_time() | self._fields()
        reason = "the flow's fields belong under [output]"
        return Scope(names, excluded=_MISPLACED | dict.fromkeys(self.flow_fields, reason))

    def law_scope(self) -> Scope:
        """For a rate in the cells, or a force: derivatives too, and the linear reductions."""
        boundary = ("boundary", self.boundaries)
        functions: dict[str, Callable] = {
            "mean": _reduction("mean", nodes.Mean, 1),
            "integral": _reduction("integral", nodes.Total, 1),
            "at": _reduction("at", nodes.Probe, 1 + len(self.axes)),
            "outflow": lambda arguments: nodes.Outflow(*arguments),
            "area": lambda arguments: nodes.Area(*arguments),
            **self._operators(),
        }
        movers = ("species", self.species + self.solved_fields)
        labels = {"outflow": [movers, boundary], "area": [boundary]}
        return dataclasses.replace(self.rate_scope(), functions=functions, labels=labels)

    def flux_scope(self) -> Scope:
        """For a flux, a gradient or a rate constant: derivatives only inside a reduction."""
        reason = "here a derivative belongs inside at(), mean() or integral()"
        return dataclasses.replace(self.law_scope(), only_reduced={nodes.Operator: reason})

    def value_scope(self) -> Scope:
        """For a boundary's value: the species only inside a reduction."""
        reason = "this can depend on position and time only, and on mean(), at() and the like"
        return dataclasses.replace(self.law_scope(), only_reduced=self._local(reason))

    def variable_scope(self) -> Scope:
        """For a variable's rate: position too only inside a reduction."""
        reason = "a variable is one number. Put it inside mean(), integral() or at()"
        local = self._local(reason) | dict.fromkeys(map(sympy.Symbol, self.axes), reason)
        return dataclasses.replace(self.law_scope(), only_reduced=local)

    def series_scope(self) -> Scope:
        """For a series: all that a rate may use, the flow's fields, and the other reductions."""
        scope = self.law_scope()
        functions: dict[str, Callable] = {
            **scope.functions,
            "min": lambda arguments: nodes.Smallest(*arguments) if len(arguments) == 1 else None,
            "max": lambda arguments: nodes.Largest(*arguments) if len(arguments) == 1 else None,
            "unconditional": _reduction("unconditional", nodes.Unconditional, 1),
        }
        names = {
            **scope.names,
            **{name: nodes.Mean(sympy.Symbol(name)) for name in self.variables},
            **{n: sympy.Symbol(n) for n in self.flow_fields + self.closure_fields},
        }
        return Scope(names, functions, _MISPLACED, scope.labels)

    def check_species(self, name: str) -> str:
        """Pass the name of a species through, and refuse any other."""
        if name not in self.species:
            raise ValueError(f"'{name}' is not a species. {suggestion(name, self.species)}")
        return name

    def check_species_or_field(self, name: str) -> str:
        return name if name in self.solved_fields else self.check_species(name)

    def check_region(self, name: str) -> str:
        if name not in self.regions:
            raise ValueError(f"'{name}' is not a region. {suggestion(name, self.regions)}")
        return name

    def check_boundary(self, name: str) -> str:
        if name not in self.boundaries:
            raise ValueError(f"'{name}' is not a boundary. {suggestion(name, self.boundaries)}")
        return name

    def _read_mechanism(self, folder: Path) -> None:
        try:
            self.mechanism = mechanism_of(self._chemistry, folder)
        except DataError as error:
            self.problems.append(("chemistry.mechanism", str(error)))
        else:
            self.species = self.mechanism.names
            self.closure_fields += map(str, nodes.FLAME_FIELDS)

    def _extent(self, axis: str, table: Document) -> Extent:
        low, high = (self.parse(table["edges"][end], self.constant_scope()) for end in (0, -1))
        if high <= low:
            raise AlreadyReportedError
        return Extent((sympy.Symbol(axis) - low) / (high - low), table.get("periodic") is True)

    def _operators(self) -> dict[str, Callable]:
        fields = {
            *self._fields().values(),
            *map(sympy.Symbol, self.flow_fields + self.closure_fields),
        }
        return operators_on([sympy.Symbol(name) for name in self.axes], fields)

    def _check_definitions(self, table: Document) -> None:
        """Each must make sense in a series or, if it holds noise, in an initial value."""
        used, lookups = set(self.used), list(self.data.lookups)
        for name in self._definitions.order:
            texts = map(self._definitions.texts.get, self._definitions.reached_from([name]))
            is_random = any(re.search(r"\bnoise\s*\(", text or "") for text in texts)
            scope = self.initial_scope() if is_random else self.series_scope()
            try:
                found = self.parse(table[name], scope, may_be_vector=True)
            except AlreadyReportedError:
                self._broken.add(name)
            except ExpressionError as error:
                self._broken.add(name)
                self.problems.append((f"definitions.{name}", str(error)))
            else:
                if not (is_random or isinstance(found, sympy.Tuple)):
                    self.defined[name] = found
        self.used, self.data.lookups = used, lookups

    def _position_and_time(self) -> dict[str, Expr]:
        return {name: sympy.Symbol(name) for name in [*self.axes, "t"]}

    def _fields(self) -> dict[str, Expr]:
        names = *self.species, *self.solved_fields, *self.variables
        symbols = [*map(sympy.Symbol, names), *map(nodes.deviation, self.species)]
        return {symbol.name: symbol for symbol in symbols}

    def _local(self, reason: str) -> dict[Any, str]:
        """The unknowns that vary in space."""
        return {c: reason for name, c in self._fields().items() if name not in self.variables}

    def _check_spelling(self, parameters: list[str]) -> None:
        taken = dict.fromkeys([*KEYWORDS, *CONSTANTS], "part of the expression language")
        taken |= {"t": "the time"} | dict.fromkeys(self.axes, "an axis")
        unknowns = *self.species, *self.solved_fields, *self.variables
        taken |= {nodes.deviation(name).name: f"the deviation of {name}" for name in unknowns}
        taken |= dict.fromkeys(self.flow_fields, "a field of the flow")
        taken |= dict.fromkeys(self.closure_fields, "a field of the closure")
        taken |= {"eta_st": "the stoichiometric mixture fraction"} if self.mechanism else {}
        for table, kind, names in [
            ("species", "a species", self.species),
            ("field", "a field", self.solved_fields),
            ("variable", "a variable", self.variables),
            ("parameters", "a parameter", parameters),
            ("definitions", "a definition", list(self._definitions.texts)),
            ("data", "a data file", list(self.data.tables)),
        ]:
            for name in names:
                if not re.fullmatch(NAME, name):
                    message = "is not a valid name. Use letters, digits and _, a letter first"
                    self.problems.append((f"{table}.{name}", message))
                elif name in taken:
                    message = f"'{name}' already means {taken[name]}. Choose another name"
                    self.problems.append((f"{table}.{name}", message))
            taken |= dict.fromkeys(names, kind)
        if len(self.species) > MOST_SPECIES and not self.mechanism:
            self.problems.append(("species", f"there are more than {MOST_SPECIES}. Use fewer"))

    def _resolve_parameters(self, definitions: Document, free: Mapping[str, Expr]) -> None:
        needs = {name: self.mentioned(value) for name, value in definitions.items()}
        if self.mechanism:
            written = (
                value for _, each in compositions(self._chemistry) for value in each.values()
            )
            needs["eta_st"] = set().union(*map(self.mentioned, written))
        order, cycles = in_order(needs)
        for cycle in cycles:
            message = f"is defined by itself: {' -> '.join(cycle)}. Give one of them a number"
            self.problems.append((f"parameters.{cycle[0]}", message))
            self._broken.update(cycle)

        # Parameters not yet resolved are listed too, so that a misspelling can be matched to one.
        self.parameters.update(dict.fromkeys(definitions, sympy.nan))
        scope = self.constant_scope()
        for name in order:
            try:
                if self.mechanism and name == "eta_st":
                    self._add_eta_st(self.mechanism)
                else:
                    self.parameters[name] = self.parse(definitions[name], scope)
            except AlreadyReportedError:
                self._broken.add(name)
            except ExpressionError as error:
                self._broken.add(name)
                self.problems.append((f"parameters.{name}", str(error)))
        self.symbolic.update(self.parameters)
        for name in filter(definitions.__contains__, order if free else ()):
            given = self.parse(definitions[name], self.coefficient_scope())
            self.symbolic[name] = free.get(name, given)

    def _add_eta_st(self, mechanism: Mechanism) -> None:
        number = functools.partial(self.parse, scope=self.constant_scope())
        if (found := stoichiometric_eta(mechanism, self._chemistry, number)) is not None:
            self.parameters["eta_st"] = found


def _reduction(name: str, node: type, count: int) -> Callable[[list[Expr]], Expr]:
    def build(arguments: list[Expr]) -> Expr:
        expect_arguments(name, arguments, count)
        return node(*arguments)

    return build


def _table(document: Document, key: str) -> Document:
    """A top-level table. If it is anything else, the schema says so."""
    value = document.get(key)
    return value if isinstance(value, dict) else {}


def _flow_fields(flow: Document, axes: list[str]) -> list[str]:
    names = [*(f"velocity_{axis}" for axis in axes), "divergence"]
    names += ["vorticity"] * (len(axes) > 1) + [f"vorticity_{a}" for a in axes if len(axes) == 3]
    # A species may itself be called density, and be the density.
    is_own = flow.get("type") == "compressible" and flow.get("density") != "density"
    return names + ["density"] * is_own if flow else []
