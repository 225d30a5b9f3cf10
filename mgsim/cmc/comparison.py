"""A closure that advances beside a direct simulation, with the simulation's own N.

What the closure neglects is epsilon = dQ/dt - N Q'' - w(Q), for the simulated Q. With
y = Y - Q(Z), it is also the sum of three terms:

    correlation   2 (P <D grad y . grad Z | eta>)' / P
    dissipation   -(P <D |grad Z|^2 y | eta>)'' / P
    reaction      <w(Y) | eta> - w(Q)
"""

import contextlib
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.interpolate import CubicSpline
from sympy import Expr

from mgsim.case.grid import ClosureGrid
from mgsim.case.settings import Solver
from mgsim.cmc.dissipation import with_tails
from mgsim.cmc.marching import ImplicitClosure
from mgsim.cmc.statistics import Bins
from mgsim.errors import RunError
from mgsim.expressions.evaluate import evaluate
from mgsim.expressions.nodes import DISSIPATION, ETA, TIME
from mgsim.model.model import model_of
from mgsim.parallel.domain import Domain, Values
from mgsim.solvers.controller import StepController
from mgsim.stepping.abilities import Averages, Spectra
from mgsim.stepping.stepper import Solution


class Comparison(Averages):
    """Every rank holds the whole closure, which is small. A checkpoint saves its `memory`."""

    KEYS = ("closure", "before", "now")

    def __init__(self, simulated: Solution) -> None:
        assert isinstance(simulated, Spectra)
        self.memory: dict[str, Any] = {}
        self._derivative, self._diffusivity = (
            simulated.differentiate,
            simulated.model.diffusivities[0, 0],
        )
        self._simulated, self._case = simulated, simulated.case
        case = simulated.case
        assert case.cmc is not None and case.cmc.mixture_fraction is not None
        self._has_warned = False
        self._fraction = case.centred(case.cmc.mixture_fraction)
        self._species = case.unknowns[: len(case.species)]
        self._rates = [case.centred(rate) for rate in simulated.model.rates.values()]
        grid = ClosureGrid.around(None, case.cmc.eta)
        self._nodes, self._widths = case.cmc.eta.centres, grid.cell_measures("eta")
        self._domain = Domain(grid, MPI.COMM_SELF, ())
        own = case.changed(grid=grid, flow=None, solver=Solver())
        self._closure = ImplicitClosure(model_of(own), self._domain, self._dissipation)

    def start(self) -> None:
        bins, fields, gradient = self._sample()
        if not bins.is_filled[[0, -1]].all():
            message = (
                "must reach from 0 to 1 at the start, since those states fix the closure's ends"
            )
            raise self._case.refusal("cmc.mixture_fraction", f"{message}. Add both pure streams")
        now = self._statistics(0.0, bins, fields, gradient)
        self.memory |= {"closure": now["means"], "now": now, "before": now}

    def advance(self, time: float) -> None:
        """Catch up with the simulation, with N linear in time over its step. Collective."""
        memory, closure = self.memory, self._closure
        memory["before"], memory["now"] = memory["now"], self._statistics(time, *self._sample())
        closure.equations.given_fields_changed()
        closure.set_fields(dict(zip(self._species, np.array(memory["closure"]), strict=True)))
        start, done = memory["before"]["time"], Fraction(0)
        controller = StepController(Fraction(1))  # in shares of the simulation's step
        while done < 1:
            part = min(1 - done, controller.wanted)
            span = time - start
            error = closure.attempt(start + float(done) * span, float(part) * span)
            done += part * controller.judge(float(part), error, closure.error_order)
            if controller.wanted < 1e-15:
                raise RunError(f"The closure cannot meet the tolerance at t = {time:g}.")
        memory["closure"] = [field.tolist() for field in closure.fields.values()]
        closure.inspect(time)
        self._simulated.warnings += closure.warnings
        closure.warnings.clear()

    def unconditional(self, expression: Expr, values: Values, time: float) -> float:
        """A function of the closure's Q, averaged over the simulated density."""
        memory = self.memory
        means = dict(zip(self._species, np.array(memory["closure"]), strict=True))
        weights = np.array(memory["now"]["density"]) * self._widths
        return float(np.sum(weights * evaluate(expression, means | {TIME: time, ETA: self._nodes})))

    def profiles(self) -> Mapping[str, np.ndarray]:
        """Functions of eta, with NaN where no cell has that mixture fraction. Collective."""
        memory, (bins, fields, gradient) = self.memory, self._sample()
        before, now = (
            {k: np.array(v) for k, v in memory[key].items()} for key in ("before", "now")
        )
        fraction, diffusivity = self._mixture(fields), self._diffusivity
        square, empty = sum(part**2 for part in gradient), np.where(bins.is_filled, 0, np.nan)
        density, time = bins.density + empty, float(now["time"])
        closed = self._reaction(now["means"], time)
        found = {"eta": self._nodes, "density": bins.density, "dissipation": now["dissipation"]}
        with np.errstate(all="ignore"):
            drift = (now["means"] - before["means"]) / (now["time"] - before["time"])
        for state in (before, now):
            mixing = state["dissipation"] * self._curvature(state["means"])
            drift -= (mixing + self._reaction(state["means"], float(state["time"]))) / 2

        for n, (name, species) in enumerate(self._case.species.items()):
            mean = CubicSpline(self._nodes, now["means"][n])
            along = sum(self._derivative(fields[n], [a]) * g for a, g in enumerate(gradient))
            correlation = bins.weighted(diffusivity * (along - mean(fraction, 1) * square))
            dissipation = bins.weighted(diffusivity * square * (fields[n] - mean(fraction)))
            values = dict(zip(self._species, fields, strict=True)) | {TIME: time}
            rate = np.broadcast_to(evaluate(self._rates[n], values), fraction.shape)
            terms = {
                "correlation": 2 * np.gradient(correlation, self._nodes) / density,
                "dissipation": -self._curvature(dissipation) / density,
                "reaction": bins.conditional(rate) - closed[n],
            }
            found[f"simulated/{name}"] = now["means"][n] + float(species.background) + empty
            found[f"modelled/{name}"] = np.array(memory["closure"][n]) + float(species.background)
            found |= {f"epsilon_{term}/{name}": values for term, values in terms.items()}
            found[f"epsilon/{name}"] = np.sum(list(terms.values()), axis=0)
            found[f"residual/{name}"] = drift[n] + empty
        return {f"closure-profiles/{name}": values for name, values in found.items()}

    def close(self) -> None:
        with contextlib.closing(self._domain):
            self._closure.close()

    def _mixture(self, fields: list[np.ndarray]) -> np.ndarray:
        return evaluate(self._fraction, dict(zip(self._species, fields, strict=True)))

    def _sample(self) -> tuple[Bins, list[np.ndarray], list[np.ndarray]]:
        simulated = self._simulated
        fields = [simulated.field(symbol) for symbol in self._species]
        fraction = self._mixture(fields)
        gradient = [self._derivative(fraction, [axis]) for axis in range(fraction.ndim)]
        stray = simulated.domain.comm.allreduce(np.abs(fraction - 0.5).max() - 0.5, MPI.MAX)
        if stray > 0.01 and not self._has_warned:
            self._has_warned = True
            simulated.warnings.append(
                f"cmc.mixture_fraction leaves the range 0 to 1 by {stray:.2g}, and is counted as "
                "at its ends. Check its scale, or refine the grid."
            )
        return Bins(self._nodes, self._widths, fraction, simulated.domain.comm), fields, gradient

    def _statistics(
        self, time: float, bins: Bins, fields: list[np.ndarray], gradient: list[np.ndarray]
    ) -> dict:
        dissipation = bins.conditional(self._diffusivity * sum(g**2 for g in gradient))
        reached = (
            np.maximum.accumulate(bins.is_filled)
            & np.maximum.accumulate(bins.is_filled[::-1])[::-1]
        )
        return {
            "time": time,
            "density": bins.density.tolist(),
            "dissipation": (np.maximum(bins.filled_in(dissipation), 0) * reached).tolist(),
            "means": [bins.filled_in(bins.conditional(field)).tolist() for field in fields],
        }

    def _dissipation(self, time: float) -> np.ndarray:
        if not self.memory:  # the closure is still being built
            return np.zeros_like(self._nodes)
        before, now = self.memory["before"], self.memory["now"]
        share = (time - before["time"]) / (now["time"] - before["time"])
        values = (1 - share) * np.array(before["dissipation"]) + share * np.array(
            now["dissipation"]
        )
        return with_tails(self._case, lambda eta: np.interp(eta, self._nodes, values), self._nodes)

    def _reaction(self, means: np.ndarray, time: float) -> np.ndarray:
        values = dict(zip(self._species, means, strict=True)) | {TIME: time}
        return np.array(
            [evaluate(rate, values) + np.zeros_like(self._nodes) for rate in self._rates]
        )

    def _curvature(self, values: np.ndarray) -> np.ndarray:
        """As the closure takes it, and so 0 at the two ends."""
        medium, cells = self._closure.equations.medium, [np.arange(len(self._nodes))]
        below, above = (medium.weights(0, cells, 0, s)({DISSIPATION: 1.0})[0] for s in (0, 1))
        return below * (np.roll(values, 1, -1) - values) + above * (
            np.roll(values, -1, -1) - values
        )
