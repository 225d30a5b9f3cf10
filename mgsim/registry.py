"""The list of methods, and the choice among them that the input alone allows."""

import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from mgsim.case.case import Case, refusal
from mgsim.case.names import Problem
from mgsim.case.settings import Solver
from mgsim.cmc.method import Closure, simulation_problems
from mgsim.errors import suggestion
from mgsim.methods.differences.method import Differences
from mgsim.methods.finite_volume.method import FiniteVolumes
from mgsim.methods.method import Method, Trait
from mgsim.methods.spectral.method import Exponential, Split
from mgsim.model.model import Model, model_of
from mgsim.stepping.stepper import Solution

if TYPE_CHECKING:
    from mgsim.cmc.comparison import Comparison

#: The default is the first that can solve a model, and has no objection to it.
METHODS: list[Method] = [Exponential(), Differences(), FiniteVolumes(), Split(), Closure()]

_COMMON_SETTINGS = ("method", "fft", "precision", "process_grid")


class Choice(NamedTuple):
    method: Method
    reason: str


def method_named(name: str) -> Method | None:
    return next((method for method in METHODS if method.name == name), None)


def choose_method(case: Case) -> Choice:
    """The method, or a refusal of what it would have to ignore or approximate."""
    return _choose(model_of(case))


@functools.lru_cache(maxsize=4)
def _choose(model: Model) -> Choice:
    case = model.case
    choice = _default(model) if case.solver.method is None else _asked_for(model)
    problems = [*_unused_settings(model, choice.method), *choice.method.refusals(model)]
    if problems := problems + list(simulation_problems(model)):
        raise refusal(case.origin, problems)
    return choice


def stand_in(case: Case, wanted: Trait, unwanted: Trait = Trait.NONE) -> Method | None:
    """The first method with some traits, and without others, that could run the input as it is."""
    model = model_of(case)
    suitable = (m for m in METHODS if m.has(wanted) and not m.traits & unwanted)
    return next((method for method in suitable if can_run(method, model)), None)


def can_run(method: Method, model: Model) -> bool:
    checks = method.obstacles(model), _unused_settings(model, method), method.refusals(model)
    return not any(any(problems) for problems in checks)


def build_comparison(solution: Solution) -> "Comparison | None":
    """The closure that advances beside a simulation, if the input has one."""
    if solution.case.cmc is None or solution.case.is_closure:
        return None
    from mgsim.cmc.comparison import Comparison

    return Comparison(solution)


def _default(model: Model) -> Choice:
    able = [method for method in METHODS if not any(method.obstacles(model))]
    first, needs = METHODS[0], list(METHODS[0].obstacles(model))
    if not able:
        raise _refuse(model, first)
    method = able[0]
    if method.objection(model):
        method = next((m for m in able if not m.objection(model) and can_run(m, model)), method)
    if method is first or method.reason != Method.reason:
        return Choice(method, method.reason)
    if needs:
        return Choice(method, "{1} ({0})".format(*needs[0]))
    return Choice(method, first.objection(model) or method.reason)


def _asked_for(model: Model) -> Choice:
    name = str(model.case.solver.method)
    if (method := method_named(name)) is None:
        hint = suggestion(name, (method.name for method in METHODS))
        raise model.case.refusal("solver.method", f"{name!r} is not a choice. {hint}")
    if any(method.obstacles(model)):
        raise _refuse(model, method)
    return Choice(method, "as the input asks")


def _refuse(model: Model, method: Method) -> Exception:
    others = [other.name for other in METHODS if not any(other.obstacles(model))]
    remedy = f'Set solver.method = "{others[0]}"' if others else "Change that"
    problems = [(key, f"{cause}. {remedy}") for key, cause in method.obstacles(model)]
    for name, term in () if others else model.general_transport[:1]:
        if not any(term.text in message for _, message in problems):
            problems.append(
                (model.case.key_of(name), f"no other method can solve its {term.text} term")
            )
    return refusal(model.case.origin, problems)


def _unused_settings(model: Model, method: Method) -> Iterator[Problem]:
    for key, field in Solver.model_fields.items():
        is_given = getattr(model.case.solver, key) != field.default
        if is_given and key not in (*_COMMON_SETTINGS, *method.settings(model)):
            user = next(other for other in METHODS if key in other.settings(model))
            remedy = f'Remove it, or set solver.method = "{user.name}"'
            yield f"solver.{key}", f"the {method.name} method has no use for it. {remedy}"


def without_splitting(method: Method) -> Method:
    """The one on the same cells that has steady states."""
    return METHODS[0] if method.has(Trait.SPLITTING) else method
