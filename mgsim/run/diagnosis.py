"""Says where and why a run cannot go on."""

import math

import numpy as np

from mgsim.errors import UNDEFINED, RunError
from mgsim.run.measurements import Measurements
from mgsim.stepper import Stepper, inside


def require_finite_rates(stepper: Stepper, time: float) -> None:
    if found := _undefined_rate(stepper, time):
        name, place = found
        raise stepper.case.refusal(
            f"species.{name}",
            f"its rate, source or reactions are not finite at t = {time:g}, {place}. {UNDEFINED}",
        )


def explain_failure(stepper: Stepper, time: float, length: float) -> RunError:
    """The error for a step that failed, judged from the last finite values. Collective."""
    case = stepper.case
    if found := _undefined_rate(stepper, inside(time, length)[1]):
        name, place = found
        cause = f"the rate of {name} is not finite at {place}. {UNDEFINED}."
    else:
        # The rate points to the culprit, where the largest value might be a bystander's.
        rates = {name: _largest_rate(stepper, name, time) for name in case.rates}
        name = max(rates, key=lambda name: rates[name][0])
        size, place = rates[name]
        cause = f"{name} changes fastest, by {size:.3g} per unit time at {place}."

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
