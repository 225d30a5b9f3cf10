"""What a method says of itself, before any of it is built: what it cannot solve, and what it needs.

The rest of mgsim asks these questions, and never a method's name.
"""

import abc
import enum
from collections.abc import Iterator
from typing import ClassVar

from mgsim.case.names import Problem
from mgsim.model.equations import Location
from mgsim.model.model import Model
from mgsim.parallel.domain import Domain
from mgsim.stepping.stepper import Solution

Mirrors = list[tuple[int, int] | None]  # by axis: how a field is mirrored at its ends, if closed

#: An exact linear part costs the cube of the species that it couples, for each new length of step.
MOST_COUPLED = 16


class Trait(enum.Flag):
    NONE = 0
    #: Transforms spread its rounding error over the grid, and stiff reactions limit its steps.
    TRANSFORMS = enum.auto()
    #: It integrates the reactions' linear part exactly, so it gains from a background.
    EXACT_LINEAR_PART = enum.auto()
    #: It advances reaction and diffusion in turn, which upsets a stiff balance between them.
    SPLITTING = enum.auto()
    #: It takes implicit steps where they pay, so stiffness does not hold it back.
    IMPLICIT = enum.auto()
    #: It keeps concentrations from going negative, and lets a species run out.
    POSITIVE = enum.auto()
    #: Its error in space falls so fast that a few more cells show it. Its ends are mirrors.
    HIGH_ORDER = enum.auto()
    #: Its checkpoint holds the fields' values, and nothing that another method would miss.
    TAKES_OVER = enum.auto()


class Method(abc.ABC):
    name: ClassVar[str]  # in `solver.method`, and in a checkpoint
    traits: ClassVar[Trait] = Trait.NONE
    #: What the log says when it is chosen by default, and no other method was passed over.
    reason: ClassVar[str] = "the default"
    #: For a pattern's wavelength. At order 2, 12 cells miss k^2 by 2%.
    cells_per_wavelength: ClassVar[int] = 12
    #: In lengths of a front's leading edge, if its speed may be 1% off on wider cells.
    widest_cell: ClassVar[float | None] = None

    @abc.abstractmethod
    def build(self, model: Model, domain: Domain) -> Solution:
        """Import the stepper here, so that a run pays only for the method that it uses."""

    @abc.abstractmethod
    def obstacles(self, model: Model) -> Iterator[Problem]:
        """Each key that rules this method out, with a sentence that says why."""

    @abc.abstractmethod
    def arrays(self, model: Model) -> float:
        """How many arrays of the grid's size exist at once, with those that output takes."""

    def load_libraries(self) -> None:  # noqa: B027
        """Import any that only this method needs, or raise an `InputError`."""

    def shared_bytes(self, model: Model) -> float:
        """Memory that a rank needs however small its block is."""
        return 0.0

    def first_rank_bytes(self, model: Model) -> float:
        """Memory that the first rank needs besides."""
        return 0.0

    def jacobian_bytes(self, model: Model) -> tuple[float, float]:
        """For a steady state: what its matrix takes for each cell, and its factors in all."""
        return 0.0, 0.0

    def checkpoint_arrays(self, model: Model) -> int:
        return len(model.held)

    def objection(self, model: Model) -> str | None:
        """Why it should not be the default for a model that it can solve."""
        return None

    def settings(self, model: Model) -> tuple[str, ...]:
        """The keys of [solver] that it uses, besides those that all methods do."""
        return ()

    def refusals(self, model: Model) -> Iterator[Problem]:
        """What it would have to ignore once it is chosen, each with a whole message."""
        case, mirrors = model.case, self.mirrors(model, "")
        if case.output.spectra and mirrors != [None] * len(model.axes):
            yield "output.spectra", "need a spectral method on a periodic grid. Remove them"

    def mirrors(self, model: Model, field: str) -> Mirrors | None:
        """For a method that expands its fields in waves, or could."""
        return None

    def has(self, traits: Trait) -> bool:
        return traits in self.traits


def beyond_linear_transport(name: str, model: Model, *allowed: str) -> Iterator[Problem]:
    """The obstacles to a method that solves only fields with a time derivative, whose transport has
    the `allowed` kinds of coefficient, or terms. So it refuses a new one until it has learnt it.
    """
    parts = zip(model.equations, model.coefficients, model.other_terms, strict=True)
    for equation, row, others in parts:
        unknown = equation.unknown
        key = model.case.key_of(unknown.name)
        if unknown.location is not Location.CELLS or not unknown.has_time_derivative:
            yield key, f"the {name} method needs each unknown to be a field with a time derivative"
        if unknown.partition != 1:
            yield key, f"the {name} method cannot solve its partition"
        kinds = {kind for along in row for kind, value in along._asdict().items() if value != 0}
        for part in (*(term.text for term in others), *sorted(kinds)):
            if part not in allowed:
                yield key, f"the {name} method cannot solve its {part} term"


def beyond_constant_diffusion(name: str, model: Model) -> Iterator[Problem]:
    """The obstacles to a method that has no transport but that, and the flow."""
    for species, term in model.general_transport:
        yield model.case.key_of(species), f"the {name} method cannot solve its {term.text} term"
