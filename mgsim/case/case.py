"""A whole problem: typed, validated and immutable."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Annotated

import numpy as np
import sympy
from pydantic import AfterValidator, Field, PrivateAttr
from sympy import Expr

from mgsim.case.chemistry import Reaction, Species
from mgsim.case.document import Document
from mgsim.case.geometry import Boundary, Region, Side
from mgsim.case.grid import Grid
from mgsim.case.names import Problem
from mgsim.case.settings import Checkpoint, Output, Solver, Time
from mgsim.case.values import Table, Whole, not_negative
from mgsim.errors import InputError, suggestion
from mgsim.expressions import nodes


def refusal(origin: str, problems: list[Problem]) -> InputError:
    """One error that lists problems, each with its file and key."""
    lines = (f"{origin}: {key}: {message}" for key, message in problems)
    return InputError("\n".join(line if line[-1] in ".?" else f"{line}." for line in lines))


class Case(Table):
    seed: Annotated[Whole, AfterValidator(not_negative)] = 0
    parameters: dict[str, object] = Field(default_factory=dict)  # as written; `Names` checks them
    grid: Grid
    species: Annotated[dict[str, Species], Field(min_length=1)]
    reaction: dict[str, Reaction] = Field(default_factory=dict)
    region: dict[str, Region] = Field(default_factory=dict)
    boundary: dict[str, Boundary] = Field(default_factory=dict)
    time: Time
    solver: Solver = Field(default_factory=Solver)
    output: Output = Field(default_factory=Output)
    checkpoint: Checkpoint = Field(default_factory=Checkpoint)

    _origin: str = PrivateAttr("input")
    _document: Document = PrivateAttr(default_factory=dict)
    _warnings: list[str] = PrivateAttr(default_factory=list)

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

    def refusal(self, key: str, message: str) -> InputError:
        """The error for a key that turns out to be wrong after the case was read."""
        return refusal(self.origin, [(key, message)])

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float32 if self.solver.precision == "single" else np.float64)

    @cached_property
    def diffusivities(self) -> np.ndarray:
        """Shape (species, axes)."""
        immobile = (0.0,) * len(self.grid.axes)
        return np.array([species.diffusivity or immobile for species in self.species.values()])

    @cached_property
    def rates(self) -> dict[str, Expr]:
        """All of each species' dc/dt but transport, in terms of the full concentrations."""
        speeds = [(reaction, self._speed(reaction)) for reaction in self.reaction.values()]
        return {
            name: sympy.Add(
                nodes.Where(self.presence(name), species.rate + species.source, 0),
                *(reaction.net_gain(name) * speed for reaction, speed in speeds),
            )
            for name, species in self.species.items()
        }

    @property
    def time_dependent_terms(self) -> list[Expr]:
        """Every expression through which t may enter the equations."""
        tables = [table for b in self.boundary.values() for table in (b.value, b.flux)]
        return [*self.rates.values(), *(term for table in tables for term in table.values())]

    def by_region(self, given: Mapping[str, Expr | float], elsewhere: Expr | float) -> Expr:
        """A function of position with a value for some regions. A cell is in the last it can be."""
        result = sympy.S(elsewhere)
        for name, region in self.region.items():
            result = nodes.Where(region.where, given.get(name, elsewhere), result)
        return result

    def presence(self, *species: str) -> Expr:
        """1 where any of the species exists, and 0 elsewhere."""
        empty = (name for name, r in self.region.items() if all(map(r.excludes, species)))
        return self.by_region(dict.fromkeys(empty, 0), 1)

    def _speed(self, reaction: Reaction) -> Expr:
        """Zero outside its regions, and wherever one of its species is absent."""
        involved = [*reaction.equation.reactants, *reaction.equation.products]
        active = {
            name: int(
                name in (reaction.regions or self.region) and not any(map(r.excludes, involved))
            )
            for name, r in self.region.items()
        }
        return nodes.Where(self.by_region(active, int(reaction.regions is None)), reaction.speed, 0)

    @property
    def unknowns(self) -> list[Expr]:
        """The fields that a stepper holds."""
        return [nodes.deviation(name) for name in self.species]

    @cached_property
    def fields(self) -> dict[str, Expr]:
        """Every field that can be written, in terms of those that a stepper holds."""
        fields = {}
        for name, species in self.species.items():
            fields[name] = species.background + nodes.deviation(name)
            fields[nodes.deviation(name).name] = nodes.deviation(name)
        return fields

    @property
    def output_fields(self) -> tuple[str, ...]:
        chosen = self.output.fields
        return tuple(dict.fromkeys(self.species if chosen is None else chosen))

    def centred(self, expression: Expr) -> Expr:
        """An expression with each concentration c written as background + phi."""
        return expression.xreplace({sympy.Symbol(name): self.fields[name] for name in self.species})

    def conflicts(self) -> Iterator[Problem]:
        """The problems that show only between tables."""
        for name in self.output_fields:
            if name not in self.fields:
                yield "output.fields", f"'{name}' is not a field. {suggestion(name, self.fields)}"
        for name, series in self.output.series.items():
            if name == "t" or not name.isprintable():
                yield f"output.series.{name}", "cannot head a column. Choose another name"
            for probe in sorted(series.atoms(nodes.Probe), key=sympy.default_sort_key):
                yield from self._probe_conflicts(f"output.series.{name}", probe)
        for name, reaction in self.reaction.items():
            involved = [*reaction.equation.reactants, *reaction.equation.products]
            for region in reaction.regions or ():
                for species in filter(self.region[region].excludes, involved):
                    yield (
                        f"reaction.{name}.regions",
                        f"{species} is absent from {region}. Remove it",
                    )
        for name, boundary in self.boundary.items():
            for side in boundary.side:
                if message := self._side_conflict(side):
                    yield f"boundary.{name}.side", message
        if self.solver.precision == "single" and self.time.tolerance < 1e-6:
            yield (
                "time.tolerance",
                "is below the rounding error of single precision. Use 1e-6 or more, or double",
            )

    def _side_conflict(self, side: Side) -> str | None:
        axis = self.grid.axes[side.axis]
        face = side.face(axis)
        nearest = axis.faces[face]
        if np.isfinite(side.position) and abs(nearest - side.position) > 1e-9 * axis.length:
            return (
                f"{side.axis} = {side.position:g} is not on a face between cells; the nearest is "
                f"at {nearest:g}. Add it to the edges of grid.{side.axis}"
            )
        if axis.periodic and face in (0, axis.size):
            return f"{side.axis} is periodic, so it has no ends. Remove periodic, or this side"
        if self.grid.face_measures(side.axis)[face] == 0:
            return "r = 0 has no area, and needs no condition. Remove this side"
        return None

    def _probe_conflicts(self, key: str, probe: Expr) -> Iterator[Problem]:
        for (name, axis), position in zip(self.grid.axes.items(), probe.args[1:], strict=True):
            slack = 1e-12 * axis.length
            if not position.is_number:
                yield key, "a probe stays in one place. Give at() numbers or parameters for it"
            elif not axis.edges[0] - slack <= float(position) <= axis.edges[-1] + slack:
                span = f"{axis.edges[0]:g} to {axis.edges[-1]:g}"
                yield key, f"{name} = {float(position):g} is outside the grid. Choose from {span}"
