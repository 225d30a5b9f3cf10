"""Says where and why a run cannot go on."""

import math

import numpy as np

from mgsim.case.case import Case
from mgsim.diagnostics.measurements import Measurements
from mgsim.diagnostics.stiffness import fastest_reaction
from mgsim.errors import UNDEFINED, RunError
from mgsim.model.depletion import depletion_of
from mgsim.parallel.domain import Domain
from mgsim.stepping.abilities import ExplainsFailures
from mgsim.stepping.stepper import Solution
from mgsim.stepping.times import inside


def require_finite(values: np.ndarray, case: Case, domain: Domain, key: str) -> None:
    if domain.comm.allreduce(not np.isfinite(values).all()):
        raise case.refusal(key, f"is not finite at {domain.locate_largest(values)[1]}. {UNDEFINED}")


def require_finite_rates(stepper: Solution, time: float) -> None:
    if found := _undefined_rate(stepper, time):
        name, place = found
        raise stepper.case.refusal(
            stepper.case.key_of(name),
            f"its rate, source or reactions are not finite at t = {time:g}, {place}. {UNDEFINED}",
        )
    flow, measurements = stepper.case.flow, Measurements(stepper, time)
    if flow is not None:
        terms = [("velocity", u) for u in stepper.case.velocity] + [
            ("force", stepper.case.centred(f)) for f in flow.force or ()
        ]
        for key, term in terms:
            require_finite(measurements.field(term), stepper.case, stepper.domain, f"flow.{key}")
        if flow.density is not None:
            density = measurements.field(stepper.case.fields["density"])
            is_empty, place = stepper.domain.locate_largest(1.0 * ~(density > 0))
            if is_empty:
                message = f"is not positive at t = {time:g}, {place}. Raise its constant part"
                raise stepper.case.refusal("flow.density", message)


def explain_failure(stepper: Solution, time: float, length: float, advice: str) -> RunError:
    """The error for a step that failed, judged from the last finite values. Collective.

    Any `advice` takes the place of the usual guesses.
    """
    case = stepper.case
    if isinstance(stepper, ExplainsFailures) and (known := stepper.failure(length)):
        return RunError(f"The run cannot go on from t = {time:.9g}: {known}")
    # The last step may be too short to move a floating-point time past the point of failure.
    if found := _undefined_rate(stepper, inside(time, max(length, 1e-12 * time))[1]):
        name, place = found
        cause = f"the rate of {name} is not finite at {place}. {UNDEFINED}."
    else:
        cause = _fastest_change(stepper, time)

    if case.time.step is None:
        advice = advice or (
            "The solution may blow up here, meet a rate that jumps, or leave the range in which "
            "its rates are defined. Check the equations and their signs, or refine the grid."
        )
        return RunError(
            f"At t = {time:.9g} the step shrank to {length:.3g} without meeting the tolerance: "
            f"{cause} {advice}"
        )
    advice = advice or (
        f"Make time.step smaller than {length:.3g}, or remove it to let the error choose the steps."
    )
    return RunError(
        f"The step from t = {time:.9g} gave values that are not finite: {cause} {advice}"
    )


def explain_collapse(stepper: Solution, time: float, length: float, advice: str) -> RunError:
    """The error for steps that succeed, but are too short ever to reach the end. Collective."""
    left = (stepper.case.time.end - time) / length
    rate, place = fastest_reaction(stepper, time) if stepper.case.species else (0.0, "")
    cause = _fastest_change(stepper, time)
    if rate * length > 0.1:
        cause = f"the fastest reaction takes {1 / rate:.2g} at {place}."
    advice = advice or (
        "Look for a rate that jumps or is singular there, as where a species runs out. Smooth it."
    )
    return RunError(
        f"At t = {time:.9g} the steps have collapsed to {length:.2g}, and {left:.0e} more would be "
        f"needed, though the solution hardly changes: {cause} {advice}"
    )


def _fastest_change(stepper: Solution, time: float) -> str:
    """The rate points to the culprit, where the largest value might be a bystander's."""
    case = stepper.case
    reacting = [] if stepper.model.general_transport else list(case.species)
    rates = {name: _largest_rate(stepper, name, time) for name in reacting}
    for equation in stepper.model.held[len(reacting) :]:
        u = equation.unknown
        rates[u.name] = stepper.domain.locate_largest(stepper.field(u.symbol) + float(u.background))
    name = max(rates, key=lambda name: rates[name][0])
    size, place = rates[name]
    change = f"changes fastest, by {size:.3g} per unit time"
    return f"{name} {change if name in reacting else f'reaches {size:.3g}'} at {place}."


def _undefined_rate(stepper: Solution, time: float) -> tuple[str, str] | None:
    for name in stepper.case.species:
        size, place = _largest_rate(stepper, name, time)
        if math.isinf(size):
            return name, place
    return None


def _largest_rate(stepper: Solution, name: str, time: float) -> tuple[float, str]:
    rate = stepper.case.centred(depletion_of(stepper.model).limit_at_zero(name))
    with np.errstate(all="ignore"):
        return stepper.domain.locate_largest(Measurements(stepper, time).field(rate))
