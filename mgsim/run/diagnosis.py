"""Says where and why a run cannot go on."""

import math

import numpy as np

from mgsim.errors import UNDEFINED, RunError
from mgsim.run.initial import require_finite
from mgsim.run.measurements import Measurements
from mgsim.stepper import Stepper, inside


def require_finite_rates(stepper: Stepper, time: float) -> None:
    if found := _undefined_rate(stepper, time):
        name, place = found
        raise stepper.case.refusal(
            f"species.{name}",
            f"its rate, source or reactions are not finite at t = {time:g}, {place}. {UNDEFINED}",
        )
    flow, measurements = stepper.case.flow, Measurements(stepper, time)
    if flow is not None:
        terms = [("velocity", u) for u in stepper.case.velocity] + [
            ("force", f) for f in flow.force or ()
        ]
        for key, term in terms:
            require_finite(measurements.field(term), stepper.case, stepper.domain, f"flow.{key}")
        if flow.density is not None:
            density = measurements.field(stepper.case.fields["density"])
            is_empty, place = stepper.domain.locate_largest(1.0 * ~(density > 0))
            if is_empty:
                message = f"is not positive at t = {time:g}, {place}. Raise its constant part"
                raise stepper.case.refusal("flow.density", message)


def explain_failure(stepper: Stepper, time: float, length: float) -> RunError:
    """The error for a step that failed, judged from the last finite values. Collective."""
    case = stepper.case
    if known := stepper.failure(length):
        return RunError(f"The run cannot go on from t = {time:.9g}: {known}")
    if found := _undefined_rate(stepper, inside(time, length)[1]):
        name, place = found
        cause = f"the rate of {name} is not finite at {place}. {UNDEFINED}."
    else:
        # The rate points to the culprit, where the largest value might be a bystander's.
        rates = {name: _largest_rate(stepper, name, time) for name in case.rates}
        for symbol in case.unknowns[len(case.species) :]:
            rates[symbol.name] = stepper.domain.locate_largest(stepper.field(symbol))
        name = max(rates, key=lambda name: rates[name][0])
        size, place = rates[name]
        change = f"changes fastest, by {size:.3g} per unit time"
        cause = f"{name} {change if name in case.species else f'reaches {size:.3g}'} at {place}."

    if case.time.step is None:
        return RunError(
            f"At t = {time:.9g} the step shrank to {length:.3g} without meeting the tolerance: "
            f"{cause} The solution may blow up here, or leave the range in which its rates are "
            "defined. Check the equations' signs, or refine the grid."
        )
    return RunError(
        f"The step from t = {time:.9g} gave values that are not finite: {cause} "
        f"Make time.step smaller than {length:.3g}, or remove it to let the error choose the steps."
    )


def _undefined_rate(stepper: Stepper, time: float) -> tuple[str, str] | None:
    for name in stepper.case.rates:
        size, place = _largest_rate(stepper, name, time)
        if math.isinf(size):
            return name, place
    return None


def _largest_rate(stepper: Stepper, name: str, time: float) -> tuple[float, str]:
    rate = stepper.case.centred(stepper.case.rates[name])
    with np.errstate(all="ignore"):
        return stepper.domain.locate_largest(Measurements(stepper, time).field(rate))
