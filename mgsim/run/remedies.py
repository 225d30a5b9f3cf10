"""What is done when a method proves not to suit: a change to another, or else a warning."""

import functools

from mgsim.case.case import Case
from mgsim.diagnostics.reactions import Reactions
from mgsim.diagnostics.rounding import Spoiling
from mgsim.methods.method import Method, Trait
from mgsim.parallel.domain import Domain
from mgsim.registry import stand_in
from mgsim.run.plan import Plan
from mgsim.run.resources import has_memory_for


class Remedies:
    """Each method that is named for a trouble returns the plan to go on with, and is collective."""

    def __init__(self, case: Case, domain: Domain, reactions: Reactions) -> None:
        self._case, self._domain, self._reactions = case, domain, reactions
        self.is_pinned = False  # to the method of a checkpoint that had no such choice
        self.troubles: dict[str, str] = {}  # those that have been reported, by kind
        self.warnings: list[str] = []

    @property
    def known_trouble(self) -> str:
        """What the warnings have said, for the message of a run that then fails."""
        return " ".join(f"The likely cause: {text}" for text in self.troubles.values())

    def report(self, kind: str, text: str | None) -> None:
        if text and kind not in self.troubles:
            self.troubles[kind] = text
            self.warnings.append(text)

    def is_free(self, plan: Plan) -> bool:
        """Whether a method without transforms may take over."""
        return self._may_change and plan.method.has(Trait.TRANSFORMS) and self._local is not None

    def for_ringing(self, plan: Plan, cause: str) -> Plan:
        local = self._turned_local(plan, cause)
        return local._replace(backgrounds={}) if local else plan

    def for_exhaustion(self, plan: Plan, cause: str) -> Plan:
        method = stand_in(self._case, Trait.POSITIVE)
        if method and self._may_change and has_memory_for(self._case, method, self._domain):
            return Plan(method, cause, {})
        remedy = f'Set solver.method = "{method.name}"' if method else "Smooth that rate"
        self.report(
            "exhaustion", f"{cause}, so the steps may stall or leave it negative. {remedy}."
        )
        return plan

    def for_a_trace(self, plan: Plan, cause: str, *, can_start_again: bool) -> Plan:
        if can_start_again and (local := self._turned_local(plan, cause)):
            return local
        remedy = self._new_run("Lower time.tolerance")
        self.report("trace", f"{cause}, so it may come back at a wrong time. {remedy}.")
        return plan

    def for_rounding(
        self, plan: Plan, spoiling: Spoiling, *, is_inherited: bool, can_start_again: bool
    ) -> Plan:
        """The error `is_inherited` if the fields may have come from transforms."""
        is_global = plan.method.has(Trait.TRANSFORMS) or is_inherited
        source = "transforms" if is_global else "implicit steps"
        cause = (
            f"the state near {spoiling.place} is flat and unstable, so the rounding error of "
            f"{source} grows there, and would pass the tolerance by t = {spoiling.time:.3g}"
        )
        if can_start_again and (local := self._turned_local(plan, cause)):
            return local
        remedy = "End the run sooner, or seed that state with noise() of a size that you choose"
        if plan.method is not self._local or is_global:
            remedy = self._new_run(remedy)
        if is_inherited and not plan.method.has(Trait.TRANSFORMS):
            remedy = (
                "The fields held that error before this method began. Start from formulas, or from "
                "a run that no spectral method has touched"
            )
        self.report("rounding", f"{cause}. A false front or pattern may follow. {remedy}.")
        return plan

    def for_stiffness(self, plan: Plan, cause: str, steps_left: float) -> Plan:
        if local := self._turned_local(plan, cause):
            return local
        remedy = "Give each species its steady state as background, or slow the fastest reaction"
        if self._local:
            remedy = f'Set solver.method = "{self._local.name}", with which --restart continues'
        self.report("stiffness", f"{cause}. About {steps_left:.1g} steps remain. {remedy}.")
        return plan

    @property
    def _may_change(self) -> bool:
        return self._case.solver.method is None and not self.is_pinned

    @functools.cached_property
    def _local(self) -> Method | None:
        """One without the faults of transforms, and as accurate if the transport allows."""
        order = Trait.NONE if self._reactions.transport else Trait.HIGH_ORDER
        return stand_in(self._case, order | Trait.IMPLICIT)

    def _turned_local(self, plan: Plan, cause: str) -> Plan | None:
        """If that method may take over, and there is memory for it."""
        if self.is_free(plan) and (local := self._local):
            fits = has_memory_for(self._case, local, self._domain)
            return plan._replace(method=local, reason=cause) if fits else None
        return None

    def _new_run(self, otherwise: str) -> str:
        local = self._local
        return f'Start a new run with solver.method = "{local.name}"' if local else otherwise
