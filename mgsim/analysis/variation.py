"""The values that a sweep gives one key: a list, or a linear or logarithmic range."""

import math
import re
from typing import NamedTuple

import numpy as np

from mgsim.errors import InputError

MOST_MEMBERS = 100_000
_NOT_PHYSICAL = ("time.", "solver.", "output.", "checkpoint.", "data.", "seed")
_FORMS = "Write KEY=1,2,5 or KEY=FIRST:LAST:COUNT or KEY=FIRST:LAST:COUNT:log"


class Variation(NamedTuple):
    key: str
    values: list[str]  # as `--set` takes them
    is_logarithmic: bool = False

    @property
    def name(self) -> str:
        return self.key.removeprefix("parameters.")

    @property
    def numbers(self) -> list[float] | None:
        try:
            return [float(value) for value in self.values]
        except ValueError:
            return None


def is_a_constant(key: str) -> bool:
    """Whether a key may hold one of the equations, and does not just say how they are solved."""
    return not (key.startswith(_NOT_PHYSICAL) or key.endswith(".cells"))


def parse_variation(text: str) -> Variation:
    key, _, given = (part.strip() for part in text.replace("\N{MINUS SIGN}", "-").partition("="))
    try:
        if not (key and given):
            raise ValueError("there is no key, or no value")
        variation = _range(key, given) if ":" in given else Variation(key, _listed(given))
        if len(set(variation.values)) < len(variation.values):
            raise ValueError("a value comes twice")
    except ValueError as error:
        raise InputError(f"--vary {text}: {error}. {_FORMS}.") from None
    return variation


def _listed(text: str) -> list[str]:
    """Split at the commas that are in no brackets. The whole list may be in square ones."""
    if re.fullmatch(r"\[[^][]*\]", text):
        text = text[1:-1]
    values, depth = [""], 0
    for character in text:
        depth += (character in "([{") - (character in ")]}")
        if character == "," and depth == 0:
            values.append("")
        else:
            values[-1] += character
    if not all(values := [value.strip() for value in values]):
        raise ValueError("a value is empty")
    return values


def _range(key: str, text: str) -> Variation:
    parts = [part.strip() for part in text.split(":")]
    if len(parts) < 3 or parts[3:] not in ([], ["log"]):
        raise ValueError("a range has three numbers")
    try:
        first, last, count = map(float, parts[:3])
    except ValueError:
        raise ValueError("a range takes plain numbers") from None
    if not (count.is_integer() and 2 <= count <= MOST_MEMBERS and math.isfinite(last - first)):
        raise ValueError(f"a range has finite ends, and then a count from 2 to {MOST_MEMBERS}")
    if parts[3:] and min(first, last) <= 0:
        raise ValueError("a logarithmic range lies above 0")
    values = (np.geomspace if parts[3:] else np.linspace)(first, last, int(count))
    if not parts[3:]:
        values[np.abs(values) < 1e-14 * abs(last - first)] = 0
    return Variation(key, [f"{value:.12g}" for value in values], bool(parts[3:]))
