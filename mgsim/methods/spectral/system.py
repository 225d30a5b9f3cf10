"""Equations in the form that an exponential method needs, for each mode k:

du/dt = L(k) u + B N(u, t) + sum over q of b_q f_q(k) g_q(t)
"""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from sympy import Expr

from mgsim.expressions.evaluate import evaluate
from mgsim.expressions.nodes import TIME
from mgsim.fft.kept import KeptLines
from mgsim.fft.transform import Axes, Transform
from mgsim.kernels.program import compile_terms
from mgsim.methods.spectral.operator import DiffusionOperator, LinearOperator
from mgsim.model.kinetics import Kinetics, Source
from mgsim.model.model import Model

# The changes of the spectra of N, as new arrays, from those of the unknowns that it reads.
Response = Callable[[Sequence[np.ndarray]], list[np.ndarray]]


class Tangent(NamedTuple):
    exact: Response
    averaged: Response  # with each coefficient replaced by its mean, so that no two modes mix


# A step takes its time dependence from a parabola through its ends and middle. Two more samples,
# which make up the five-point Lobatto rule, show what that misses.
_SAMPLES = 0.5 + 0.5 * np.array([-1, 0, 1, -np.sqrt(3 / 7), np.sqrt(3 / 7)])
_PARABOLA = np.vander(_SAMPLES[3:], 3) @ np.linalg.inv(np.vander(_SAMPLES[:3], 3))
_MISFIT = 49 / 180 * np.hstack([-_PARABOLA, np.eye(2)])


def missed_by_parabola(samples: np.ndarray) -> np.ndarray:
    """The mean of |g - parabola| over a step, from g at `sample_times` along the first axis."""
    return np.abs(np.tensordot(_MISFIT, samples - samples[1], axes=1)).sum(axis=0)


def sample_times(start: float, end: float) -> np.ndarray:
    return start + (end - start) * _SAMPLES


class SourceSpectrum:
    """A source b f(x) g(t), whose profile f is transformed once, which is collective.

    That waits until it is needed, so that ranks first ask for all their kernels and share them out.
    """

    def __init__(self, source: Source, transform: Transform) -> None:
        self._source, self._transform = source, transform
        self.direction = np.array(source.direction, dtype=np.float64)

    @functools.cached_property
    def spectrum(self) -> np.ndarray:
        transform, spectrum = self._transform, self._transform.zeros()
        profile = transform.domain.evaluate(self._source.profile, {}, transform.real_dtype)
        transform.forward(profile, spectrum)
        return spectrum

    @functools.cached_property
    def size(self) -> float:
        """Of the spectrum, over all ranks."""
        own = np.abs(self.spectrum.view(self._transform.real_dtype)).sum(dtype=np.float64)
        return self._transform.domain.comm.allreduce(float(own))

    def at(self, times: np.ndarray) -> np.ndarray:
        return np.broadcast_to(evaluate(self._source.signal, {TIME: times}), times.shape)


class System(abc.ABC):
    """n unknowns and r remainders."""

    jacobian: np.ndarray  # J, shape (n, n)
    diffusivities: np.ndarray  # D, shape (n, axes), if L = J - diag(D k^2)
    directions: np.ndarray  # B, shape (n, r)
    reads: list[int]  # the unknowns on which N depends
    autonomous: bool  # whether N is free of t
    forcings: list[SourceSpectrum]
    is_pointwise = False  # whether N in a cell depends on no other cell

    def operator(self, transform: Transform, kept_fraction: float | None) -> LinearOperator:
        return DiffusionOperator(self.jacobian, self.diffusivities, transform, kept_fraction)

    def to_held(self, spectra: Sequence[np.ndarray]) -> None:  # noqa: B027
        """In place, from the spectra of the unknowns' values to those that L and N act on."""

    def from_held(self, spectra: Sequence[np.ndarray]) -> None:  # noqa: B027
        """The reverse."""

    @abc.abstractmethod
    def remainder(
        self,
        time: float,
        inputs: Sequence[np.ndarray],
        outputs: Sequence[np.ndarray],
        since: float | None = None,
    ) -> np.ndarray:
        """Set the spectra of N from those of the unknowns that it reads.

        Returns, for each N on this rank, the largest `missed_by_parabola` of its explicit
        dependence on time from `since` to `time`; zeros if `since` is None.
        """

    def tangent(self, time: float, inputs: Sequence[np.ndarray], most: int) -> Tangent | None:
        """For the `inputs` of `remainder`, if it can be had from so many arrays on the grid."""
        return None


