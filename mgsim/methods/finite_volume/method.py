"""What the finite-volume method can solve, which steps it takes, and what memory they need."""

import math
from collections.abc import Iterator

import numpy as np

from mgsim.case.names import Problem
from mgsim.expressions.nodes import TIME, Step
from mgsim.methods.finite_volume.schemes import has_waves, is_general, reach
from mgsim.methods.method import Method, Trait
from mgsim.model.depletion import depletion_of
from mgsim.model.model import Model
from mgsim.parallel.domain import Domain
from mgsim.stepping.stepper import Solution

# Entries of the factors up to which a direct solver is the quicker: on any grid, and on a flat or a
# solid one whose rates of diffusion span the wide range.
_MOST_ENTRIES, _MOST_IF_FLAT, _MOST_IF_SOLID = 2.5e6, 6e7, 1e7
_MOST_IF_GENERAL = 2e7  # on a flat grid. Beyond it, explicit steps gain too much from more ranks
_WIDE_RANGE = 1e7


class FiniteVolumes(Method):
    name = "adi"
    traits = Trait.IMPLICIT | Trait.POSITIVE | Trait.TAKES_OVER
    widest_cell = 0.5

    def build(self, model: Model, domain: Domain) -> Solution:
        if is_general(model):
            from mgsim.methods.finite_volume.general.stepper import GeneralStepper

            return GeneralStepper(model, domain)
        from mgsim.methods.finite_volume.stepper import FiniteVolumeStepper

        return FiniteVolumeStepper(model, domain)

    def obstacles(self, model: Model) -> Iterator[Problem]:
        if model.case.cmc is not None:
            yield "cmc", "a closure needs a method of its own, or a spectral one beside it"
        elif model.case.has_solved_flow:
            yield "solver.method", "adi takes only a flow that is prescribed"
        for name in (
            e.unknown.name for e in model.species if e.order > 2 and e.unknown.partition != 1
        ):
            yield f"species.{name}", "a partition needs an equation of second order"

    def settings(self, model: Model) -> tuple[str, ...]:
        return ("linear",)

    def arrays(self, model: Model) -> float:
        if is_general(model):  # the graph, its derivatives, and the products that chain them
            return len(model.species) * (60 + 130 * len(model.axes) * reach(model))
        return (2 * len(model.species) if may_be_factorised(model) else implicit_arrays(model)) + 1

    def first_rank_bytes(self, model: Model) -> float:
        if is_general(model):
            whole = 8 * self.arrays(model) * math.prod(model.case.grid.shape)
            return (factor_bytes(model, reach(model)) + whole) * is_factorised(model)
        return factor_bytes(model) * (suits_a_direct_solver(model) and not may_be_factorised(model))

    def jacobian_bytes(self, model: Model) -> tuple[float, float]:
        return steady_bytes(model)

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
    if not (is_general(model) or suits_a_direct_solver(model)):
        return 0
    axes, terms = set(model.axes), (*model.rates.values(), *model.boundary_terms)
    tests = (test.free_symbols for term in terms for test in term.atoms(Step))
    has_kinks = any(not (symbols <= axes or symbols == {TIME}) for symbols in tests)
    is_one_step = model.case.time.step or model.case.noises or has_kinks
    is_one_step = is_one_step or (is_general(model) and has_waves(model))
    return 1 if is_one_step or depletion_of(model).singular else 6


def is_factorised(model: Model) -> bool:
    """For general equations. An incomplete LU does little for high orders and for fields, or
    for long steps on a fine, flat grid.
    """
    is_hard = bool(model.constraints) or any(equation.order > 2 for equation in model.species)
    is_flat = len(model.axes) == 2 and _factor_entries(model, reach(model)) <= _MOST_IF_GENERAL
    return suits_a_direct_solver(model, reach(model), is_hard=is_hard or is_flat)


def suits_a_direct_solver(model: Model, reach: int = 1, *, is_hard: bool = False) -> bool:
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
    is_wide = is_hard or scales**2 * max(diffusivities) / min(diffusivities) > _WIDE_RANGE
    # While the edge of a dead zone moves, no factorisation lasts for more than one iteration.
    usual = _MOST_ENTRIES / (8 if depletion_of(model).exhaustible else 1)
    most = (_MOST_IF_FLAT if len(axes) == 2 else _MOST_IF_SOLID) if is_wide else usual
    return _factor_entries(model, reach) <= most


def implicit_arrays(model: Model) -> float:
    return 22 * len(model.species) + len(model.kinetics.jacobian)


def factor_bytes(model: Model, reach: int = 1) -> float:
    """Of the factors, with the matrix and the tables by which it is assembled."""
    entries = _cell_entries(model, reach) * math.prod(model.case.grid.shape)
    return 16 * _factor_entries(model, reach) + 120 * entries


def steady_bytes(model: Model) -> tuple[float, float]:
    """`Method.jacobian_bytes`, for any method whose steady states these cells precondition."""
    own = reach(model)
    return 150 * _cell_entries(model, own), factor_bytes(model, own) * is_direct_when_steady(model)


def is_direct_when_steady(model: Model) -> bool:
    """No short step eases that solve. Only for a single second-order equation in 3D is multigrid
    both sure and the quicker.
    """
    is_plain = len(model.axes) > 2 and [equation.order <= 2 for equation in model.species] == [True]
    return suits_a_direct_solver(model, reach(model), is_hard=not is_plain)


def _cell_entries(model: Model, reach: int) -> int:
    return len(model.species) * (2 + 2 * reach * len(model.axes)) + len(model.kinetics.jacobian)


def _factor_entries(model: Model, reach: int) -> float:
    """About how many L and U have, after nested dissection or as a band."""
    shape, species = sorted(model.case.grid.shape), len(model.species)
    cut = species * reach * math.prod(shape[:-1])  # the unknowns that part the grid in two
    is_flat = len(shape) < 3 or shape[0] < 4
    per_unknown = 9 * cut / shape[-2] * math.log2(2 * shape[-2]) if len(shape) > 1 else math.inf
    return (
        species * math.prod(map(float, shape)) * min(3 * cut, per_unknown if is_flat else 1.5 * cut)
    )
