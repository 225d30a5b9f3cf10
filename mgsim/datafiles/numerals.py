"""Numbers as they are written in different countries: 1234.5, 1234,5, 1,234.5 or 1 234,5."""

import math
import re
from collections.abc import Iterable

MARKS = {".": "point", ",": "comma"}

_EXPONENT = r"(?:[eEdD][+-]?[0-9]+)?"
_SEPARATORS = " '\N{RIGHT SINGLE QUOTATION MARK}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"
_PLAIN = {
    ".": re.compile(rf"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+){_EXPONENT}"),
    ",": re.compile(rf"[+-]?(?:[0-9]+(?:,[0-9]+)?|,[0-9]+){_EXPONENT}"),
}
_GROUPED = {
    mark: re.compile(
        rf"[+-]?[1-9][0-9]{{0,2}}([{other}{_SEPARATORS}])[0-9]{{3}}(?:\1[0-9]{{3}})*"
        rf"(?:[{mark}][0-9]+)?"
    )
    for mark, other in (".,", ",.")
}


def decimal_marks(text: str) -> str:
    """Those with which it is a number. There are two for 12 and for 1,234, and none for a word."""
    return "".join(m for m in MARKS if _PLAIN[m].fullmatch(text) or _GROUPED[m].fullmatch(text))


def value_of(text: str, mark: str) -> float:
    """NaN if it is no number with this decimal mark."""
    if not _PLAIN[mark].fullmatch(text):
        if not (grouped := _GROUPED[mark].fullmatch(text)):
            return math.nan
        text = text.replace(grouped[1], "")
    return float(text.replace(",", ".").lower().replace("d", "e"))


def shows_thousands(texts: Iterable[str], mark: str) -> bool:
    """Whether one of them surely has the other mark between its thousands."""
    other = "." if mark == "," else ","
    return any(other in text and decimal_marks(text) == mark for text in texts)
