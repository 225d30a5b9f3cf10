"""What the method of differences can solve, and what memory it needs."""

from collections.abc import Iterator

from mgsim.case.names import Problem
from mgsim.expressions.nodes import Step
from mgsim.fft.local_basis import REACH
from mgsim.methods.finite_volume.method import (
    factor_bytes,
    implicit_arrays,
    steady_bytes,
    suits_a_direct_solver,
)
from mgsim.methods.method import (
    Method,
    Mirrors,
    Trait,
    beyond_constant_diffusion,
    beyond_linear_transport,
)
from mgsim.methods.prescribed import leaks
from mgsim.methods.spectral import limits
from mgsim.model.model import Model
from mgsim.parallel.domain import Domain
from mgsim.stepping.stepper import Solution


class Differences(Method):
    name = "differences"
    traits = Trait.IMPLICIT | Trait.HIGH_ORDER | Trait.TAKES_OVER
    cells_per_wavelength, widest_cell = 6, 1.6

    def build(self, model: Model, domain: Domain) -> Solution:
        from mgsim.methods.differences.stepper import DifferenceStepper

        return DifferenceStepper(model, domain)

    def obstacles(self, model: Model) -> Iterator[Problem]:
        case = model.case
        if case.cmc is not None:
            yield "cmc", "a closure needs a method of its own, or a spectral one beside it"
            return
        yield from limits.obstacles(self.name, model)
        # The divergence of a prescribed flow is taken from its formula, which would hide a jump.
        is_given = case.flow_type == "prescribed"
        if case.flow and (
            not is_given or any(leaks(case)) or any(u.has(Step) for u in case.velocity)
        ):
            yield "solver.method", "differences take only a flow that is prescribed, with no jump"
        elif model.general_transport:
            yield from beyond_constant_diffusion(self.name, model)
        else:
            yield from beyond_linear_transport(self.name, model, "diffusivity", "velocity")

    def objection(self, model: Model) -> str | None:
        return limits.ringing(model)

    def settings(self, model: Model) -> tuple[str, ...]:
        return ("linear",)

    def arrays(self, model: Model) -> float:
        return 4 * len(model.species) + implicit_arrays(model) + 1  # a third, while all is explicit

    def first_rank_bytes(self, model: Model) -> float:
        return factor_bytes(model, REACH) * is_direct(model)

    def jacobian_bytes(self, model: Model) -> tuple[float, float]:
        return steady_bytes(model)

    def checkpoint_arrays(self, model: Model) -> int:
        return len(model.species) * (1 + is_direct(model))

    def mirrors(self, model: Model, field: str) -> Mirrors:
        return limits.mirrors(model, field)


def is_direct(model: Model) -> bool:
    return suits_a_direct_solver(model, REACH)
