"""Which method solves a case, and which settings each method can honour."""

from typing import NamedTuple

from mgsim.case.case import Case, refusal
from mgsim.parallel.domain import Domain
from mgsim.spectral.limits import obstacles as spectral_obstacles
from mgsim.stepper import Stepper

# The keys of [solver] that only some methods use.
_USED_BY = {
    "splitting": ["split"],
    "reaction": ["split"],
    "taylor_order": ["split"],
    "dealias": ["exponential"],
}


class Choice(NamedTuple):
    method: str
    reason: str


def choose_method(case: Case) -> Choice:
    """The method, or a refusal of what it would have to ignore or approximate."""
    asked, obstacles = case.solver.method, list(spectral_obstacles(case))
    problems = []
    if asked:
        choice = Choice(asked, "as the input asks")
        for key, need in obstacles if asked != "adi" else []:
            problems.append((key, f'the {asked} method needs {need}. Set solver.method = "adi"'))
    elif obstacles:
        choice = Choice("adi", "a spectral method would need {1} ({0})".format(*obstacles[0]))
    elif case.region:
        choice = Choice("adi", "a spectral method would ring at the edges of regions")
    else:
        choice = Choice("exponential", "the default")
    for key, methods in _USED_BY.items():
        if getattr(case.solver, key) != type(case.solver).model_fields[key].default:
            if choice.method not in methods:
                remedy = f'Remove it, or set solver.method = "{methods[0]}"'
                problems.append(
                    (f"solver.{key}", f"the {choice.method} method has no use for it. {remedy}")
                )
            elif key == "taylor_order" and case.solver.reaction != "taylor":
                problems.append((f"solver.{key}", 'has no effect. Set solver.reaction = "taylor"'))
    if problems:
        raise refusal(case.origin, problems)
    return choice


def build_stepper(method: str, case: Case, domain: Domain) -> Stepper:
    """Each method is imported only when it is used, to keep start-up short."""
    if method == "adi":
        from mgsim.adi.stepper import AdiStepper

        return AdiStepper(case, domain)
    if method == "split":
        from mgsim.spectral.split import SplitStepper

        return SplitStepper(case, domain)
    from mgsim.spectral.exponential import ExponentialStepper

    return ExponentialStepper(case, domain)
