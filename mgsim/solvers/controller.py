"""The step controller, for steps in time, in pseudo-time and in arclength."""

import functools
import math
from fractions import Fraction

_SAFETY = 0.9
_LEAST_SHRINKAGE = 0.1
MOST_GROWTH = 4.0


class StepController:
    """h becomes 0.9 h / error^(1 / order), rounded down to a ladder of lengths.

    Steps that repeat let a method reuse its tables and factorisations.
    """

    def __init__(self, wanted: Fraction, growth: float = MOST_GROWTH) -> None:
        self.wanted, self._growth = wanted, growth
        self._was_rejected = False

    def judge(
        self, length: float, error: float, order: int, growth: tuple[float, float] = (1, math.inf)
    ) -> bool:
        """Whether a step with this error over the tolerance is kept. Sets the next `wanted`.

        `growth` is as in `Stepper`.
        """
        factor, wanted = _SAFETY / max(error, 1e-30) ** (1 / order), float(self.wanted)
        ceiling = wanted * (1 if self._was_rejected else self._growth)
        reach = min(length * factor, ceiling, wanted * growth[1])
        self._was_rejected = not error <= 1
        if self._was_rejected:
            self.wanted = rung_below(length * max(_LEAST_SHRINKAGE, factor))
        elif factor < 1:
            self.wanted = rung_below(reach)
        elif reach >= growth[0] * wanted:  # a step that was cut short says nothing against `wanted`
            self.wanted = max(rung_below(reach), self.wanted)
        return not self._was_rejected

    def limit(self, longest: float) -> None:
        if float(self.wanted) > longest:
            self.wanted = rung_below(longest)


def rung_below(length: float) -> Fraction:
    """The largest of 1, 1.25, 1.5 or 1.75 times a power of 2 that does not exceed `length`."""
    mantissa, exponent = math.frexp(length)
    return _exactly(math.ldexp(math.floor(8 * mantissa), exponent - 3))


_exactly = functools.lru_cache(maxsize=256)(Fraction)
