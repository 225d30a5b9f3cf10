"""Steps with noise in time: dc = ... + b dW, white in space and time, in Ito's sense.

A step of length h is a kick, the equations without noise over h, and another kick. A kick adds

    b sqrt(h / (2 V)) N

to a cell of volume V, where N is a normal number that depends only on the seed, the species, the
time and the cell. So the statistics are of second order for a constant b, and else of first. The
length is chosen before N is drawn, and never revised, since that would bias them.
"""

import functools
import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np
from sympy import Expr, S

from mgsim.diagnostics.failures import require_finite
from mgsim.diagnostics.patches import Patches
from mgsim.diagnostics.reactions import Reactions
from mgsim.expressions import nodes
from mgsim.expressions.signals import without_fields
from mgsim.model.linearisation import linearisation_of
from mgsim.parallel.noise import standard_normal
from mgsim.solvers.controller import rung_below
from mgsim.stepping.abilities import Constraints, FiltersNoise
from mgsim.stepping.control import Control
from mgsim.stepping.events import TimeEvents
from mgsim.stepping.stepper import Solution
from mgsim.stepping.times import equal_step, exact_time, inside, reached

_FAINT = 1e-3  # of its peak, below which the shape of b^2 in time does not matter
_REVIEW = 16  # steps between looks at the rates
# How much faster than the uniform state the shortest wave may change: as a rule, and beside a term
# that is nonlinear in the slopes, since those lie in the shortest waves.
_WAVE_SHARE, _SLOPE_SHARE = 6, 2


