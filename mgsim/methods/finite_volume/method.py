"""What the finite-volume method can solve, which steps it takes, and what memory they need."""

import math
from collections.abc import Iterator

import numpy as np

from mgsim.case.names import Problem
from mgsim.expressions.nodes import TIME, Step
from mgsim.methods.method import Method, Trait, beyond_linear_transport
from mgsim.model.depletion import depletion_of
from mgsim.model.model import Model
from mgsim.parallel.domain import Domain
from mgsim.stepping.stepper import Solution

# Entries of the factors up to which a direct solver is the quicker: on any grid, and on a flat or a
# solid one whose rates of diffusion span the wide range.
_MOST_ENTRIES, _MOST_IF_FLAT, _MOST_IF_SOLID = 2.5e6, 6e7, 1e7
_WIDE_RANGE = 1e7


class FiniteVolumes(Method):
    name = "adi"
    traits = Trait.IMPLICIT | Trait.POSITIVE | Trait.TAKES_OVER
    widest_cell = 0.5

    def build(self, model: Model, domain: Domain) -> Solution:
        from mgsim.methods.finite_volume.stepper import FiniteVolumeStepper

        return FiniteVolumeStepper(model, domain)

    def obstacles(self, model: Model) -> Iterator[Problem]:
        if model.case.cmc is not None:
            yield "cmc", "a closure needs a method of its own, or a spectral one beside it"
        elif model.case.flow:
            yield "solver.method", "adi cannot solve flow"
        else:
            yield from beyond_linear_transport(self.name, model, "diffusivity")
            for equation, row in zip(model.species, model.coefficients, strict=False):
                given = [along.diffusivity for along in row]
                if any(d.has(TIME) or not model.range_of(d)[0] >= 0 for d in given):
                    need = "a diffusivity that is not negative, and does not change in time"
                    yield f"species.{equation.unknown.name}", f"the adi method needs {need}"

    def settings(self, model: Model) -> tuple[str, ...]:
        return ("linear",)

    def arrays(self, model: Model) -> float:
        return (2 * len(model.species) if may_be_factorised(model) else implicit_arrays(model)) + 1

    def first_rank_bytes(self, model: Model) -> float:
        is_used = suits_a_direct_solver(model) and not may_be_factorised(model)
        return factor_bytes(model) * is_used

    def checkpoint_arrays(self, model: Model) -> int:
        return len(model.species) * (1 + history_arrays(model))


def may_be_factorised(model: Model) -> bool:
    """A boundary that changes would cost the factorised step its order beside it."""
    case = model.case
    changes = any(case.centred(term).has(TIME, *case.unknowns) for term in model.boundary_terms)
    return case.time.step is not None and len(model.axes) > 1 and not changes


def history_arrays(model: Model) -> int:
    """For each species, those on which an implicit step depends besides the fields.

    A direct solver keeps the state of its Jacobian. With one, adaptive steps are BDF steps, which
    keep five changes, unless the rates have kinks at times that cannot be foreseen.
    """
    if not suits_a_direct_solver(model):
        return 0
    axes, terms = set(model.axes), (*model.rates.values(), *model.boundary_terms)
    tests = (test.free_symbols for term in terms for test in term.atoms(Step))
    has_kinks = any(not (symbols <= axes or symbols == {TIME}) for symbols in tests)
    return 1 if model.case.time.step or has_kinks or depletion_of(model).singular else 6


def suits_a_direct_solver(model: Model, reach: int = 1) -> bool:
    """For a stencil that reaches so many cells each way. The number of ranks plays no part, so that
    it cannot change a result.

    An ADI cycle grows with the range of the rates of diffusion, from across the box to across the
    thinnest cell. So where that is wide, a direct solver pays up to a far larger size.
    """
    case, axes = model.case, model.case.grid.axes.values()
    if len(axes) == 1 or case.solver.linear:
        return len(axes) == 1 or case.solver.linear == "direct"
    given = {v for row in model.coefficients for c in row for v in model.by_region(c.diffusivity)}
    diffusivities = [end for value in given for end in model.range_of(value) if end > 0] or [1.0]
    scales = max(axis.length for axis in axes) / min(np.diff(axis.faces).min() for axis in axes)
    is_wide = scales**2 * max(diffusivities) / min(diffusivities) > _WIDE_RANGE
    # While the edge of a dead zone moves, no factorisation lasts for more than one iteration.
    usual = _MOST_ENTRIES / (8 if depletion_of(model).exhaustible else 1)
    most = (_MOST_IF_FLAT if len(axes) == 2 else _MOST_IF_SOLID) if is_wide else usual
    return _factor_entries(model, reach) <= most


def implicit_arrays(model: Model) -> float:
    return 22 * len(model.species) + len(model.kinetics.jacobian)


def factor_bytes(model: Model, reach: int = 1) -> float:
    """Of the factors, with the matrix and the tables by which it is assembled."""
    entries = len(model.species) * (2 + 2 * reach * len(model.axes)) + len(model.kinetics.jacobian)
    return 16 * _factor_entries(model, reach) + 120 * entries * math.prod(model.case.grid.shape)


def _factor_entries(model: Model, reach: int) -> float:
    """About how many L and U have, after nested dissection or as a band."""
    shape, species = sorted(model.case.grid.shape), len(model.species)
    cut = species * reach * math.prod(shape[:-1])  # the unknowns that part the grid in two
    is_flat = len(shape) < 3 or shape[0] < 4
    per_unknown = 9 * cut / shape[-2] * math.log2(2 * shape[-2]) if len(shape) > 1 else math.inf
    return (
        species * math.prod(map(float, shape)) * min(3 * cut, per_unknown if is_flat else 1.5 * cut)
    )
