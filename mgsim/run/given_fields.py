"""Fields that a program gives a simulation, and the species' values about any background."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
from sympy import Expr, S

from mgsim.case.case import Case
from mgsim.errors import InputError, suggestion
from mgsim.expressions.nodes import deviation
from mgsim.parallel.collective import together
from mgsim.parallel.domain import Domain
from mgsim.stepping.stepper import Solution


class Given(NamedTuple):
    """A field is `origin` plus `values`. They are kept apart so that neither loses digits."""

    values: np.ndarray
    origin: Expr

    def less(self, background: Expr, dtype: np.dtype) -> np.ndarray:
        with np.errstate(over="ignore"):
            shifted = np.add(self.values, float(self.origin - background), dtype=np.float64)
            return np.ascontiguousarray(shifted, dtype)


def checked_fields(
    case: Case, domain: Domain, fields: Mapping[str, npt.ArrayLike]
) -> dict[Expr, Given]:
    """Species, deviations or components of the velocity, by their unknowns. Collective."""
    choices = {str(symbol): (symbol, S.Zero) for symbol in case.unknowns}
    choices |= {str(deviation(n)): (deviation(n), s.background) for n, s in case.species.items()}
    choices |= {name: (deviation(name), S.Zero) for name in case.species}
    found = {}
    with together(domain.comm):
        for name, given in fields.items():
            if name not in choices:
                raise InputError(f"'{name}' cannot be set. {suggestion(name, choices)}")
            if name in case.variable and np.ptp(np.asarray(given)):
                raise InputError(f"{name}: is a variable, so it takes one number.")
            symbol, origin = choices[name]
            found[symbol] = Given(_block(name, given, domain.shape, case.dtype), origin)
    return found


def present_field(stepper: Solution, symbol: Expr) -> Given:
    backgrounds = {deviation(n): s.background for n, s in stepper.case.species.items()}
    return Given(stepper.field(symbol), backgrounds.get(symbol, S.Zero))


def _block(name: str, given: npt.ArrayLike, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    values = np.asarray(given)
    sizes = zip(values.shape, shape, strict=False)
    if values.ndim not in (0, len(shape)) or any(n not in (1, own) for n, own in sizes):
        raise InputError(f"{name}: has the shape {values.shape}, but this block's is {shape}.")
    if values.dtype.kind in "fiub":
        values = values.astype(np.float64)
        if (np.abs(values) <= np.finfo(dtype).max).all():
            return np.broadcast_to(values, shape)
    raise InputError(f"{name}: must hold finite, real numbers.")
