"""What the closure can solve, alone or beside a simulation, and what memory it needs."""

from collections.abc import Iterator

import numpy as np
import sympy

from mgsim.case.names import Problem
from mgsim.expressions import nodes
from mgsim.methods.finite_volume.method import steady_bytes
from mgsim.methods.method import Method, Trait, beyond_linear_transport
from mgsim.model.model import Model
from mgsim.model.terms import PRODUCTION
from mgsim.parallel.domain import Domain
from mgsim.stepping.stepper import Solution


class Closure(Method):
    name = "closure"
    traits = Trait.IMPLICIT
    reason = "the input has [cmc]"

    def build(self, model: Model, domain: Domain) -> Solution:
        closure = model.case.cmc
        assert closure is not None
        if model.case.chemistry:
            from mgsim.cmc.flames.marching import FlameStudy, ImplicitFlame
            from mgsim.cmc.flames.steady import FlameBranch, SteadyFlame

            if closure.scheme == "steady":
                return (FlameBranch if closure.continuation else SteadyFlame)(model, domain)
            return (FlameStudy if closure.study else ImplicitFlame)(model, domain)

        from mgsim.cmc.marching import CrankNicolsonClosure, ImplicitClosure, StudyClosure
        from mgsim.cmc.steady import ClosureBranch, SteadyClosure

        if closure.scheme == "steady":
            return (ClosureBranch if closure.continuation else SteadyClosure)(model, domain)
        if closure.scheme == "crank-nicolson":
            return CrankNicolsonClosure(model, domain)
        return (StudyClosure if closure.study else ImplicitClosure)(model, domain)

    def load_libraries(self) -> None:
        import mgsim.solvers.petsc.library  # noqa: F401

    def obstacles(self, model: Model) -> Iterator[Problem]:
        if model.case.is_closure:
            known = "diffusivity", "drift", "curvature", PRODUCTION.text
            yield from beyond_linear_transport(self.name, model, *known)
        else:
            yield "solver.method", "the closure needs a [cmc] table with no mixture_fraction"

    def refusals(self, model: Model) -> Iterator[Problem]:
        closure = model.case.cmc
        assert closure is not None
        changes = any(term.has(nodes.TIME) for term in (*model.volume_terms, *model.boundary_terms))
        given = closure.dissipation
        passes = given.model in ("table", "peaked-counterflow") or closure.study
        if closure.scheme == "steady" and (changes or passes):
            yield "cmc.scheme", "a steady solve needs an N that lasts, and nothing to depend on t"
        elif closure.scheme == "steady" and given.model == "counterflow" and given.strain <= 0:
            yield "cmc.dissipation.strain", "a steady counterflow needs a strain above 0. Give one"

    def jacobian_bytes(self, model: Model) -> tuple[float, float]:
        if model.case.chemistry:  # a whole block for each node
            return 200 * len(model.species) * (len(model.species) + 2 * len(model.axes)), 0
        return steady_bytes(model)

    def arrays(self, model: Model) -> float:
        """PETSc's vectors, matrix and factors, and the tables by which the matrix is assembled.

        A flame has one block for each node, the past of its steps, and on a grid GMRES's vectors.
        """
        species = len(model.species)
        if model.case.chemistry:
            return species * (species + 36 + 20 * (len(model.axes) > 1))
        return species * (32 + 11 * (species + 2 * len(model.axes)))

    def checkpoint_arrays(self, model: Model) -> int:
        return len(model.held) * (7 if model.case.chemistry else 1)


def simulation_problems(model: Model) -> Iterator[Problem]:
    """What keeps a closure from advancing beside a direct simulation, if the input has both."""
    case = model.case
    if case.cmc is None or case.cmc.mixture_fraction is None:
        return
    diverges = case.flow_type == "prescribed" and sympy.expand(case.fields["divergence"]) != 0
    if case.flow_type == "compressible" or diverges or np.ptp(model.diffusivities):
        yield "cmc", "needs one diffusivity, and flow with no divergence"
    rates = list(model.rates.values())
    if any(rate.has(*model.axes) for rate in rates):
        yield "cmc", "needs rates that do not depend on position. Remove that dependence"
    fraction = case.centred(case.cmc.mixture_fraction)
    weights = [fraction.diff(equation.unknown.symbol) for equation in model.species]
    change = sympy.Add(*(w * rate for w, rate in zip(weights, rates, strict=True)))
    is_linear = all(w.is_number for w in weights) and fraction.free_symbols <= set(case.unknowns)
    if not (is_linear and any(weights) and sympy.expand(change) == 0):
        message = "must be a weighted sum of species that no reaction changes"
        yield "cmc.mixture_fraction", f'{message}, such as "(r * F - O + 1) / (r + 1)"'
