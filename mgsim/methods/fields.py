"""What every method says of a [field] whose equation has no solution."""

from collections.abc import Sequence

from mgsim.errors import InputError, RunError
from mgsim.stepping.stepper import Solution

_WORTH_A_WARNING, _GROSS = 1e-4, 1e-2  # of the mean size of what must balance


def unsolved(solution: Solution, row: int, time: float, cause: str) -> InputError | RunError:
    name = solution.model.species[row].unknown.name
    if not time:
        return solution.case.refusal(f"field.{name}.equation", cause)
    return RunError(f"The equation of {name} cannot go on from t = {time:.6g}: it {cause}.")


def judge_balance(
    solution: Solution, row: int, time: float, sizes: Sequence[float], along: str = ""
) -> None:
    """For a field that exists only if its sources add up to zero, perhaps on each line `along` an
    axis. The `sizes` are that of their excess, which is left out; that of their sum; and the sum of
    their own.
    """
    excess, net, gross = sizes
    rounding = 1e-7 if solution.case.dtype.itemsize == 8 else 1e-4
    if not abs(excess) > max(_WORTH_A_WARNING * net, rounding * gross):
        return
    equation, share = solution.model.species[row], abs(excess) / max(net, abs(excess))
    name, texts = equation.unknown.name, [term.text for term in equation.terms if not term.flux]
    terms = " + ".join(texts).replace("+ -", "- ") or "what its boundaries let in"
    mean = f"the mean along {along}" if along else "the mean"
    cause = f"{mean} of {terms} must be balanced, and misses by {share:.2%} of its size"
    if share > _GROSS:
        remedy = "Start from values that balance it" if along else "Subtract its mean()"
        remedy += f", or give {name} a value on a boundary"
        raise unsolved(solution, row, time, f"has no solution: {cause}. {remedy}")
    if not solution.memory.get(key := f"is_unbalanced_{name}"):
        solution.memory[key] = True
        solution.warnings.append(f"at t = {time:.6g}, for {name}, {cause}. That part is left out.")
