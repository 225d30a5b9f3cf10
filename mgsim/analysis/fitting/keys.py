"""The keys that a fit varies, and the coordinates in which it searches."""

import math
from typing import NamedTuple

from mgsim.analysis.variation import is_a_constant
from mgsim.case.case import Case
from mgsim.case.document import flatten
from mgsim.case.names import Names
from mgsim.errors import InputError, suggestion

Limits = tuple[float | None, float | None]


class FreeKey(NamedTuple):
    """Its coordinate is x = 1 + log(value / start), so that its size does not matter.

    One that may be 0 or change sign has a `scale`, and x = 1 + (value - start) / scale.
    """

    key: str
    start: float
    low: float
    high: float
    scale: float | None

    def value(self, x: float) -> float:
        if self.scale is None:
            value = self.start * math.exp(min(x - 1, 300))
        else:
            value = self.start + self.scale * (x - 1)
        return min(max(float(f"{value:.13g}"), self.low), self.high)

    def slope(self, x: float) -> float:
        """Of the value with respect to x."""
        return self.scale or self.value(x)

    @property
    def bounds(self) -> list[float]:
        """On x."""
        if self.scale is not None:
            return [1 + (end - self.start) / self.scale for end in (self.low, self.high)]
        ratios = (end / self.start for end in (self.low, self.high))
        return sorted(1 + math.log(ratio) if ratio > 0 else -math.inf for ratio in ratios)


def parse_free(words: list[str]) -> dict[str, Limits]:
    """Each is KEY or KEY=LOW:HIGH, in which either bound may be left out."""
    found: dict[str, Limits] = {}
    for word in words:
        key, equals, span = (p.strip() for p in word.replace("\N{MINUS SIGN}", "-").partition("="))
        if key in found:
            raise InputError(f"--free: {key} comes twice. Keep one.")
        try:
            low, high = (
                float(end) if end else None for end in (span if equals else ":").split(":")
            )
        except ValueError:
            raise InputError(
                f"--free {word}: write KEY or KEY=LOW:HIGH. To give its start, use --set."
            ) from None
        found[key] = low, high
    return found


def free_key(case: Case, key: str, limits: Limits) -> FreeKey:
    given = dict(flatten(case.document))
    if key not in given:
        known = [each for each in given if is_a_constant(each)]
        hint = suggestion(f"parameters.{key}" if "." not in key else key, known)
        raise case.refusal(key, f"is not in the input, so a fit has no start for it. {hint}")
    if not is_a_constant(key):
        raise case.refusal(key, "is no constant of the equations, so it cannot be fitted")
    names = Names(case.document)
    try:
        start = float(names.parse(given[key], names.constant_scope()))
    except ValueError:
        raise case.refusal(key, "is not one number. Put a parameter in it, and free that") from None
    low = limits[0] if limits[0] is not None else 0.0 if start > 0 else -math.inf
    high = limits[1] if limits[1] is not None else 0.0 if start < 0 else math.inf
    if not (low <= start <= high and low < high):
        raise case.refusal(
            key,
            f"starts at {start:g}, and its bounds are {low:g} and {high:g}. Give a lower and a "
            "higher bound, with the start between them",
        )
    if start and not low < 0 < high:
        return FreeKey(key, start, low, high, None)
    width = high - low if high - low < math.inf else 0
    return FreeKey(key, start, low, high, max(abs(start), width / 10) or 1.0)