def forcings(kinetics: Kinetics, transform: Transform) -> list[SourceSpectrum]:
    return [SourceSpectrum(source, transform) for source in kinetics.sources]


class PointwiseTerms:
    """Functions of some fields, of position and of time, evaluated on the grid between spectra.

    `derivatives` and `kept` are as in `Transform.apply`. After a call, `largest` has the
    largest value on this rank of each expression in `watched`, which must not be negative.
    """

    def __init__(
        self,
        fields: Sequence[Expr],
        terms: Sequence[Expr],
        transform: Transform,
        derivatives: tuple[Axes, Axes] | None = None,
        watched: Sequence[Expr] = (),
        scalars: Sequence[Expr] = (),
        kept: KeptLines | None = None,
    ) -> None:
        self._kept = kept
        #: The values of the `scalars`, to be set before a call.
        self.scalars: list[float] = []
        self.autonomous = not any(term.has(TIME) for term in terms)
        self._transform = transform
        self._derivatives = derivatives
        self._any_order = not any(e.has(*transform.domain.coordinates) for e in (*terms, *watched))
        self._kernel = compile_terms(
            fields,
            terms,
            watched,
            scalars=scalars,
            dtype=transform.real_dtype,
            coordinates=transform.domain.coordinates,
        )

    def __call__(
        self,
        time: float,
        inputs: Sequence[np.ndarray],
        outputs: Sequence[np.ndarray],
        since: float | None = None,
    ) -> np.ndarray:
        """As `System.remainder`."""
        missed, largest = np.zeros(len(outputs)), []

        def compute(
            chunk: slice, given: Sequence[np.ndarray], wanted: Sequence[np.ndarray]
        ) -> None:
            largest.append(self._kernel([*given, *wanted], [time, *self.scalars], chunk))
            if since is not None and not self.autonomous:
                samples = np.empty((len(_SAMPLES), len(wanted), *wanted[0].shape), wanted[0].dtype)
                for sample, moment in zip(samples, sample_times(since, time), strict=True):
                    self._kernel([*given, *sample], [moment, *self.scalars], chunk)
                worst = missed_by_parabola(samples).reshape(len(wanted), -1).max(axis=1)
                np.maximum(missed, worst, out=missed)

        self._transform.apply(
            compute, inputs, outputs, self._derivatives, any_order=self._any_order, kept=self._kept
        )
        self.largest = np.array(largest).max(axis=0)
        return missed


class ReactionDiffusion(System):
    """The unknowns are the species' deviations."""

    is_pointwise = True

    def __init__(self, model: Model, kinetics: Kinetics, transform: Transform) -> None:
        terms = [remainder.expression for remainder in kinetics.remainders]
        directions = [remainder.direction for remainder in kinetics.remainders]
        deviations = kinetics.deviations
        self.jacobian = kinetics.linear
        self.diffusivities = model.diffusivities
        self.directions = np.array(directions, dtype=np.float64).reshape(-1, len(deviations)).T
        read = set().union(*(term.free_symbols for term in terms))
        self.reads = [n for n, phi in enumerate(deviations) if phi in read]
        self.forcings = forcings(kinetics, transform)
        self.autonomous = True
        if terms:
            self._terms = PointwiseTerms([deviations[n] for n in self.reads], terms, transform)
            self.autonomous = self._terms.autonomous

    def remainder(
        self,
        time: float,
        inputs: Sequence[np.ndarray],
        outputs: Sequence[np.ndarray],
        since: float | None = None,
    ) -> np.ndarray:
        return self._terms(time, inputs, outputs, since) if outputs else np.zeros(0)
