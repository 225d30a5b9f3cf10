"""The state at t = 0."""

import functools

import numpy as np
from sympy import Expr, S

from mgsim.case.case import Case
from mgsim.case.chemistry import ArrayFile
from mgsim.errors import UNDEFINED
from mgsim.expressions import nodes
from mgsim.parallel.collective import together
from mgsim.parallel.domain import Domain
from mgsim.parallel.noise import standard_normal
from mgsim.storage.arrays import ArrayError, read_field


def initial_deviation(case: Case, domain: Domain, name: str) -> np.ndarray:
    """A species' initial value minus its background, on this rank's block. Collective."""
    species, key = case.species[name], f"species.{name}.initial"
    if isinstance(species.initial, ArrayFile):
        with together(domain.comm):
            try:
                values = _from_file(species.initial, name, float(species.background), domain)
            except ArrayError as error:
                raise case.refusal(key, str(error)) from None
        with np.errstate(over="ignore"):
            values = values.astype(case.dtype, copy=False)
    else:
        given = species.background if species.initial is None else species.initial
        values = evaluate_with_noise(_minus(given, species.background), case, domain, name)
    for region_name, region in case.region.items():
        given = S.Zero if region.excludes(name) else region.initial.get(name)
        if given is not None:
            inside = domain.evaluate(case.by_region({region_name: 1}, 0), {}, np.dtype(bool))
            stream = f"{region_name}/{name}"
            own = evaluate_with_noise(_minus(given, species.background), case, domain, stream)
            require_finite(
                np.where(inside, own, 0), case, domain, f"region.{region_name}.initial.{name}"
            )
            np.copyto(values, own, where=inside)
    require_finite(values, case, domain, key)
    return values


def evaluate_with_noise(expression: Expr, case: Case, domain: Domain, stream: str) -> np.ndarray:
    """Each `noise()` draws from a stream of its own, named after the field and its position."""

    def draw(number: Expr, chunk: slice) -> np.ndarray:
        return standard_normal(case.seed, f"{stream}/{number}", domain.layout.indices(chunk))

    noises = {call: functools.partial(draw, *call.args) for call in expression.atoms(nodes.Noise)}
    return domain.evaluate(expression, noises, case.dtype)


def require_finite(values: np.ndarray, case: Case, domain: Domain, key: str) -> None:
    if domain.comm.allreduce(not np.isfinite(values).all()):
        raise case.refusal(key, f"is not finite at {domain.locate_largest(values)[1]}. {UNDEFINED}")


def _minus(expression: Expr, background: Expr) -> Expr:
    """Subtract in each branch and before any rounding, so that X0 + 1e-14 keeps its digits."""
    if isinstance(expression, nodes.Where):
        test, *branches = expression.args
        return nodes.Where(test, *(_minus(branch, background) for branch in branches))
    return expression - background


def _from_file(source: ArrayFile, name: str, background: float, domain: Domain) -> np.ndarray:
    deviation = nodes.deviation(name).name
    values, found, attributes = read_field(source, [deviation, name], domain)
    # A deviation counts from the background that it was stored with, if it says which.
    origin = attributes.get("background", background if found == deviation else 0.0)
    return values + (float(origin) - background)
