"""A whole problem: typed, validated and immutable."""

from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
import sympy
from pydantic import AfterValidator, Field, PrivateAttr, model_validator
from sympy import Expr

from mgsim.case.chemistry import ArrayFile, Reaction, Species
from mgsim.case.closure import Closure
from mgsim.case.data_uses import DataFile
from mgsim.case.document import Document
from mgsim.case.flame import Chemistry
from mgsim.case.flow import Flow, derived_fields
from mgsim.case.geometry import Boundary, Region
from mgsim.case.grid import ClosureGrid, Grid
from mgsim.case.names import Problem
from mgsim.case.settings import Checkpoint, Output, Solver, Time
from mgsim.case.unknowns import SolvedField, Variable
from mgsim.case.values import Table, Whole, context, not_negative
from mgsim.errors import InputError
from mgsim.expressions import nodes
from mgsim.expressions.operators import Derive, along_axes, components


def refusal(origin: str, problems: list[Problem]) -> InputError:
    """One error that lists problems, each with its file and key."""
    lines = (f"{origin}: {key}: {message}" for key, message in problems)
    return InputError("\n".join(line if line[-1] in ".?" else f"{line}." for line in lines))


class Case(Table):
    seed: Annotated[Whole, AfterValidator(not_negative)] = 0
    parameters: dict[str, object] = Field(default_factory=dict)  # as written; `Names` checks them
    #: Those that are fields. The others exist only where they are used.
    definitions: Annotated[
        dict[str, Any], AfterValidator(lambda _, info: context(info).names.defined)
    ] = Field(default_factory=dict)
    data: dict[str, DataFile] = Field(default_factory=dict)
    grid: Grid = Field(default_factory=Grid.model_construct)
    #: A stepper's rows: the input's species, and then its fields and variables in that form.
    species: dict[str, Species] = Field(default_factory=dict)
    field: dict[str, SolvedField] = Field(default_factory=dict)
    variable: dict[str, Variable] = Field(default_factory=dict)
    reaction: dict[str, Reaction] = Field(default_factory=dict)
    region: dict[str, Region] = Field(default_factory=dict)
    boundary: dict[str, Boundary] = Field(default_factory=dict)
    flow: Flow | None = None
    cmc: Closure | None = None
    chemistry: Chemistry | None = None
    time: Time
    solver: Solver = Field(default_factory=Solver)
    output: Output = Field(default_factory=Output)
    checkpoint: Checkpoint = Field(default_factory=Checkpoint)

    _origin: str = PrivateAttr("input")
    _document: Document = PrivateAttr(default_factory=dict)
    _warnings: list[str] = PrivateAttr(default_factory=list)
    _lookups: list[Expr] = PrivateAttr(default_factory=list)
    _shifts: dict[str, Expr] = PrivateAttr(default_factory=dict)  # of backgrounds, from the input's

    @model_validator(mode="after")
    def _add_rows(self) -> Self:
        self.species.update({n: t.as_species() for n, t in (self.field | self.variable).items()})
        if self.chemistry:
            start = self.chemistry.start
            species = Species.model_construct(
                initial=start if isinstance(start, ArrayFile) else None
            )
            self.species.update(dict.fromkeys(self.chemistry.mechanism.names, species))
        return self

    def initial_key_of(self, name: str) -> str:
        return "chemistry.start" if self.chemistry else f"{self.key_of(name)}.initial"

    def key_of(self, name: str) -> str:
        """The table that declares one of the `species`."""
        table = (
            "field" if name in self.field else "variable" if name in self.variable else "species"
        )
        return f"{table}.{name}"

    @property
    def origin(self) -> str:
        """The file that the case came from, for messages."""
        return self._origin

    @property
    def document(self) -> Document:
        """Tables that give this case again, from any folder and with no model or override."""
        return self._document

    @property
    def warnings(self) -> list[str]:
        return self._warnings

    @property
    def lookups(self) -> list[Expr]:
        """The calls of a data file's function whose arguments depend on the solution."""
        return self._lookups

    def changed(self, **tables: Any) -> "Case":
        """A copy with some tables replaced, unchecked."""
        case = Case.model_construct(
            **{name: getattr(self, name) for name in Case.model_fields} | tables
        )
        case._origin, case._document, case._shifts = self._origin, self._document, self._shifts
        case._lookups = self._lookups
        return case

    def expanded_about(self, backgrounds: Mapping[str, Expr]) -> "Case":
        """The same problem, for a stepper that holds deviations from other backgrounds.

        In `fields`, and so in the input's expressions, phi_X keeps its meaning.
        """
        if not backgrounds:
            return self
        moved = {
            n: self.species[n].model_copy(update={"background": b}) for n, b in backgrounds.items()
        }
        case = self.changed(species=self.species | moved)
        case._shifts = {n: b - self.species[n].background for n, b in backgrounds.items()}
        return case

    @property
    def is_closure(self) -> bool:
        """Whether the unknowns are conditional means, and not those of a direct simulation."""
        return isinstance(self.grid, ClosureGrid)

    @cached_property
    def given_fields(self) -> tuple[Expr, ...]:
        """The fields and numbers that a closure knows, but does not solve for."""
        return (*nodes.CLOSURE_FIELDS * self.is_closure, *nodes.FLAME_FIELDS * bool(self.chemistry))

    @property
    def density_varies(self) -> bool:
        """Whether a closure's density of the mixture fraction is given by position or time."""
        return bool(self.cmc and self.cmc.density and self.cmc.density.expressions)

    @property
    def has_local_means(self) -> bool:
        """Whether a closure's unconditional means are fields in space."""
        has_space = self.is_closure and len(self.grid.axes.keys() - {"member"}) > 1
        return has_space and bool(self.cmc and self.cmc.density)

    def refusal(self, key: str, message: str) -> InputError:
        """The error for a key that turns out to be wrong after the case was read."""
        return refusal(self.origin, [(key, message)])

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float32 if self.solver.precision == "single" else np.float64)

    def by_region(self, given: Mapping[str, Expr | float], elsewhere: Expr | float) -> Expr:
        """A function of position with a value for some regions. A cell is in the last it can be."""
        result = sympy.S(elsewhere)
        for name, region in self.region.items():
            result = nodes.Where(region.where, given.get(name, elsewhere), result)
        return result

    def presence(self, *species: str) -> Expr:
        """1 where any of the species exists, and 0 elsewhere."""
        empty = (
            name for name, r in self.region.items() if species and all(map(r.excludes, species))
        )
        return self.by_region(dict.fromkeys(empty, 0), 1)

    @cached_property
    def everywhere(self) -> set[Expr]:
        """The deviations of the species that exist in every cell."""
        in_cells = self.species.keys() - self.surface_species.keys()
        return {nodes.deviation(name) for name in in_cells if self.presence(name) == 1}

    def partition(self, species: str) -> Expr:
        """A function of position. The species over it is continuous between regions."""
        given = {n: r.partition[species] for n, r in self.region.items() if species in r.partition}
        return self.by_region(given, 1)

    @cached_property
    def surface_species(self) -> dict[str, str]:
        """The boundary of each species that lives on one."""
        return {name: s.boundary for name, s in self.species.items() if s.boundary}

    def surface_species_in(self, expression: Expr) -> list[str]:
        """Those that it holds outside its reductions, by name or as deviations."""
        held = nodes.outside_reductions(expression).free_symbols if self.surface_species else set()
        return [n for n in self.surface_species if held & {sympy.Symbol(n), nodes.deviation(n)}]

    def site(self, reaction: Reaction) -> str | None:
        """The boundary on which it runs. By default that is the one of its surface species."""
        own = (self.surface_species.get(name) for name in reaction.involved)
        return reaction.boundary or next(filter(None, own), None)

    def reactions_on(self, boundary: str | None) -> dict[str, Reaction]:
        """With None, those in the cells."""
        return {name: r for name, r in self.reaction.items() if self.site(r) == boundary}

    @property
    def dealias(self) -> float | None:
        """The fraction of each axis's modes that is kept, if not all."""
        is_default = "dealias" not in self.solver.model_fields_set
        return 2 / 3 if is_default and self.flow_type == "incompressible" else self.solver.dealias

    @property
    def flow_type(self) -> str | None:
        return self.flow.type if self.flow else None

    @cached_property
    def velocity(self) -> list[Expr]:
        """A symbol or a prescribed expression for each axis; empty without flow."""
        if self.flow is None:
            return []
        if self.flow.type == "prescribed":
            return list(self.flow.velocity or [sympy.S.Zero] * len(self.grid.axes))
        return [sympy.Symbol(f"velocity_{axis}") for axis in self.grid.axes]

    @cached_property
    def unknowns(self) -> list[Expr]:
        """The fields that a stepper holds."""
        solved = [] if self.flow_type == "prescribed" else self.velocity
        return [*map(nodes.deviation, self.species), *solved]

    @cached_property
    def fields(self) -> dict[str, Expr]:
        """Every field that can be written, in terms of those that a stepper holds."""
        return self._built_in_fields | {n: self.centred(e) for n, e in self._written.items()}

    @property
    def _written(self) -> dict[str, Expr]:
        """The definitions that the output names."""
        wanted = *(self.output.fields or ()), *self.output.spectra
        return {name: self.definitions[name] for name in wanted if name in self.definitions}

    @cached_property
    def _built_in_fields(self) -> dict[str, Expr]:
        fields = {}
        for name, species in self.species.items():
            fields[name] = species.background + nodes.deviation(name)
            fields[nodes.deviation(name).name] = self._shifts.get(name, 0) + nodes.deviation(name)
        if self.is_closure:
            fields["dissipation"] = nodes.DISSIPATION
        if self.chemistry:
            fields |= {field.name: field for field in nodes.FLAME_FIELDS}
        if self.flow is not None:
            velocity = dict(zip(self.grid.axes, self.velocity, strict=True))
            if self.flow.density is not None:
                fields["density"] = self.flow.density.xreplace(_by_symbol(fields))
            fields |= {f"velocity_{axis}": component for axis, component in velocity.items()}
            fields |= derived_fields(velocity, self.unknowns, self.grid.coordinates)
        return fields

    @property
    def output_fields(self) -> tuple[str, ...]:
        everything = [name for name in self.species if name not in self.variable]
        if self.chemistry:
            everything[:0] = map(str, nodes.FLAME_FIELDS)
        everything += [f"velocity_{axis}" for axis in self.grid.axes if self.flow]
        return tuple(
            dict.fromkeys(everything if self.output.fields is None else self.output.fields)
        )

    @property
    def measures(self) -> dict[str, Expr]:
        """By key, the input's own expressions that the output and the test for the end evaluate."""
        found = {f"definitions.{name}": field for name, field in self._written.items()}
        found |= {} if self.time.stop is None else {"time.stop": self.time.stop}
        return found | {f"output.series.{n}": each for n, each in self.output.series.items()}

    @property
    def array_files(self) -> dict[tuple[str, str, str | int], ArrayFile]:
        """The initial values that come from files, by their place in the input."""
        given: dict = {
            (*self.key_of(name).split("."), "initial"): s.initial
            for name, s in self.species.items()
        }
        components = (self.flow and self.flow.velocity) or ()
        given |= {("flow", "velocity", number): u for number, u in enumerate(components)}
        return {key: value for key, value in given.items() if isinstance(value, ArrayFile)}

    @property
    def laws(self) -> dict[str, Expr]:
        """By key, the input's expressions that may hold derivatives or reductions."""
        found = {self.key_of(name): s.rate + s.source for name, s in self.species.items()}
        tables = {f"species.{name}.diffusivity": s.diffusivity for name, s in self.species.items()}
        for name, region in self.region.items():
            tables |= {f"region.{name}.diffusivity.{s}": d for s, d in region.diffusivity.items()}
        found |= {key: sympy.Tuple(*each) for key, each in tables.items() if each}
        found |= {f"reaction.{name}": reaction.speed for name, reaction in self.reaction.items()}
        for name, boundary in self.boundary.items():
            found |= {f"boundary.{name}.{key}": each for key, each in boundary.given.items()}
        return found

    @cached_property
    def noises(self) -> dict[str, Expr]:
        """The amplitudes of noise in time, for the species that have any."""
        return {name: s.noise for name, s in self.species.items() if s.noise != 0}

    @property
    def has_solved_flow(self) -> bool:
        return self.flow_type not in (None, "prescribed")

    @property
    def is_random(self) -> bool:
        """Whether the initial state holds noise."""
        values = [species.initial for species in self.species.values()]
        values += [value for region in self.region.values() for value in region.initial.values()]
        values += (self.flow and self.flow.velocity) or ()
        is_noisy = any(isinstance(value, Expr) and value.has(nodes.Noise) for value in values)
        return is_noisy or bool(self.flow and self.flow.random)

    def differentiates_a_jump(self, expression: Expr) -> bool:
        """Whether `centred` would lose the spike that is the derivative of a jump."""

        def jumps(part: Expr) -> bool:
            return any(s.free_symbols - {nodes.TIME} for s in self.centred(part).atoms(nodes.Step))

        axes = [sympy.Symbol(name) for name in self.grid.axes]
        for operator in expression.atoms(nodes.Operator):
            parts = list(operator.args)
            if isinstance(operator, nodes.Laplacian):
                parts += components(operator, axes, nodes.Diff)
            if any(map(jumps, parts)):
                return True
        return False

    def centred(self, expression: Expr, derive: Derive | None = None) -> Expr:
        """An expression in terms of the fields that a stepper holds, and of their derivatives.

        Those follow from the chain rule, unless there is another way to `derive` them.
        """
        if derive is None and expression in self._centred:
            return self._centred[expression]
        found = along_axes(
            expression.xreplace(self._fields_by_symbol),
            [sympy.Symbol(name) for name in self.grid.axes],
            self.grid.coordinates,
            derive or (lambda field, axis: nodes.differentiate(field, axis, self.unknowns)),
        )
        return found if derive else self._centred.setdefault(expression, found)

    @cached_property
    def _centred(self) -> dict[Expr, Expr]:
        return {}

    @cached_property
    def _fields_by_symbol(self) -> dict[Expr, Expr]:
        return _by_symbol(self._built_in_fields)


def _by_symbol(fields: Mapping[str, Expr]) -> dict[Expr, Expr]:
    return {sympy.Symbol(name): expression for name, expression in fields.items()}