class NoisySteps(Control):
    """`inner` takes the steps without noise."""

    def __init__(self, stepper: Solution, events: TimeEvents, inner: Control) -> None:
        super().__init__()
        self._stepper, self._events, self._inner = stepper, events, inner
        self._case, self._domain = case, domain = stepper.case, stepper.domain
        self._reactions, self._patches = Reactions(stepper.model), Patches(domain)
        # A rate r gives a variance the relative error (r h)^2 / 3, which is 1% by default.
        self._share = math.sqrt(300 * case.time.tolerance)
        self._amplitudes = {
            name: nodes.Where(case.presence(name), case.centred(b), 0)
            for name, b in case.noises.items()
        }
        measures = (
            domain.layout.along(a, domain.grid.cell_measures(n))
            for a, n in enumerate(domain.grid.axes)
        )
        self._volumes, self._indices = math.prod(measures), domain.layout.indices()
        self._count, self._rate, self._has_warned = 0, 0.0, False

    def advance(self, time: Fraction, target: Fraction) -> Fraction:
        if self._count % _REVIEW == 0 or self._count.bit_count() == 1:
            self._rate = self._fastest_rate(float(time))
        self._count += 1
        length = self._next_length(time, target)
        start, end = inside(float(time), float(length))
        self._kick(f"{time}/first", start, float(length))
        now = time
        while not reached(now, time + length):
            now += self._inner.advance(now, time + length)
        self._kick(f"{time}/second", end, float(length))
        self.rejections = self._inner.rejections
        return length

    def start_afresh(self, time: Fraction) -> None:
        self._inner.start_afresh(time)
        self._count = 0

    def take_over(self, other: Control, time: Fraction) -> None:
        assert isinstance(other, NoisySteps)
        self._inner.take_over(other._inner, time)

    def record(self) -> dict[str, Any]:
        return self._inner.record() | {"noise": [self._count, self._rate, self._has_warned]}

    def resume(self, record: dict[str, Any]) -> None:
        self._inner.resume(record)
        self._count, self._rate, self._has_warned = record.get("noise", (0, 0.0, False))

    def _next_length(self, time: Fraction, target: Fraction) -> Fraction:
        settings, left = self._case.time, target - time
        longest = self._share / self._rate if self._rate else math.inf
        if settings.step is not None:
            length = equal_step(left, exact_time(settings.step))
            if length > 3 * longest and not self._has_warned:
                self._has_warned = True
                self._stepper.warnings.append(
                    f"at t = {float(time):.6g} time.step is too long for the noise, so variances "
                    f"may be off by 10% or more. Make it {longest:.2g}, or remove it."
                )
        else:
            # Noise that one species passes to another takes its shape over the time so far.
            early = self._share * max(float(time), 1e-4 * min(longest, 1))
            wanted = rung_below(
                min(longest, early, float(self._inner.wanted), settings.max_step or math.inf)
            )
            while wanted > 1e-12 * time and self._misses_a_change(time, min(wanted, left)):
                wanted /= 2
            length = equal_step(left, wanted) if left <= 3 * wanted else wanted
        switch = self._events.first_switch(time, length)
        if switch or self._events.switches_at(float(time + length)):
            self._count = 0  # the rates may jump
        return switch - time if switch else length

    def _kick(self, label: str, time: float, length: float) -> None:
        stepper, case = self._stepper, self._case
        values, increments = self._values(time), {}
        for name, amplitude in self._amplitudes.items():
            normal = standard_normal(case.seed, f"{name}/{label}", self._indices)
            b = (
                float(amplitude)
                if amplitude.is_Number
                else self._domain.evaluate(amplitude, values, np.dtype(float))
            )
            increments[name] = (b * np.sqrt(length / 2 / self._volumes) * normal).astype(case.dtype)
            if not amplitude.is_Number:
                require_finite(increments[name], case, self._domain, f"species.{name}.noise")
        for name, change in increments.items():
            symbol = nodes.deviation(name)
            if isinstance(stepper, FiltersNoise):
                stepper.add_noise(symbol, change, length)
            else:
                stepper.set_fields({symbol: stepper.field(symbol) + change})
        if stepper.model.constraints and isinstance(stepper, Constraints):
            stepper.settle(time)

    def _values(self, time: float) -> dict[Expr, Any]:
        read = (u for u in self._case.unknowns if any(b.has(u) for b in self._amplitudes.values()))
        return {nodes.TIME: time} | {u: self._stepper.field(u) for u in read}

    def _fastest_rate(self, time: float) -> float:
        """Of what a step must follow, or the kicks at its ends would not stand for all between."""
        reactions, model = self._reactions, self._stepper.model
        full = self._patches.extremes(map(self._stepper.field, model.kinetics.deviations)).plus(
            model.backgrounds
        )
        place = self._patches.positions | {nodes.TIME: time}
        highest = [np.pi / np.diff(axis.faces).min() for axis in self._case.grid.axes.values()]
        waves = np.array([np.zeros(len(highest)), highest])
        at_rest = dict.fromkeys(self._case.velocity if self._case.has_solved_flow else (), 0.0)

        def matrices(state: np.ndarray) -> np.ndarray:
            transport = linearisation_of(model).matrices(
                reactions.values(state, place) | at_rest, waves
            )
            return reactions.jacobian(state, place)[:, None] + transport

        found = np.array(list(map(matrices, full)))
        is_steep = any(along.drift.has(nodes.Partial) for row in model.frozen for along in row)
        if isinstance(self._stepper, FiltersNoise) and not is_steep:
            own = matrices(np.broadcast_to(model.backgrounds[:, None], full.lows.shape)).real
            found -= (own.min(axis=0) + own.max(axis=0)) / 2 * np.eye(len(model.species))
        uniform, shortest = np.abs(np.linalg.eigvals(found)).max(axis=(0, 1, 3))
        return max(
            uniform,
            shortest / (_SLOPE_SHARE if is_steep else _WAVE_SHARE),
            *self._amplitude_rates(time),
        )

    def _amplitude_rates(self, time: float) -> Iterator[float]:
        """How fast each b changes by its own kicks. Cells count by their b^2."""
        values, volume = self._values(time), nodes.label("volume")
        values[volume] = np.broadcast_to(self._volumes, self._domain.shape)
        for name, b in self._amplitudes.items():
            if b.has(u := nodes.deviation(name)) and (size := self._domain.integral(b**2, values)):
                changes = (b * b.diff(u)) ** 2 / volume
                finite = nodes.Where(nodes.Less(changes, S.Infinity), changes, 0)
                yield self._domain.integral(finite, values) / (size * self._share)

    def _misses_a_change(self, time: Fraction, length: Fraction) -> bool:
        """Whether a b^2 that varies in time is too curved to be taken from a step's two ends."""
        if not self._timed:
            return False
        length = (self._events.first_switch(time, length) or time + length) - time
        start, end = inside(float(time), float(length))
        for square, peak in self._timed:
            first, middle, last = (
                self._domain.integral(square, {nodes.TIME: t})
                for t in (start, (start + end) / 2, end)
            )
            if abs(first + last - 2 * middle) > self._share**2 * max(middle, _FAINT * peak):
                return True
        return self._events.hides_a_pulse(time, length)

    @functools.cached_property
    def _timed(self) -> list[tuple[Expr, float]]:
        """Each such b^2, with numbers for the species; and about its largest integral."""
        timed = (b**2 for b in self._amplitudes.values() if b.has(nodes.TIME))
        squares = (without_fields(square, set(self._domain.coordinates)) for square in timed)
        times = np.linspace(0, self._case.time.end, 200)
        return [(s, max(self._domain.integral(s, {nodes.TIME: t}) for t in times)) for s in squares]
