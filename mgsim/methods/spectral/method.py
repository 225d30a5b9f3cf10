"""What the two spectral methods can solve, and what memory they need."""

import math
from collections.abc import Iterator

import numpy as np

from mgsim.case.names import Problem
from mgsim.expressions.nodes import TIME
from mgsim.methods.method import (
    MOST_COUPLED,
    Method,
    Mirrors,
    Trait,
    beyond_constant_diffusion,
    beyond_linear_transport,
)
from mgsim.methods.spectral import limits
from mgsim.methods.spectral.decomposition import decomposition_of
from mgsim.methods.spectral.operator import coupling
from mgsim.model.model import Model
from mgsim.parallel.domain import Domain
from mgsim.stepping.stepper import Solution


class _Spectral(Method):
    cells_per_wavelength = 6  # the third harmonic then fits too

    def obstacles(self, model: Model) -> Iterator[Problem]:
        if model.case.is_closure:
            yield "cmc", "a closure needs a method of its own"
            return
        yield from limits.obstacles(self.name, model)
        if not (model.case.flow or model.general_transport):
            yield from beyond_linear_transport(self.name, model, "diffusivity")

    def objection(self, model: Model) -> str | None:
        return limits.ringing(model)

    def mirrors(self, model: Model, field: str) -> Mirrors:
        return limits.mirrors(model, field)


class Exponential(_Spectral):
    name = "exponential"
    traits = Trait.TRANSFORMS | Trait.HIGH_ORDER | Trait.EXACT_LINEAR_PART
    reason = "the default for a box with equal cells"

    def build(self, model: Model, domain: Domain) -> Solution:
        if limits.has_flow_system(model):
            from mgsim.methods.spectral.flow.exponential import ExponentialFlow

            return ExponentialFlow(model, domain)
        from mgsim.methods.spectral.exponential import ExponentialStepper

        return ExponentialStepper(model, domain)

    def obstacles(self, model: Model) -> Iterator[Problem]:
        yield from super().obstacles(model)
        yield from limits.transport_obstacles(model)

    def objection(self, model: Model) -> str | None:
        if (reason := super().objection(model)) or len(model.species) <= MOST_COUPLED:
            return reason
        if (count := coupling(model.kinetics.linear).sum(axis=1).max()) > MOST_COUPLED:
            return f"first-order reactions couple {count} species, which exponential steps pay for"
        return None

    def settings(self, model: Model) -> tuple[str, ...]:
        return ("dealias",)

    def arrays(self, model: Model) -> float:
        unknowns, kinetics = len(model.held), model.kinetics
        if limits.has_flow_system(model):
            return (7 + limits.damps_its_sound(model)) * unknowns + _gradients(model) + 3
        remainders = (4 + (model.case.time.step is None)) * _remainders(model)
        extra = 0
        if model.general_transport:  # spectra with their factors, and a table's row for each mode
            parts = decomposition_of(model)
            extra = 3 * (len(parts.sums) + len(parts.functions)) + 5 * unknowns**2
        return 3 * unknowns + remainders + len(kinetics.sources) + extra + 3

    def shared_bytes(self, model: Model) -> float:
        """The tables for two lengths of step, if many species make them large."""
        if len(model.species) <= MOST_COUPLED:
            return 0.0
        shape = model.case.grid.shape
        wavenumbers = min(math.prod(shape), sum(size**2 for size in shape) / 4)
        return 2 * 9 * 8 * wavenumbers * np.count_nonzero(coupling(model.kinetics.linear))

    def checkpoint_arrays(self, model: Model) -> int:
        """The fields, and any earlier remainders that the Adams scheme keeps."""
        remainders, case = model.kinetics.remainders, model.case
        has_time = any(remainder.expression.has(TIME) for remainder in remainders)
        is_multistep = case.time.step is None and not (has_time or case.noises)
        if limits.has_flow_system(model):
            return len(model.held) * (1 + 3 * (is_multistep and limits.damps_its_sound(model)))
        return len(model.held) + 3 * _remainders(model) * is_multistep


class Split(_Spectral):
    name = "split"
    traits = Trait.TRANSFORMS | Trait.HIGH_ORDER | Trait.SPLITTING

    def build(self, model: Model, domain: Domain) -> Solution:
        if model.case.flow:
            from mgsim.methods.spectral.flow.split import SplitFlow

            return SplitFlow(model, domain)
        from mgsim.methods.spectral.split import SplitStepper

        return SplitStepper(model, domain)

    def obstacles(self, model: Model) -> Iterator[Problem]:
        yield from super().obstacles(model)
        if limits.has_flow_system(model) and not model.variables:
            yield from limits.transport_obstacles(model)
        else:
            yield from beyond_constant_diffusion(self.name, model)

    def settings(self, model: Model) -> tuple[str, ...]:
        return ("splitting", "reaction", "taylor_order", *["dealias"] * bool(model.case.flow))

    def refusals(self, model: Model) -> Iterator[Problem]:
        yield from super().refusals(model)
        solver = model.case.solver
        if solver.taylor_order != 4 and solver.reaction != "taylor":
            yield "solver.taylor_order", 'has no effect. Set solver.reaction = "taylor"'

    def arrays(self, model: Model) -> float:
        unknowns = len(model.held)
        copies = 2 * unknowns * (model.case.time.step is None)  # for step doubling
        return copies + (8 * unknowns + _gradients(model) + 3 if model.case.flow else unknowns + 4)


def _remainders(model: Model) -> int:
    return len(model.species if model.general_transport else model.kinetics.remainders)


def _gradients(model: Model) -> int:
    return len(model.axes) + 6 * (model.case.flow_type == "compressible")
