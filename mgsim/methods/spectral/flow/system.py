"""Reaction, diffusion and flow in the form that an exponential method needs.

The unknowns are the species and then the velocity. A compressible velocity is held in components
across and along k, which decay at nu |k|^2 and at 4/3 of that. So viscosity is diagonal, like
diffusion, and is integrated exactly by the same tables.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
import sympy
from mpi4py import MPI
from sympy import Expr

from mgsim.expressions import nodes
from mgsim.expressions.evaluate import evaluate
from mgsim.fft.kept import KeptLines
from mgsim.fft.transform import Transform
from mgsim.kernels.program import Program
from mgsim.kernels.statements import Kernel
from mgsim.methods.spectral.calculus import means_of
from mgsim.methods.spectral.flow.modes import Modes, Stirrer, Vector
from mgsim.methods.spectral.flow.remainders import (
    MIXTURE,
    Remainder,
    exact_diffusivities,
    mixture_weights,
    remainders,
)
from mgsim.methods.spectral.system import PointwiseTerms, System, forcings
from mgsim.model.kinetics import Kinetics
from mgsim.model.model import Model


class Transport(System):
    """Each evaluation also finds, on this rank, the highest `frequency` at which the flow and sound
    turn a mode, and sets `is_vacuum` if a density is not positive.
    """

    def __init__(self, model: Model, kinetics: Kinetics, transform: Transform) -> None:
        case = model.case
        assert case.flow is not None
        self._case, self._flow, self._transform = case, case.flow, transform
        self._species = species = len(case.species)
        size, self._reductions = len(model.held), model.reductions
        self.jacobian = np.zeros((size, size))
        self.jacobian[:species, :species] = kinetics.linear
        self.directions, self.reads = np.eye(size), list(range(size))
        self.forcings = forcings(kinetics, transform)
        for forcing in self.forcings:
            forcing.direction = np.pad(forcing.direction, (0, size - species))

        terms, self.diffusivities = remainders(model, kinetics), exact_diffusivities(model)
        is_compressible = case.flow.type == "compressible"
        self.cartesian: Vector = [transform.zeros() for _ in case.velocity if is_compressible]
        self.modes = Modes(transform, case.dealias) if size > species else None
        self.stirrer = Stirrer(case.flow.forcing, transform) if case.flow.forcing else None
        self._weights = mixture_weights(model)
        self._mixture = [transform.zeros()] if self._weights else []
        # A kernel needs something to write, even for a flow at rest.
        self._compile([term for term in terms if term.expression != 0] or terms[:1])
        self.frequency, self.is_vacuum = 0.0, False

    def remainder(
        self,
        time: float,
        inputs: Sequence[np.ndarray],
        outputs: Sequence[np.ndarray],
        since: float | None = None,
    ) -> np.ndarray:
        species, velocity = inputs[: self._species], inputs[self._species :]
        accelerations = outputs[self._species :]
        if self.modes and self.cartesian:
            self.modes.reflect(velocity, self.cartesian)
        for mixture in self._mixture:
            real = self._transform.real_dtype
            self._mix([a.view(real) for a in (mixture, *(species[n] for n in self._weights))], [])
        spectra = [*species, *(self.cartesian or velocity), *self._mixture]
        reading, writing = [spectra[n] for n in self._sources], [outputs[n] for n in self._targets]
        if self._reductions:
            self._terms.scalars = self._reduced(species)
        missed = self._terms(time, reading, writing, since)
        for number in set(range(len(outputs))) - set(self._targets):
            outputs[number][...] = 0
        self.frequency = self._terms.largest[0]
        self.is_vacuum |= bool(self._terms.largest[1] > 0)

        if self.stirrer:
            self.stirrer.add(velocity, accelerations)
        self.to_held(outputs)
        return np.bincount(self._targets, missed * self._gains, len(outputs))

    def to_held(self, spectra: Sequence[np.ndarray]) -> None:
        if self.modes and not self.cartesian:
            self.modes.project(spectra[self._species :])
        self.from_held(spectra)  # a reflection is its own inverse

    def from_held(self, spectra: Sequence[np.ndarray]) -> None:
        if self.modes and self.cartesian:
            self.modes.reflect(spectra[self._species :], spectra[self._species :])

    def limits(self) -> tuple[float, bool]:
        """`frequency` and `is_vacuum` over all ranks."""
        found = np.array([self.frequency, self.is_vacuum], dtype=np.float64)
        found[np.isnan(found)] = np.inf
        self._transform.domain.comm.Allreduce(MPI.IN_PLACE, found, MPI.MAX)
        return float(found[0]), bool(found[1])

    def _reduced(self, species: Sequence[np.ndarray]) -> list[float]:
        """Each is the mean or the integral of a sum of species, which their first modes give."""
        domain = self._transform.domain
        means = dict(zip(self._case.unknowns, means_of(self._transform, species), strict=False))
        return [
            float(evaluate(node.args[0], means))
            * (domain.volume if isinstance(node, nodes.Total) else 1)
            for node in self._reductions.values()
        ]

    @functools.cached_property
    def _mix(self) -> Kernel:
        program = Program(self._transform.real_dtype, {})
        result = program.array()
        parts = [weight * program.load() for weight in self._weights.values()]
        program.store([sympy.Add(*parts)], [result])
        return program.compile()

    def _compile(self, terms: list[Remainder]) -> None:
        case, bases, parts = self._case, self._transform.bases, self._transform.layout.slices
        highest = [np.abs(b.slopes[b.fractions <= (case.dealias or 1)]).max() for b in bases]
        frequency = sympy.Add(
            *(
                nodes.exact(k) * nodes.Absolute(u)
                for k, u in zip(highest, case.velocity, strict=True)
            )
        )
        vacuum = sympy.S.Zero
        if self._flow.type == "compressible":
            frequency += nodes.exact(float(self._flow.sound_speed) * math.hypot(*highest))
            vacuum = nodes.LessOrEqual(case.fields["density"], 0)

        expressions = [term.expression for term in terms]
        fields: list[Expr] = []
        self._sources, axes = [], []
        # The last axis follows the field itself, with which it shares most of its transform.
        order: list[int | None] = [None, *reversed(range(len(bases)))]
        for number, symbol in enumerate([*case.unknowns, MIXTURE]):
            for axis in order:
                field = (
                    symbol
                    if axis is None
                    else nodes.Partial(symbol, nodes.label(list(case.grid.axes)[axis]))
                )
                if any(_reads(e, field) for e in (*expressions, frequency, vacuum)):
                    fields.append(field)
                    self._sources.append(number)
                    axes.append(axis)
        terms.sort(key=lambda term: (term.unknown, order.index(term.axis)))
        self._targets = np.array([term.unknown for term in terms], dtype=np.intp)
        # An error in a flux is differentiated, at some wavenumber in the grid's range.
        typical = [
            math.sqrt(k * 2 * math.pi / b.axis.length) for k, b in zip(highest, bases, strict=True)
        ]
        self._gains = np.array([1 if term.axis is None else typical[term.axis] for term in terms])
        self._terms = PointwiseTerms(
            fields,
            [term.expression for term in terms],
            self._transform,
            derivatives=(axes, [term.axis for term in terms]),
            watched=[frequency, vacuum],
            scalars=list(self._reductions),
            kept=KeptLines(bases, parts, case.dealias) if case.dealias else None,
        )
        self.autonomous = self._terms.autonomous


def _reads(expression: Expr, field: Expr) -> bool:
    """Whether the field occurs other than under a derivative."""
    hidden = {slope: sympy.Dummy() for slope in expression.atoms(nodes.Partial) - {field}}
    return bool(expression.xreplace(hidden).has(field))
