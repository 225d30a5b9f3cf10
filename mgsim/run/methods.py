"""Which method solves a case, and which settings each method can honour."""

from typing import NamedTuple

from mgsim.case.case import Case, refusal
from mgsim.expressions.nodes import Derivative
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
    if case.flow is not None:
        closed = [
            (f"grid.{n}", "periodic = true") for n, a in case.grid.axes.items() if not a.periodic
        ]
        problems += [
            (key, f"flow needs {need}. Change that, or remove [flow]")
            for key, need in closed or obstacles
        ]
        if asked == "adi":
            problems.append(
                ("solver.method", 'adi cannot solve flow. Use "exponential" or "split"')
            )
        choice = Choice(asked or "exponential", "as the input asks" if asked else "the default")
    elif asked:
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
            if choice.method not in methods and not (key == "dealias" and case.flow):
                remedy = f'Remove it, or set solver.method = "{methods[0]}"'
                problems.append(
                    (f"solver.{key}", f"the {choice.method} method has no use for it. {remedy}")
                )
            elif key == "taylor_order" and case.solver.reaction != "taylor":
                problems.append((f"solver.{key}", 'has no effect. Set solver.reaction = "taylor"'))
    is_periodic = all(axis.periodic for axis in case.grid.axes.values())
    if choice.method == "adi" or not is_periodic:
        keys = [f"series.{n}" for n, series in case.output.series.items() if series.has(Derivative)]
        for key in keys + ["spectra"] * bool(case.output.spectra):
            need = "derivatives and spectra need a spectral method on a periodic grid"
            problems.append((f"output.{key}", f"{need}. Remove it, or use outflow()"))
    if problems:
        raise refusal(case.origin, problems)
    return choice


def build_stepper(method: str, case: Case, domain: Domain) -> Stepper:
    """Each method is imported only when it is used, to keep start-up short."""
    if case.flow is not None:
        from mgsim.flow.exponential import ExponentialFlow
        from mgsim.flow.split import SplitFlow

        return (SplitFlow if method == "split" else ExponentialFlow)(case, domain)
    if method == "adi":
        from mgsim.adi.stepper import AdiStepper

        return AdiStepper(case, domain)
    if method == "split":
        from mgsim.spectral.split import SplitStepper

        return SplitStepper(case, domain)
    from mgsim.spectral.exponential import ExponentialStepper

    return ExponentialStepper(case, domain)
